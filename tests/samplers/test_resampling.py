"""Weighted roots against closed forms, and against the Markov chain on the same roots."""

from functools import partial

import numpy as np
import pytest
from scipy.special import ndtr

import robabc_jax as rabc
from robabc_jax.fitting import single
from robabc_jax.results.diagnostics import bulk_ess, diagnose
from robabc_jax.samplers.engine.driver import Driver, Progress, Tally
from robabc_jax.samplers.engine.kernel import Kept, Round
from robabc_jax.samplers.engine.resampling import chain_acceptance, resampled
from robabc_jax.samplers.engine.shapes import Shape
from robabc_jax.samplers.exact.kernel import Exact, Tuning
from robabc_jax.samplers.exact.sampler import RhoWarmup
from tests.support import ERGO, PAPER_PRIORS, STANDARD_ERRORS, assert_same_posterior


def test_each_draw_is_copied_within_one_of_its_share():
    weights = np.random.default_rng(0).exponential(size=(4, 250))
    log_weights = np.where(weights < 0.1, -1e36, np.log(weights) - 500)
    weights[weights < 0.1] = 0
    kept, *_, share = resampled(Kept(np.arange(1000).reshape(4, 250, 1), log_weights=log_weights))
    kept = kept.ravel()
    copies = np.bincount(kept, minlength=1000)
    assert np.abs(copies - weights.ravel() / weights.mean()).max() < 1
    assert (np.diff(kept) >= 0).all()
    assert share == len(set(kept)) / 1000


def test_the_ess_of_resampled_draws_is_that_of_their_error():
    rng, repeats, errors = np.random.default_rng(0), 1000, []
    for _ in range(repeats):
        x = rng.normal(size=(4, 500))
        kept = resampled(Kept(x[..., None], log_weights=0.7 * x)).draws[
            ..., 0
        ]  # This tilts N(0, 1) to N(0.7, 1).
        errors.append((kept.mean() - 0.7) * np.sqrt(bulk_ess(kept)))
    assert abs(np.mean(errors)) < STANDARD_ERRORS / np.sqrt(repeats)
    assert np.var(errors) == pytest.approx(1, abs=STANDARD_ERRORS * np.sqrt(2 / repeats))


def test_the_acceptance_of_log_normal_weights_is_the_closed_form():
    log_weights = 1.2 * np.random.default_rng(0).normal(size=100_000)
    assert chain_acceptance(log_weights) == pytest.approx(2 * ndtr(-1.2 / 2**0.5), abs=0.008)


def test_one_giant_weight_among_many_chains_is_not_taken_for_convergence():
    observed = np.random.default_rng(0).normal(size=(2048, 400, 2))
    observed[..., 1] = 0
    observed[5, 5] = 1, np.log(3000)
    driver = Driver(Exact(), RhoWarmup(2048), Shape(4, 512), 200_000)
    fit = Progress(None, Round(Tuning(0.0, 1.0, 0.0), 0, 1), draws=[observed], counts=Tally(1, 1, 1))
    ess, r_hat = diagnose(driver.unweighted(fit).draws[..., 0])
    assert ess > driver.ess and r_hat < 1.01
    driver._decide(fit, ess, r_hat)
    others = 2048 * 400 - 1
    assert not fit.finished and fit.ess == pytest.approx((others + 3000) ** 2 / (others + 3000**2))


def test_weighted_roots_give_the_chains_posterior_from_fewer_solves(monkeypatch):
    model = rabc.from_formula(ERGO, rabc.dataset("ergoStool"), guard=False, **PAPER_PRIORS)
    weighted = rabc.sample(model, ess=40_000)
    monkeypatch.setattr(single, "prepare", partial(single.prepare, markov=True))
    chain = rabc.sample(model, ess=40_000, seed=1)
    assert_same_posterior(weighted.draws, chain.draws)
    assert weighted.iterations < chain.iterations
