"""What a site adds up for a response with several levels."""
