"""A prior for a residual variance that is learnt from many responses, after Smyth (2004)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, InverseGamma, LogNormal, constraints

# The sd of the log variance among the responses that are unlike the others.
_WIDE = 2.5
# Bounds on the degrees of freedom, and on the share of those responses.
_FREEDOM, _SHARE = (1.0, 50.0), (0.02, 0.5)
_GRID, _REACH = 481, 12.0  # of log variances about the median
_DIGITS = 4


class Moderated(Distribution):
    """A scaled inverse χ², and with a probability ``share`` a wide log-normal about the same ``scale``.

    That part keeps odd responses from bending the fit, and their own variances from being shrunk.
    """

    arg_constraints: ClassVar = {  # type: ignore[misc]
        "freedom": constraints.positive,
        "share": constraints.unit_interval,
        "scale": constraints.positive,
    }
    support = constraints.positive

    def __init__(
        self, freedom: Any, share: Any, scale: Any = 1.0, *, validate_args: bool | None = None
    ) -> None:
        self.freedom, self.share, self.scale = freedom, share, scale
        super().__init__(validate_args=validate_args)

    def _parts(self) -> tuple[Distribution, Distribution]:
        usual = InverseGamma(self.freedom / 2, self.freedom / 2 * self.scale, validate_args=False)
        return usual, LogNormal(jnp.log(self.scale), _WIDE, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        choosing, key = jax.random.split(key)
        usual, wide = (each.sample(key, sample_shape) for each in self._parts())
        return jnp.where(jax.random.bernoulli(choosing, self.share, sample_shape), wide, usual)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        usual, wide = (each.log_prob(value) for each in self._parts())
        return jnp.logaddexp(jnp.log1p(-self.share) + usual, jnp.log(self.share) + wide)


def learn(variances: np.ndarray, freedoms: np.ndarray) -> Moderated:
    """By maximum likelihood, from estimates that are χ² about each response's own variance."""
    from scipy.optimize import minimize

    centre, grid = np.median(np.log(variances)), np.linspace(-_REACH, _REACH, _GRID)
    ratios = (np.log(variances) - centre).clip(1 - _REACH, _REACH - 1)[:, None] - grid
    heights = freedoms[:, None] / 2 * (ratios - np.exp(ratios))
    likelihoods = np.exp(np.maximum(heights - heights.max(1, keepdims=True), -200))

    def loss(point: np.ndarray) -> float:
        away, share = grid - point[2], point[1]
        usual = np.exp(np.maximum(-np.exp(point[0]) / 2 * (away + np.expm1(-away)), -200))
        wide = np.exp(-((away / _WIDE) ** 2) / 2)
        return -np.log(likelihoods @ ((1 - share) * usual / usual.sum() + share * wide / wide.sum())).mean()

    bounds = [tuple(np.log(_FREEDOM)), _SHARE, (-_REACH / 2, _REACH / 2)]
    found = minimize(loss, [np.log(5), 0.05, 0], bounds=bounds, method="L-BFGS-B", tol=1e-12).x
    # Rounded, so that hosts and resumed runs agree.
    values = np.exp(found[0]), found[1], np.exp(centre + found[2])
    freedom, share, scale = (float(f"{each:.{_DIGITS}g}") for each in values)
    return Moderated(freedom, share, scale, validate_args=False)
