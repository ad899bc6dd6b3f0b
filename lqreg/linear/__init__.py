"""Independent data and counts, and the weighted quantile regression that all models use."""
