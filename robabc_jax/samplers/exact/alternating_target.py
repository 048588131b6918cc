"""What the alternating kernel needs beyond the solved problem. NumPy, once for each fit."""

from typing import Any, NamedTuple

import numpy as np

from robabc_jax.core import covariances
from robabc_jax.core.estimation import Target
from robabc_jax.core.marginal import Marginal
from robabc_jax.core.problem import Problem
from robabc_jax.samplers.exact.strata import Strata


class AlternatingTarget(NamedTuple):
    robust: Target
    marginal: Marginal
    strata: Strata
    # The covariance matrices of the engine's orthogonal columns suit the likelihood, and those of the user's
    # columns the prior. Both (2, c, c): from a position's variances to each kind, and back.
    bases: Any
    inverse_bases: Any
    # The stand-in for the prior of δ = β − β̃ is exp(shiftᵀδ − δᵀ precision δ / 2).
    precision: Any  # (p, p)
    shift: Any  # (p,)
    exact: Any  # whether it is that prior

    @classmethod
    def of(cls, problem: Problem, robust: Any) -> "AlternatingTarget":
        build: Any = problem.functions.extensions.marginal
        marginal, size = build(problem, robust.summary), problem.parameters.blocks[0]
        users = np.array(problem.parameters.report_jacobians(robust.position)[0][size:, size:], float)
        for span, width in covariances.spans(marginal.terms):
            if width == 1:
                users[span] = np.eye(len(users))[span]
            units = np.abs(users[span][:width]).max(1) ** 0.5
            users[span] /= np.array([[units[i] * units[j]] for i, j in covariances.entries(width)])
        bases = np.stack([np.eye(len(users)), users])

        precision, shift, exact = np.zeros((size, size)), np.zeros(size), True
        for profile in problem.parameters.profiles(robust.position, robust.sandwich_root):
            if profile.component < size:
                curvature, slope, normal = profile.normal_approximation()
                precision += curvature * np.outer(profile.gradient[:size], profile.gradient[:size])
                shift, exact = shift + slope * profile.gradient[:size], exact & normal
        strata = Strata.of(marginal, robust.position[size:])
        return cls(robust, marginal, strata, bases, np.linalg.inv(bases), precision, shift, np.bool_(exact))
