"""Example programs that use fedlsq from Python. Each runs on generated data."""
