"""What a site computes on its own rows for a request."""
