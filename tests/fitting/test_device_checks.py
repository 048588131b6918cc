"""An accelerator's resampling and diagnostics, against the host's."""

import jax
import numpy as np
import pytest

from robabc_jax.fitting.device_checks import choose_draws, diagnose_draws
from robabc_jax.jit.workers import Workers
from robabc_jax.results.diagnostics import diagnose


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setenv("ROBABC_PLAN", "cuda")
    return Workers(jax.devices()[:1])


def chains(random, count, draws):
    """Independent, sticky, antithetic, apart, tied, far from 0, constant, and not finite."""
    noise = random.normal(size=(count, draws, 8))
    for step in range(1, draws):
        noise[:, step, 1:3] += [0.9, -0.6] * noise[:, step - 1, 1:3]
    noise[..., 3] += np.arange(count)[:, None]
    noise[..., 4], noise[..., 5], noise[..., 6] = noise[..., 4].round(), 1e60 + 1e50 * noise[..., 5], 3
    noise[0, 1, 7] = np.inf
    return noise


def test_ess_and_r_hat_are_the_hosts(workers):
    random = np.random.default_rng(0)
    fits = [chains(random, *shape) for shape in ((4, 301), (4, 512), (1, 90), (4, 3), (32, 7))]
    for draws, (ess, r_hat) in zip(fits, diagnose_draws(workers, fits), strict=True):
        expected = diagnose(draws)
        np.testing.assert_allclose(ess, expected[0], rtol=1e-3)
        # Rounding decides whether the two middle draws tie once they are folded.
        np.testing.assert_allclose(r_hat, expected[1], rtol=1e-4 + 1 / draws[..., 0].size)


def test_a_draws_copies_are_within_one_of_its_share(workers):
    random = np.random.default_rng(0)
    fits = [random.normal(500, 2, shape) for shape in ((4, 300), (1000, 300))]
    for each in fits:
        each[random.random(each.shape) < 0.3] = -1e36
    for log_weights, chosen in zip(fits, choose_draws(workers, fits), strict=True):
        weights = np.exp(log_weights.ravel() - log_weights.max())
        copies, shares = np.bincount(chosen, minlength=weights.size), weights / weights.mean()
        assert len(chosen) == weights.size and (np.diff(chosen) >= 0).all()
        assert np.abs(copies - shares).max() < 1.05 and not copies[weights == 0].any()
