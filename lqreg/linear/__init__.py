"""Quantile regression for independent rows: a continuous response, a censored one, or counts."""
