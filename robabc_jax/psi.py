"""ψ functions for your own estimating equations. Each takes standardised residuals and a constant."""

from robabc_jax.core.psi import bisquare, bisquare_rho, hampel, hampel_rho, huber, huber_second_moment

__all__ = ["bisquare", "bisquare_rho", "hampel", "hampel_rho", "huber", "huber_second_moment"]
