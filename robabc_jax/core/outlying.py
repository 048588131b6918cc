"""How far out one of many observations must lie to be named as an outlier."""

from statistics import NormalDist

# The chance that clean data have some row (or some level of a group) named.
FALSE_NAMING = 0.1
# Only what has this probability of being an outlier is called a gross error.
SURE = 0.99
_LOWEST_LIMIT = 2.5


def score_limit(count: int) -> float:
    """In standard deviations of a normal."""
    return max(_LOWEST_LIMIT, -NormalDist().inv_cdf(FALSE_NAMING / (2 * max(count, 1))))


def tail_limit(count: int) -> float:
    """The same limit as the probability of one tail, for any distribution."""
    return NormalDist().cdf(-score_limit(count))
