"""Least squares and regression over rows that cannot be pooled."""
