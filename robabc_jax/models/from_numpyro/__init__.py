"""A model read from a NumPyro function."""
