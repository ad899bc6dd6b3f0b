"""Quantile regression for a censored response."""
