"""From a linear model's positions to the user's parameters, and the priors on those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from scipy.linalg import block_diag

from robabc_jax.core.covariances import entries
from robabc_jax.core.specification import Specification, describe
from robabc_jax.models.arrays import orthonormalise, padded
from robabc_jax.models.default_priors import (
    coefficient_priors,
    earlier_priors,
    effect_priors,
    half_cauchy_priors,
    residual_prior,
)
from robabc_jax.models.design import Design
from robabc_jax.models.linear.names import correlation_priors, parameter_names
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.scaling import Scaling
from robabc_jax.models.linear.structure import Effects, unit_matrices
from robabc_jax.models.linear.unequal_parameters import UnequalParameters
from robabc_jax.models.priors import Priors, choose_priors
from robabc_jax.models.scale import huber_variance
from robabc_jax.models.standardised import StandardisedParameters

# The prior sd of the change in the log variance over one sd of a covariate.
_SLOPE_SCALE = 2.5
# Of a level's log variance. Random effects can take all of that variance, and then only the prior holds it.
_LEVEL_SCALE = 2.0


class Defaults(NamedTuple):
    coefficients: list[Distribution]
    variances: list[Distribution]
    earlier: list[Distribution]  # of the first variances, up to release 0.3; the others have not changed


def default_priors(
    design: Design,
    scaling: Scaling,
    rough: RoughFit,
    fitted: np.ndarray,
    y: np.ndarray,
    leverage: np.ndarray | None,
    c2: float,
) -> Defaults:
    """``y`` is the response that the equations will see. It and the fit are of the scaled rows."""
    groups = dict.fromkeys(term.group for term in design.random)
    between = dict(zip(groups, map(np.trace, rough.covariances), strict=True))
    bulk = rough.residual_variance + sum(between.values())
    noise, rows = max(bulk, huber_variance(y - fitted, c2)), scaling.rows
    level, widest = float(np.median(y / rows)), noise * np.mean(rows**-2)
    variances = effect_priors(design.random, rough.residual_variance, between, rows)
    earlier = half_cauchy_priors(design.random, noise, float(scaling.units[0]))
    if len(scaling.units) > 1:
        variances += [residual_prior(rough.residual_variance * unit, _LEVEL_SCALE) for unit in scaling.units]
        earlier.pop()
    else:
        variances.append(residual_prior(noise * rough.residual_variance / bulk * scaling.units[0]))
    return Defaults(
        coefficient_priors(design.fixed, level, fitted / rows, widest, leverage), variances, earlier
    )


class Units(NamedTuple):
    design: Design
    scaling: Scaling
    change: np.ndarray  # (p, p) the engine's columns are the scaled ones times this
    coefficients: np.ndarray  # (p,) of those columns, at position 0
    scale: float  # of the scaled response

    def _matrix(self) -> np.ndarray:
        """Block-diagonal: it takes a position to the user's coefficients and covariances."""
        blocks = [self.scale * self.change]
        for term in self.design.random:
            own, size = orthonormalise(term.columns * self.scaling.rows[:, None])[1], len(term.names)
            images = own @ unit_matrices(size) @ own.T
            blocks.append(self.scale**2 * np.array([images[:, i, j] for i, j in entries(size)]))
        residual = np.append(np.ones(len(self.scaling.slopes)), self.scale**2 * self.scaling.units)
        return block_diag(*blocks, np.diag(residual))

    def start(self, effects: Sequence[Effects], fit: RoughFit) -> np.ndarray:
        variances = np.zeros(sum(len(own.parameters) for own in effects))
        for own, covariance in zip(effects, fit.covariances, strict=True):
            variances[list(own.parameters)] = np.tensordot(own.units, covariance) / own.units.sum((1, 2))
        residual = np.ones(len(self.scaling.slopes) + len(self.scaling.units))
        return np.concatenate([0 * self.coefficients, variances / self.scale**2, residual])

    def parameters(
        self, weak: Defaults, prior_fixed: Priors, prior_variance: Priors, prior_correlation: float
    ) -> tuple[StandardisedParameters, Specification]:
        """And their priors, in a specification that still lacks its options."""
        design, scaling, (names, kinds) = self.design, self.scaling, parameter_names(self.design)
        variances, slopes = (
            [name for name, kind in zip(names, kinds, strict=True) if kind == wanted]
            for wanted in ("variance", "variance_slope")
        )
        priors = choose_priors("prior_fixed", prior_fixed, dict(zip(names, weak.coefficients, strict=False)))
        defaults = dict(zip(variances, weak.variances, strict=True))
        priors |= choose_priors("prior_variance", prior_variance, defaults)
        described = {name: describe(prior) for name, prior in priors.items()}
        for name, first, row in zip(slopes, scaling.slopes, scaling.change, strict=True):
            priors[name] = dist.LogNormal(-float(first), _SLOPE_SCALE, validate_args=False)
            described[name] = f"Normal(0, {_SLOPE_SCALE * np.linalg.norm(row):.6g})"
        described |= correlation_priors(design, prior_correlation)
        parameters = StandardisedParameters.of(
            padded(self.change @ self.coefficients, len(names)),
            self._matrix(),
            {names.index(name): prior for name, prior in priors.items()},
            (*(len(term.names) for term in design.random), *[1] * (len(slopes) + len(scaling.units))),
            prior_correlation,
        )
        if scaling.unequal is not None:
            parameters = UnequalParameters(
                **vars(parameters),
                slope_shift=scaling.change @ scaling.slopes,
                slope_matrix=scaling.change,
                levels=len(scaling.units),
            )
        return parameters, Specification(described, earlier=earlier_priors(priors, defaults, weak.earlier))
