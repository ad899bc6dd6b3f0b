"""The law of the errors: its scale, its mixture, and the deconvolution that learns them."""
