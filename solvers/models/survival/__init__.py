"""Curves, baselines and concordance, from the sums about times to an event."""
