"""Predictions that are more than one mean: a risk by some time, or a probability for each level."""
