"""The steps of the screen's Gibbs sampler against closed forms, and the ways to run it against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.jit import executables, remembering
from robabc_jax.jit.compiling import repeating
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.jit.streams import Stream, seed_of
from robabc_jax.models.effects.normal_equations import PlainColumns, Term, draw_change
from robabc_jax.models.screen import allocation, balancing, mixture
from tests.support import STANDARD_ERRORS, compilations, ragged

LANES = 4000


@pytest.fixture
def wide_types():
    with on_the_host(True):
        yield


def test_coefficients_and_crossed_effects_are_drawn_from_their_normal_posterior(wide_types):
    random, count, shapes = np.random.default_rng(0), 40, ((6, 2), (3, 2), (2, 1))
    fixed, weights, y = random.normal(size=(count, 2)), random.uniform(size=count), random.normal(size=count)
    factors = [
        PlainColumns(random.integers(m, size=count), random.normal(size=(count, k)), m) for m, k in shapes
    ]

    @jax.jit
    def draw(weights, pulls):
        terms = []
        for own in factors:
            slope, information = own.sums(pulls, weights)
            terms.append(Term(own, slope, information + np.eye(slope.shape[1])[..., None]))
        change = draw_change(fixed, terms, weights, pulls, Stream(seed_of(0)))
        return jnp.concatenate([change.coefficients, *(each.reshape(-1, LANES) for each in change.effects)])

    dense = [
        (np.eye(own.count)[own.index][..., None] * own.basis[:, None]).reshape(count, -1) for own in factors
    ]
    design = np.concatenate([fixed, *dense], 1)
    precision = design.T * weights @ design + np.diag(np.arange(design.shape[1]) >= 2)
    drawn = draw(*(np.tile(each[:, None], LANES) for each in (weights, weights * y)))
    mean = np.linalg.solve(precision, design.T @ (weights * y))
    white = np.linalg.cholesky(precision).T @ (drawn - mean[:, None])
    assert np.abs(white.mean(1)).max() < STANDARD_ERRORS / LANES**0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < STANDARD_ERRORS * (2 / LANES) ** 0.5


def test_labels_and_exchanged_shares_have_the_posterior_that_importance_sampling_gives(wide_types):
    scores, odds = np.r_[stats.norm.ppf(np.linspace(0.03, 0.97, 21)), 3.2, 4.5, -9], np.r_[np.ones(23), 0.5]
    prior = np.random.default_rng(0).dirichlet(mixture.DIRICHLET, 400_000)
    found = mixture.densities(scores) * np.where(np.arange(len(mixture.SCALES))[:, None], odds, 1)
    weights = np.prod(totals := prior @ found, 1)
    weights /= weights.sum()
    expected = weights @ np.c_[prior[:, :7], 1 - prior[:, :1] * found[0, -3:] / totals[:, -3:]]
    units, lanes = allocation.Units.of(odds, 24, 32), np.tile(np.pad(scores, (0, 8))[:, None, None], LANES)

    def step(index, state):
        stream, own = Stream(seed_of(0), index), allocation.densities(lanes)
        return units.draw(units.exchanged(state.shares, own, stream), lanes, own, stream)[0]

    # Started from the posterior, as the rarest moves would take long to forget any other start.
    start = (
        prior[np.random.default_rng(1).choice(len(prior), LANES, p=weights)].T.clip(1e-7).astype(np.float32)
    )
    shares, labels = jax.lax.fori_loop(
        0, 30, step, allocation.Allocation(start, np.zeros((32, LANES), np.int32))
    )
    drawn = np.r_[shares[:7], labels[21:24] > 0]
    errors = (drawn.std(1) + 1e-3) * np.sqrt(1 / LANES + weights @ weights)
    assert (np.abs(drawn.mean(1) - expected) < STANDARD_ERRORS * errors).all() and not labels[24:].any()


def test_a_lane_keeps_the_furthest_of_too_many_outliers(wide_types):
    scores = np.array([0.1, 50, -70, 60, 0, -40])[:, None, None]
    shares = (mixture.DIRICHLET / mixture.DIRICHLET.sum())[:, None].astype(np.float32)
    units = allocation.Units.of(np.ones(6), 2, 6)
    labels = units.draw(shares, scores, allocation.densities(scores), Stream(seed_of(0)))[0].labels
    assert np.flatnonzero(labels).tolist() == [2, 3]


def test_one_fit_reads_its_chains_without_compiling_and_finds_what_a_batch_does():
    data = ragged()
    data["y"] = data["y"] + np.isin(np.arange(len(data["y"])), [3, 40, 41]) * 6 * np.std(data["y"])
    remembering.forget()
    executables.forget()
    with compilations() as compiled:
        model = rabc.from_formula("y ~ x + (x | a)", data)
    with repeating():
        unpadded = model.unpadded()
    one, other = (each.reporter.set_aside.row_probabilities for each in (model, unpadded))
    assert not compiled and model.problem.y.size > unpadded.problem.y.size and (one[[3, 40, 41]] > 0.9).all()
    # Rounding may flip a label, which changes one of the 32 lanes for a few of its 12 or more sweeps.
    np.testing.assert_allclose(one, other, atol=0.02)


@pytest.mark.parametrize(("count", "chance"), [(1, 0.02), (3, 0.6), (900, 0.001), (900, 0.004), (50, 0.9)])
def test_binomial_counts_have_their_law(count, chance):
    grid = (np.arange(LANES) + 0.5) / LANES
    drawn = balancing.binomial(*(np.full(LANES, each, np.float32) for each in (count, chance)), grid)
    values = np.arange(count + 1)
    assert np.abs((drawn[:, None] <= values).mean(0) - stats.binom.cdf(values, count, chance)).max() < 0.01


def test_steps_on_a_histogram_find_the_clean_variance_and_the_shares_from_afar(wide_types):
    count, lanes = 200_000, 8
    scores = np.concatenate(
        [sd * stats.norm.ppf((np.arange(n) + 0.5) / n) for sd, n in ((1, 180_000), (10, 20_000))]
    )
    shares = np.tile(np.float32([0.8, 0.1, 0.05, 0.03, *[0.02 / 11] * 11])[:, None], lanes)
    scores, labels = np.tile(scores[:, None, None], lanes) / 0.95, np.zeros((count, lanes), np.int32)
    odds = np.ones((count, 1), np.float32)
    shares, ratio = balancing.balanced(shares, labels, scores, odds, 1024, True, Stream(seed_of(0)))
    assert np.abs(ratio * 0.95**2 - 1).max() < STANDARD_ERRORS * 2 * (2 / count) ** 0.5
    assert (shares[3] > 0.09).all() and (shares[1] < 0.005).all()


def test_far_covariates_do_not_narrow_the_clean_law_of_many_rows():
    random, count = np.random.default_rng(0), 40_000
    x, noise = random.normal(size=(2, count))
    wrong = random.random(count) < 0.1
    found = rabc.estimate(
        rabc.from_formula("y ~ x", {"y": x + noise * np.where(wrong, 10, 1), "x": x})
    ).summary()
    estimate, error = found.loc["var(residual)", ["estimate", "se"]]
    assert abs(estimate - noise[~wrong].var()) < 2 * error
