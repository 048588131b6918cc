"""Robust Poisson and binomial regression: the quasi-likelihood of Cantoni and Ronchetti (2001)."""
