"""The methods, and a user's request. It needs no JAX, so that results can read it."""

import math
from dataclasses import dataclass

from robabc_jax.base.errors import InputError, check_choice, check_numbers, check_whole

LOWEST_ACCEPTANCE = 1e-6
LONG_RUN = 20_000


@dataclass(frozen=True)
class Method:
    description: str  # for a posterior that was stored without its route
    title: str = "Robust posterior"
    robust: bool = True  # whether the posterior resists outliers
    equations: bool = True  # whether it needs estimating equations
    given_estimate: bool = True  # whether it is conditioned on θ̃, and so can have a bandwidth
    acceptance: float | None = None  # to which its bandwidth is tuned by default
    guarantee: str = ""  # what its draws are, for a model whose user has not chosen it
    adjusted: bool = False  # whether the bandwidth's widening is taken out again


METHODS = {
    "exact": Method(
        "exact sampler",
        guarantee="the posterior given the estimate, so an outlier counts only as far as it moves that.",
    ),
    "mcmc": Method(
        "ABC-MCMC (Algorithm 1)",
        acceptance=0.001,
        guarantee="the posterior given the estimate, widened by the bandwidth.",
    ),
    "adjusted": Method(
        "ABC with regression adjustment, approximate",
        acceptance=0.03,
        adjusted=True,
        guarantee="about the posterior given the estimate, so an outlier counts as far as it moves that.",
    ),
    "screened": Method(
        "likelihood of the screened data, by NUTS; approximate where outliers are in doubt",
        guarantee="the ordinary posterior of what the screen leaves. A missed outlier counts in full.",
        equations=False,
        given_estimate=False,
    ),
    "classical": Method(
        "full likelihood, not robust",
        "Classical posterior",
        robust=False,
        equations=False,
        given_estimate=False,
    ),
    "empirical": Method(
        "empirical likelihood of the estimating equations",
        "Empirical-likelihood posterior",
        given_estimate=False,
    ),
}


def method_of(name: str) -> Method:
    """A stored posterior may name a method of a later release."""
    return METHODS.get(name) or Method(name)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The sampling options as the user gave them."""

    method: str = "auto"
    ess: int | None = None
    bandwidth: float | None = None
    acceptance: float | None = None
    chains: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", *METHODS))
        check_whole(1, ess=self.ess, chains=self.chains)
        check_numbers(bandwidth=self.bandwidth, acceptance=self.acceptance)
        named = METHODS.get(self.method)
        if self.bandwidth is not None and self.acceptance is not None:
            raise InputError("give bandwidth or acceptance, not both: acceptance is what tunes the bandwidth")
        if self.bandwidth is not None:
            if named and not named.given_estimate:
                raise InputError(f"method {self.method} has no bandwidth")
            if not 0 <= self.bandwidth < math.inf or (self.bandwidth == 0 and named and named.acceptance):
                raise InputError(
                    f"bandwidth is the variance of the kernel and must be positive, not {self.bandwidth}"
                )
        if self.acceptance is not None:
            if named and not named.acceptance:
                tuned = " and ".join(name for name, method in METHODS.items() if method.acceptance)
                raise InputError(f"acceptance tunes the bandwidth of {tuned}, not of {self.method}")
            if not LOWEST_ACCEPTANCE <= self.acceptance <= 0.5:
                raise InputError(
                    f"acceptance is a share between {LOWEST_ACCEPTANCE:g} and 0.5 (0.001 is 0.1 %), "
                    f"not {self.acceptance}"
                )

    @property
    def open(self) -> bool:
        """Whether any robust method would do."""
        return self.method == "auto" and self.bandwidth is None and self.acceptance is None

    @property
    def long(self) -> bool:
        """Whether the speed of sampling matters more than the wait for the compiler."""
        algorithm_1 = self.method == "mcmc" or bool(
            self.acceptance or (self.method == "auto" and self.bandwidth)
        )
        return algorithm_1 or (self.ess or 0) >= LONG_RUN
