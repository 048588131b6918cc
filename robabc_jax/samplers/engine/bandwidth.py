"""What a bandwidth h does, if η is normal."""

import math

from scipy.special import betainc, betaincinv

# The variance of a proposed η beyond h: two simulations' noise, and a t₅ step that lands near.
_PROPOSED_VARIANCE = 3.3


def expected_acceptance(bandwidth: float, size: int) -> float:
    """Algorithm 1's acceptance rate if η were normal: 2 P(|η*| < |η|), an F probability."""
    return 2 * float(betainc(size / 2, size / 2, bandwidth / (2 * bandwidth + _PROPOSED_VARIANCE)))


def bandwidth_for(acceptance: float, size: int) -> float:
    """The inverse of ``expected_acceptance``."""
    share = float(betaincinv(size / 2, size / 2, min(acceptance, 0.9) / 2))
    return _PROPOSED_VARIANCE * share / (1 - 2 * share)


def widening(bandwidth: float) -> float:
    """The factor on posterior standard deviations: the kernel adds h to the unit variance of η."""
    return math.sqrt(1 + bandwidth)
