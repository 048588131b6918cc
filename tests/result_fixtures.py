"""Synthetic results, shaped like a random-intercept fit."""

import numpy as np
import pytest

from robabc_jax.results.estimate import Estimate
from robabc_jax.results.posterior import Posterior

NAMES = ("Intercept", "Type[T.T2]", "Type[T.T3]", "var(Subject)", "var(residual)")
KINDS = ("fixed", "fixed", "fixed", "variance", "variance")
THETA = np.array([8.5, 3.9, 0.6, 1.9, 1.1])
SE = np.array([0.6, 0.5, 0.5, 1.0, 0.3])


def synthetic_estimate(**changes):
    weights = np.ones(36)
    weights[[4, 10, 20]] = 0.8, 0.3, 0.1
    fields = {
        "names": NAMES,
        "kinds": KINDS,
        "theta": THETA,
        "sensitivity": np.diag(2 / SE**2),
        "variability": np.diag(4 / SE**2),
        "sandwich": np.diag(SE**2),
        "converged": np.array(True),
        "on_boundary": np.array(False),
        "root": THETA,
        "row_weights": weights,
        "rows": tuple(f"r{index}" for index in range(36)),
        "group_weights": {"Subject": {"Ann": 1.0, "Zoë": 0.2, "Cy": 0.9}},
        "group_effects": {"Subject": {"Ann": {"Intercept": -0.5}, "Zoë": {"Intercept": 4.0}}},
        "guarded_rows": ("r20",),
        "guarded_groups": (("Subject", "Zoë"),),
        "n_obs": 36,
        "formula": "effort ~ Type + (1 | Subject)",
    }
    return Estimate(**fields | changes)


def synthetic_posterior(draws=None, **changes):
    """Normal coefficients and log-normal variances, centred on THETA."""
    z = np.random.default_rng(changes.get("seed", 0)).normal(size=(5, 4, 1000))
    default = {
        name: theta + se * noise if kind == "fixed" else theta * np.exp(se / theta * noise)
        for name, kind, theta, se, noise in zip(NAMES, KINDS, THETA, SE, z, strict=True)
    }
    fields = {
        "estimate": synthetic_estimate(),
        "kinds": dict(zip(NAMES, KINDS, strict=True)),
        "method": "exact",
        "bandwidth": 0.0,
        "iterations": 5000,
        "seconds": {"compile": 1.5, "estimate": 0.25, "sampling": 0.5},
        "seed": 0,
        "n_obs": 36,
        "formula": "effort ~ Type + (1 | Subject)",
        "priors": {"fixed effects": "Normal(0, 10)", "variances": "HalfCauchy(7)"},
        "terms": {"Intercept": NAMES[:1], "Type": NAMES[1:3]},
        "settings": {"c1": 1.345, "c2": float("inf"), "guard": True},
        "diagnostics": {"acceptance": 0.81, "rho": 0.0, "failed_solves": 0.0},
    }
    return Posterior(default if draws is None else draws, **fields | changes)


@pytest.fixture
def make_estimate():
    return synthetic_estimate


@pytest.fixture
def make_posterior():
    return synthetic_posterior


@pytest.fixture
def posterior():
    return synthetic_posterior()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
