"""Limits on the total: what the sites of a pool add up among themselves, and how each judges the result."""
