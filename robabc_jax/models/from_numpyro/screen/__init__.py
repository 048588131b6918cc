"""The screen of a NumPyro model."""
