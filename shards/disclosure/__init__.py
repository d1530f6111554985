"""What a site refuses to compute."""
