"""Priors: the user's, the defaults, and the parameters that carry them."""
