"""The estimating equations of a NumPyro model."""
