"""Regression on top of least squares: a file for each kind, its covariance and its tests."""
