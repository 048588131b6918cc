"""The screen of count models, on synthetic data."""

import numpy as np
import pytest
from scipy import special, stats

import robabc_jax as rabc
from robabc_jax.formula.designs import build_design
from robabc_jax.models.counts.screening import screen_counts
from robabc_jax.models.counts.standard import Standard
from robabc_jax.models.screen.guard import Guard
from tests.support import LEVELS, assert_quantile

GROUP = np.arange(30).repeat(6)


def screened(seed, family, *, dispersion=None, gross=0, wild=0.0, trials=20):
    random = np.random.default_rng(seed)
    x, effects = random.normal(size=len(GROUP)), random.normal(0, 0.5, 30)
    predictor = (-1 if family == "binomial" else 1.5) + 0.5 * x + effects[GROUP] + wild * (GROUP == 0)
    if dispersion:
        predictor += np.log(random.gamma(1 / dispersion, dispersion, len(x)))
    y = (
        random.binomial(trials, special.expit(predictor))
        if family == "binomial"
        else random.poisson(np.exp(predictor))
    )
    y[7 : 7 + 11 * gross : 11] = 1000
    formula = f"y{f' / {trials}' * (family == 'binomial')} ~ x + (1 | g)"
    design = build_design(formula, {"y": y, "x": x, "g": GROUP}, family=family)
    return screen_counts(Standard.of(design), None, Guard(), 1.345)


@pytest.mark.parametrize(
    ("family", "dispersion"), [("poisson", None), ("binomial", None), ("negative_binomial", 1)]
)
def test_clean_counts_are_left_alone(family, dispersion):
    found = [screened(seed, family, dispersion=dispersion) for seed in range(20)]
    assert not any(each.warnings for each in found)
    assert np.mean([each.set_aside[0].mean() for each in found]) < 0.003


@pytest.mark.parametrize(("family", "dispersion"), [("poisson", None), ("negative_binomial", 0.5)])
def test_gross_rows_and_a_wild_level_are_told_apart(family, dispersion):
    found = screened(0, family, dispersion=dispersion, gross=5, wild=5)
    assert np.flatnonzero(found.set_aside[0] > 0.9).tolist() == [7, 18, 29, 40, 51]
    assert np.flatnonzero(found.set_aside[1] > 0.9).tolist() == [0]
    assert found.pair.max() < 200 and not found.warnings


@pytest.mark.parametrize(
    ("family", "remedy"), [("poisson", "negative_binomial"), ("binomial", "beta_binomial")]
)
def test_overdispersion_is_blamed_on_the_family_and_only_gross_rows_are_set_aside(family, remedy):
    gross = 2 * (family == "poisson")
    found = screened(1, family, dispersion=0.7, gross=gross, trials=60)
    (warning,) = found.warnings
    assert warning.kind.blames_model and remedy in warning.text
    assert gross <= (found.set_aside[0] > 0.5).sum() <= gross + 2


@pytest.mark.slow
def test_the_pooled_posterior_is_that_of_the_remaining_counts():
    y = np.append(np.random.default_rng(2).poisson(6, 47), [900] * 12)
    # With so wide a clip the summary is the total, and under a flat prior the mean is a gamma.
    model = rabc.from_formula("y ~ 1", {"y": y}, family="poisson", c1=20, prior_fixed="Normal(0, 100)")
    for method in ("adjusted", "screened"):
        posterior = rabc.sample(model, method=method, ess=2000)
        assert posterior.method == method and len(posterior.estimate.guarded_rows) == 12
        for level in LEVELS.values():
            exact = np.log(stats.gamma.ppf(level, y[:47].sum()) / 47)
            assert_quantile(posterior.draws["Intercept"], exact, level, level * (1 - level) / 2000)


@pytest.mark.parametrize("events", [1, 2, 4, 8])
def test_a_level_with_few_events_has_no_tail_that_is_only_the_priors(events):
    y = np.append(np.random.default_rng(3).poisson(3, 44), np.arange(15) < events)
    data = {"y": y, "rare": np.arange(59) >= 44}
    posterior = rabc.fit("y ~ 0 + rare", data, family="poisson", c1=20, prior_fixed="Normal(0, 100)")
    for level in LEVELS.values():
        assert_quantile(list(posterior.draws.values())[1], np.log(stats.gamma.ppf(level, events) / 15), level)
