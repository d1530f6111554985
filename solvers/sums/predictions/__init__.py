"""What a site adds up from a fitted model's predictions: weights, margins and validation."""
