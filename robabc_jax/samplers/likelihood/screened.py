"""The ordinary posterior of what the screen leaves, by NUTS. An outlier that it missed counts in full."""

from dataclasses import replace
from typing import Any

from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.samplers.likelihood.classical import ClassicalSampler, LikelihoodTarget


class ScreenedSampler(ClassicalSampler):
    failure = "NUTS diverged in {} of its steps, so the posterior may be biased."

    @classmethod
    def refusal(cls, problem: Problem, smooth: bool) -> str | None:
        if problem.functions.extensions.remaining or problem.remainder:
            return None
        return (
            'method "screened" is for NumPyro models, and with guard=True for formulas that are not '
            "Gaussian, have an unstructured covariance of seven visits or more, or have correlated "
            "residuals beside random slopes"
        )

    def target(self, problem: Problem, solved: Target) -> Any:
        if (remaining := problem.functions.extensions.remaining) is None:
            return problem.remainder
        return LikelihoodTarget(replace(problem, data=remaining(problem.data)), replace(solved, goals=None))
