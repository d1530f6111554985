"""Moments, quartiles, and the tests and differences that compare groups in a table."""
