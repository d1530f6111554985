"""What a site adds up about times to an event: for curves, and for Cox's likelihood."""
