"""Priors that lie far from the estimate, found before any sampling. NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from robabc_jax.core.estimation import Target
from robabc_jax.core.profiles import log_sum, quantiles
from robabc_jax.models.interface.model import Model

# As a normal score: how rarely the prior would produce an estimate as extreme as the one found.
_FAR = 4.0
# In standard errors. All robust samplers work from θ̃, and do not reach a posterior further from it.
_REACH = 10.0
# The degrees of freedom of a variance, over the squared ratio of the parameter to its error.
_FREEDOM = {"variance": 2.0, "scale": 0.5}
# A prior whose log density at the estimate is within this of its highest is merely wide.
_FLAT = 2.0
_NAMED = 3


class Conflict(NamedTuple):
    name: str
    estimate: float
    prior: str | None
    default: bool  # the user did not give it
    median: float  # the prior's
    distance: float  # from the prior's median, in its standard deviations
    excluded: bool  # the estimate lies outside the prior's support
    reachable: bool

    def __str__(self) -> str:
        if self.default:
            return f"{self.name} is {self.estimate:.4g}, where their scale suggests about {self.median:.2g}"
        prior = "its prior" if self.prior is None else f"its prior {self.prior}"
        prior += ", which excludes it" if self.excluded else ""
        distance = f"{self.distance:,.0f}" if self.distance >= 10 else f"{self.distance:.1f}"
        return f"the estimate of {self.name} is {self.estimate:.4g}, {distance} prior sds away from {prior}"


def describe_conflicts(conflicts: Sequence[Conflict], effect: str) -> str:
    """A default prior follows a first fit of the data, so a conflict with one is a fault of the data."""

    def listed(default: bool) -> str:
        own = [str(each) for each in conflicts if each.default == default]
        return "; ".join(own[:_NAMED]) + (f"; and {len(own) - _NAMED} more" if len(own) > _NAMED else "")

    findings, advice = [], []
    if given := listed(False):
        findings.append(f"A prior is far from the data: {given}.")
        advice.append("Check the prior's units; widen it, or leave it out for a weak one.")
    if others := listed(True):
        findings.append(f"An estimate is out of scale with the data: {others}.")
        advice.append("Look for tied or repeated values, a wrong unit, or many outliers.")
    return " ".join([*findings, effect, *advice])


def find_conflicts(model: Model, target: Target) -> list[Conflict]:
    """The furthest first."""
    labels, priors, parameters = model.labels, model.specification.priors, model.problem.parameters
    if parameters.is_near_the_modes(target.position, _FLAT):
        return []
    components, estimates = labels.components(), parameters.report(target.position)
    profiles = [
        each
        for each in parameters.profiles(target.position, target.sandwich_root)
        if np.isfinite(each.log_prior).any()
    ]
    freedoms = {
        each.component: max(_FREEDOM[kind] * (estimates[each.component] / each.error) ** 2, 2.0)
        for each in profiles
        if (kind := components[each.component][1]) in _FREEDOM
    }
    # A variance can grow until a distant prior is plausible, so coefficients have Student's tails.
    fewest = min(freedoms.values(), default=labels.n_obs)
    found = []
    for profile in profiles:
        name, kind = components[profile.component]
        if kind in _FREEDOM:
            scores = _variance_scores(
                profile.scores, freedoms[profile.component], profile.component == len(components) - 1
            )
            log_likelihood = -(scores**2) / 2
        else:
            scores = profile.scores
            log_likelihood = -(fewest + 1) / 2 * np.log1p(scores**2 / fewest)
        if profile.log_prior[np.abs(profile.scores) < 1].max() > profile.log_prior.max() - _FLAT:
            continue
        log_masses = profile.log_masses()
        if -ndtri_exp(min(log_sum(log_masses + log_ndtr(side * scores)) for side in (-1, 1))) > _FAR:
            marks = profile.prior_quantiles([0.158655, 0.5, 0.841345])
            moves = np.outer(marks, profile.gradient / (profile.gradient @ profile.gradient))
            marks = parameters.report(target.position + moves)[:, profile.component]
            (shift,) = quantiles(scores, profile.log_masses(log_likelihood), [0.5])
            estimate = float(estimates[profile.component])
            distance = _distance(estimate, *marks)
            if kind in _FREEDOM and min(estimate, *marks) > 0:
                # A skewed prior is never many of its own sds above 0, however far 0 is.
                distance = max(distance, _distance(*np.log([estimate, *marks])))
            prior = priors.get(name) or priors.get(name.partition("[")[0])
            excluded = bool(np.isinf(profile.log_prior[np.abs(profile.scores) < 0.1]).all())
            default, reachable = name in model.specification.defaults, abs(shift) < _REACH
            found.append(Conflict(name, estimate, prior, default, marks[1], distance, excluded, reachable))
    return sorted(found, key=lambda each: -each.distance)


def _distance(estimate: float, low: float, median: float, high: float) -> float:
    return 2 * abs(estimate - median) / max(abs(high - low), float(np.finfo(float).tiny))


def _variance_scores(scores: np.ndarray, freedom: float, residual: bool) -> np.ndarray:
    """Distances in standard errors as normal scores under a χ² law.

    Below its estimate, a group variance is hidden by the residuals, and the distance stands as it is.
    """
    ratios = np.maximum(1 + scores / (freedom / 2) ** 0.5, 1e-100)
    deviances = np.maximum(freedom * (np.log(ratios) + 1 / ratios - 1), 0)
    return np.where((scores > 0) | residual, np.sign(scores) * deviances**0.5, scores)
