"""Matrices: a file for each format, and the checks that they all pass."""
