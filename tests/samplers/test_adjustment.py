import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.samplers.approximate.adjustment import move_to_zero
from tests.support import ESTIMATES, STANDARD_ERRORS, data_of


def widths(posterior):
    """Of variances on the log scale, where their posteriors are nearly normal."""
    ends = posterior.summary()[["q2.5", "q97.5"]]
    return np.array(
        [np.ptp(np.log(own) if name.startswith("var(") else own) for name, own in ends.iterrows()]
    )


def test_curvature_and_changing_spread_are_removed():
    generator = np.random.default_rng(0)
    eta, noise = generator.normal([0, 0.7], 1, (40_000, 2)), generator.normal(size=(40_000, 2))
    log_scale = 0.3 * eta[:, 1] - 0.1 * eta[:, 0] ** 2
    values = np.column_stack([eta[:, 0] + np.exp(log_scale / 2) * noise[:, 0], log_scale + 0.2 * noise[:, 1]])
    adjusted = move_to_zero(values, eta) / [1, 0.2]
    # At η = 0 both are standard normal. A linear adjustment leaves the second 22 % too wide.
    np.testing.assert_allclose(adjusted.mean(0), 0, atol=0.03)
    np.testing.assert_allclose(adjusted.std(0), 1, atol=0.02)


def test_few_effective_draws_of_many_parameters_keep_their_spread():
    eta, noise = np.random.default_rng(1).normal(size=(2, 600, 30)).repeat(3, 1)
    adjusted = move_to_zero(1e-9 * (eta + noise), eta) / 1e-9
    # The linear terms alone take 30 / 600 of the variance; unshrunk, the others would take 89 / 600 more.
    assert 0.95 < adjusted.std(0).mean() < 1.03


@pytest.mark.slow
def test_adjusted_intervals_have_the_exact_width_where_plain_ones_are_too_wide():
    case = ESTIMATES["synthetic_24x6"]
    model = rabc.from_formula(case["formula"], data_of(case))
    exact = widths(rabc.sample(model, method="exact"))
    adjusted = widths(rabc.sample(model, method="adjusted", ess=1500))
    # The width of a normal's 95 % interval has a relative standard error of 0.95 / √ESS.
    error = 0.95 * np.sqrt(1 / 1500 + 1 / 4000)
    np.testing.assert_allclose(adjusted / exact, 1, atol=STANDARD_ERRORS * error)
    # Algorithm 1 accepts 0.1 % at this bandwidth. The exact sampler draws the same posterior, far sooner.
    plain = widths(rabc.sample(model, method="exact", bandwidth=0.55))
    assert np.median(plain / exact) > 1.2


@pytest.mark.slow
def test_the_adjusted_poisson_posterior_is_calibrated():
    x, generator, ranks = np.linspace(-1.5, 1.5, 59), np.random.default_rng(2), []
    prior = {"Intercept": "Normal(1, 0.3)", "x": "Normal(0.5, 0.15)"}
    for seed in range(30):
        truth = generator.normal([1, 0.5], [0.3, 0.15])
        data = {"x": x, "y": generator.poisson(np.exp(truth[0] + truth[1] * x))}
        posterior = rabc.fit("y ~ x", data, family="poisson", prior_fixed=prior, ess=100, chains=2, seed=seed)
        ranks += [np.mean(draws < true) for draws, true in zip(posterior.draws.values(), truth, strict=True)]
    scores = stats.norm.ppf(np.clip(ranks, 0.001, 0.999))
    assert abs(scores.mean()) < STANDARD_ERRORS / scores.size**0.5
    assert abs(scores.std() - 1) < STANDARD_ERRORS / (2 * scores.size) ** 0.5
