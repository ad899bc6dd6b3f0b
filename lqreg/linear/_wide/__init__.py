"""Inference on designs that are sparse, or have too many columns for the dense methods."""
