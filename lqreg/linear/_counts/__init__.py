"""Quantile regression for counts, by jittering."""
