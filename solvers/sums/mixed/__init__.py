"""What a site adds up over its groups, for a model with random effects."""
