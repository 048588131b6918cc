"""The gamma, beta, beta-binomial, ordinal, censored and zero-inflated laws, against SciPy's."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy import special, stats

from robabc_jax.models.families.censored import Censored, limits_of
from robabc_jax.models.families.laws import Laws
from robabc_jax.models.families.table import FAMILIES
from tests.support import STANDARD_ERRORS

COUNT = 20_000
CUTS, NONE = np.array([-1.5, 0.25, 1.25]), np.zeros(0)


class Case(NamedTuple):
    laws: Laws
    dispersion: Any
    shape: Any
    truth: Any  # (predictor, dispersion, shape) -> the law of the recorded values, in SciPy


class Mixed(NamedTuple):
    """Atoms and a density."""

    cdf: Any
    log_density: Any


def _of(law):
    return Mixed(law.cdf, law.logpmf if hasattr(law, "pmf") else law.logpdf)


def gamma(eta, spread, _):
    return _of(stats.gamma(1 / spread, scale=np.exp(eta) * spread))


def beta_odds(eta, spread, _):
    return _of(stats.betaprime(special.expit(eta) / spread, special.expit(-eta) / spread))


def beta_binomial(eta, spread, _):
    return _of(stats.betabinom(12, special.expit(eta) / spread, special.expit(-eta) / spread))


def ordinal(eta, _, gaps):
    cuts = np.cumsum([0, *gaps])
    below = special.expit(np.r_[-np.inf, cuts - cuts.mean(), np.inf] - eta)
    return _of(stats.rv_discrete(values=(np.arange(1, 5), np.diff(below)))())


def censored(eta, spread, _):
    law = stats.norm(eta, spread**0.5)
    return Mixed(
        lambda y: np.where(y >= 1, 1, law.cdf(y)),
        lambda y: np.select([y <= -0.5, y >= 1], [law.logcdf(y), law.logsf(y)], law.logpdf(y)),
    )


def inflated(plain):
    def truth(eta, spread, shape):
        law, chance = plain(eta, spread, NONE), special.expit(shape[0])
        return Mixed(
            lambda y: chance + (1 - chance) * law.cdf(y),
            lambda y: np.where(
                y > 0, np.log1p(-chance) + law.log_density(y), np.log(chance + (1 - chance) * law.cdf(0))
            ),
        )

    return truth


ONE, TRIALS = np.ones((1, 1)), np.array([12.0])
CASES = {
    "gamma": Case(Laws(FAMILIES["gamma"]), 0.3, NONE, gamma),
    "wide gamma": Case(Laws(FAMILIES["gamma"]), 2.5, NONE, gamma),
    "beta": Case(Laws(FAMILIES["beta"]), 0.05, NONE, beta_odds),
    "u-shaped beta": Case(Laws(FAMILIES["beta"]), 1.0, NONE, beta_odds),
    "beta-binomial": Case(Laws(FAMILIES["beta_binomial"], TRIALS), 0.2, NONE, beta_binomial),
    "ordinal": Case(Laws(FAMILIES["ordinal"]), None, np.diff(CUTS), ordinal),
    "censored": Case(Laws(Censored, limits=np.array([[-0.5, 1.0]])), 0.8, NONE, censored),
    "hurdle": Case(Laws(FAMILIES["gamma"], zero=ONE), 0.3, np.array([-0.5]), inflated(gamma)),
    "inflated": Case(
        Laws(FAMILIES["beta_binomial"], TRIALS, zero=ONE), 0.2, np.array([-0.5]), inflated(beta_binomial)
    ),
}
ETA = 0.4


def law_of(case, eta=ETA, **changed):
    case = case._replace(**changed)
    laws = case.laws.by_rows(lambda each: np.repeat(each, COUNT, 0))
    return laws.at(np.full(COUNT, eta), case.dispersion, case.shape)


def sample(case):
    """In float32, as the samplers simulate."""
    normals = jax.random.normal(jax.random.key(0), (case.laws.noise_rows, 1, COUNT), np.float32)
    law = case.laws.at(0 * normals[0] + ETA, case.dispersion, case.shape.astype(np.float32))
    y = np.asarray(law.simulate(case.laws.prepare(normals)), float)[0]
    return y if case.laws.limits is None else y.round(3)  # Nearer to a limit, a value counts as censored.


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def test_simulated_responses_have_their_law(case):
    y = sample(case)
    points = np.quantile(y, [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99], method="lower")
    expected = case.truth(ETA, case.dispersion, case.shape).cdf(points)
    errors = np.sqrt(expected * (1 - expected) / COUNT) + 1e-9
    assert (np.abs((y[:, None] <= points).mean(0) - expected) < STANDARD_ERRORS * errors).all()


def test_the_likelihood_changes_with_the_parameters_as_scipys_does(case):
    y, other = (
        sample(case),
        {"dispersion": case.dispersion and 1.4 * case.dispersion, "shape": 0.7 * case.shape},
    )
    expected = case.truth(-0.2, *other.values()).log_density(y)
    expected -= case.truth(ETA, case.dispersion, case.shape).log_density(y)
    found = law_of(case, -0.2, **other).log_kernel(y) - law_of(case).log_kernel(y)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_clipped_scores_keep_nine_tenths_of_the_information(case):
    """That share is their squared correlation with the slopes of the log likelihood."""
    y, law, step = sample(case), law_of(case), 1e-5
    pairs = [(law_of(case, ETA + step), law.clipped_scores(y, 2.0), law.scores(y))]
    if case.dispersion:
        moved = law_of(case, dispersion=case.dispersion + step)
        pairs.append((moved, law.clipped_dispersion_scores(y, 2.5), law.dispersion_scores(y)))
    for unit, scores in zip(
        np.eye(len(case.shape)), law.shape_scores(y, 2.0) if len(case.shape) else (), strict=True
    ):
        pairs.append((law_of(case, shape=case.shape + step * unit), scores, scores))
    for moved, clipped, whole in pairs:
        slopes = (moved.log_kernel(y) - law.log_kernel(y)) / step
        assert np.corrcoef(slopes, clipped)[0, 1] ** 2 > 0.9
        assert (whole - slopes).std() < 0.1 * slopes.std()


@pytest.mark.parametrize("name", ["gamma", "wide gamma", "beta", "u-shaped beta", "ordinal", "censored"])
def test_normal_scores_are_standard_normal_and_lead_back_to_the_responses(name):
    y, law = sample(CASES[name]), law_of(CASES[name])
    scores = law.normal_scores(y, np.random.default_rng(0).uniform(0.001, 0.999, COUNT))
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    np.testing.assert_allclose(law.at_scores(scores), y, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("trials", "eta", "spread", "error"),
    [
        (12, 0.4, 0.2, 0.03),
        (2, 0.0, 0.1, 0.05),
        (5000, -6.0, 1e-3, 0.03),
        (30, -1.0, 1.0, 0.2),
        (40, 0.0, 1e-7, 0.03),
    ],
)
def test_the_beta_binomials_approximate_scores_are_near_the_exact_ones(trials, eta, spread, error):
    y = np.arange(min(trials, 200.0))
    law = FAMILIES["beta_binomial"](np.full(len(y), eta), trials + 0.0 * y, spread)
    masses = np.exp(beta_binomial_masses(trials, eta, spread))
    expected = -special.ndtri(np.cumsum(masses[::-1])[::-1][1:][: len(y)])
    resolved = np.abs(expected) < 5
    found = -special.ndtri(law.above(y))
    assert np.abs(found - expected)[resolved].max() < error
    assert (law.at_scores(found - 1e-3) == y)[resolved].all()


def beta_binomial_masses(trials, eta, spread):
    shapes = special.expit([eta, -eta]) / spread
    return stats.betabinom.logpmf(np.arange(trials + 1), trials, *shapes)


def test_values_that_were_seen_get_limits_from_the_law_of_the_limits():
    random = np.random.default_rng(0)
    y, limits = random.normal(size=COUNT), random.choice([-1.0, 0.5], COUNT, p=[0.3, 0.7])
    lower, upper = limits_of(np.maximum(y, limits), -1.0 * (y < limits)).T
    assert np.isinf(upper).all() and (lower[y < limits] == limits[y < limits]).all()
    assert (lower[y > limits] < y[y > limits]).all() and set(lower) == {-1.0, 0.5}
    assert abs(np.mean(lower == 0.5) - 0.7) < STANDARD_ERRORS * (0.21 / (0.3 * COUNT)) ** 0.5
