"""Quantile regression with latent classes and hidden Markov states."""
