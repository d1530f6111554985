"""Draw results into image files."""
