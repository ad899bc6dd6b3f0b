"""All that the models with random effects share."""
