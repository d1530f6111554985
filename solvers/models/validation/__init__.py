"""Judge a fitted model's predictions on the sites' rows. Each kind of model names one of these ways."""
