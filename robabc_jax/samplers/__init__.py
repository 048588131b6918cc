"""Markov kernels and the driver that runs them."""
