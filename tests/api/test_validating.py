"""``cross_validate``, against leave-one-out in closed form, and against what should not decide it."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import factor, handlers, plate, sample
from scipy import stats

import robabc_jax as rabc
from robabc_jax.formula.folds import candidates_of, folds_of, units_of
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.held_out import NumPyroCandidate
from robabc_jax.models.from_numpyro.source import Source
from robabc_jax.results.held_out import ERRORS, floored
from tests.support import CLASSICAL, STANDARD_ERRORS

_X, _Z, _NOISE = np.random.default_rng(0).normal(size=(3, 60))
DATA = pd.DataFrame({"y": np.exp(_X + 0.4 * _NOISE), "x": _X, "z": _Z, "g": np.arange(60) // 5})


def models(*formulas, data=DATA, **options):
    return {each: rabc.from_formula(each, data, **options) for each in formulas}


def masks_of(candidates, group=None):
    found = candidates_of(candidates)[0]
    table = next(iter(found.values())).design.table
    return folds_of(found, units_of(table, len(table), group), 5, 0)


def test_scores_are_students_densities_on_the_scale_of_the_column():
    candidates = models("log(y) ~ x", "I(100 * log(y)) ~ x", "log(y) ~ z", **CLASSICAL)
    found, y, logs = rabc.cross_validate(candidates), np.log(DATA["y"].to_numpy()), np.zeros(60)
    fixed = np.c_[np.ones(60), _X]
    for held in masks_of(candidates):
        inverse = np.linalg.inv(fixed[~held].T @ fixed[~held])
        means = fixed @ inverse @ fixed[~held].T @ y[~held]
        variances = ((y - means)[~held] ** 2).sum() / 46 * (1 + (fixed @ inverse * fixed).sum(1))
        logs[held] = (stats.t.logpdf(y, 46, means, np.sqrt(variances)) - y)[held]
    exact = floored(logs, DATA["y"].to_numpy(), np.zeros(60)).sum()
    # The mean of 200 draws of 3 parameters, in 5 folds that are each a quarter of the fitted rows.
    error = STANDARD_ERRORS * np.sqrt(5 * 3 / 4 / 200)
    np.testing.assert_allclose(found["score"].iloc[:2], exact, atol=error)
    assert list(found) == ["score", "difference", "se"] and found.index[2] == "log(y) ~ z"
    assert found["difference"].iloc[0] == 0 and found["difference"].iloc[2] < -4 * found["se"].iloc[2] < 0


def line(x, y, seen=True):
    mean = sample("a", dist.Normal(0, 10)) + sample("b", dist.Normal(0, 10)) * x
    with plate("rows", len(x)), handlers.mask(mask=seen):
        sample("y", dist.Normal(mean, 0.4), obs=y)


def grouped(g, y):
    effects = sample("effects", dist.Normal().expand([12]))
    sample("y", dist.Normal(effects[g], 0.5).to_event(1), obs=y)


@pytest.mark.slow
def test_numpyro_models_score_as_in_closed_form_beside_a_formula():
    y, seen = np.log(DATA["y"].to_numpy()), np.arange(60) != 7
    candidates = {
        name: rabc.from_numpyro(rabc.RobustABC(line, **options), _X, np.where(seen, y, np.nan), seen)
        for name, options in {"exact": {"clip": np.inf}, "screened": {"method": "screened"}}.items()
    } | (formula := models("y ~ z", data=DATA.assign(y=y)[seen]))
    found, y, logs = rabc.cross_validate(candidates), y[seen], np.zeros(59)
    fixed = np.c_[np.ones(60), _X][seen]
    for held in masks_of(formula):
        covariance = np.linalg.inv(fixed[~held].T @ fixed[~held] / 0.16 + np.eye(2) / 100)
        means = fixed @ covariance @ fixed[~held].T @ y[~held] / 0.16
        logs[held] = stats.norm.logpdf(y, means, np.sqrt(0.16 + (fixed @ covariance * fixed).sum(1)))[held]
    error = STANDARD_ERRORS * np.sqrt(5 * 2 / 4 / 400)
    np.testing.assert_allclose(found["score"].iloc[:2], floored(logs, y, 0 * y).sum(), atol=error)
    assert found.index[2] == "y ~ z"


@pytest.mark.slow
def test_a_numpyro_model_predicts_a_new_group_from_its_prior():
    g, y = DATA["g"].to_numpy(), _Z[DATA["g"]] + 0.5 * _NOISE
    model = rabc.from_numpyro(rabc.RobustABC(grouped, method="screened"), g, y)
    found = rabc.cross_validate({"a": model, "b": model}, group=g, ess=2000)
    # One draw's density has a relative variance near 1 here, and a group's 5 rows err alike.
    error = STANDARD_ERRORS * 5 * np.sqrt(12 / 2000)
    exact = floored(stats.norm.logpdf(y, 0, np.sqrt(1.25)), y, 0 * y).sum()
    np.testing.assert_allclose(found["score"], exact, atol=error)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "screened"])
def test_a_numpyro_fold_cannot_see_what_is_held_out(method):
    def draws(shift):
        y, held = np.log(DATA["y"].to_numpy()), np.arange(60) % 5 == 0
        y[1] += 20
        source = rabc.from_numpyro(Configured(line, method=method), _X, y + shift * held).specification.source
        posterior = rabc.sample(NumPyroCandidate(source).split(held)[0](), ess=200)
        assert posterior.n_obs == 48 and posterior.estimate.guarded_rows == ("2",)
        return posterior.draws["b"]

    np.testing.assert_array_equal(draws(0), draws(1e6))


def lagged(y):
    sample("y", dist.Normal(sample("b", dist.Normal()) * y[:-1]), obs=y[1:])


def two_sites(y):
    for name in ("y", "z"):
        sample(name, dist.Normal(sample(f"mean of {name}", dist.Normal())), obs=y)


def with_a_factor(y):
    factor("y", -((y - sample("b", dist.Normal())) ** 2))


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lagged, "predictors of other rows"), (two_sites, "one observed site"), (with_a_factor, "in a factor")],
)
def test_a_numpyro_model_whose_rows_cannot_be_held_out_is_refused(function, cause):
    with on_the_host(x64=True), pytest.raises(rabc.InputError, match=cause):
        NumPyroCandidate.of("a", Source.of(Configured(function), (_X,), {}))


def test_the_floor_keeps_a_density():
    grid = np.sinh(np.linspace(-12, 12, 20_001))
    assert np.trapezoid(np.exp(floored(stats.norm.logpdf(grid), grid, 0 * grid)), grid) == pytest.approx(
        1, abs=1e-3
    )
    assert floored(np.full(len(grid), -np.inf), grid, 0 * grid).min() > np.log(ERRORS) - 30


@pytest.mark.slow
def test_a_gross_value_decides_nothing_and_setting_it_aside_gains_no_score_on_it():
    spoiled = DATA.assign(y=DATA["y"].where(DATA.index != 3, 1e30))
    clean, found = (
        rabc.cross_validate(models("log(y) ~ x", "log(y) ~ 1", data=each)) for each in (DATA, spoiled)
    )
    assert found.index[0] == "log(y) ~ x"
    assert abs(found["difference"].iloc[1] - clean["difference"].iloc[1]) < clean["se"].iloc[1]


@pytest.mark.slow
def test_a_group_effect_helps_for_rows_and_not_for_new_groups():
    data = DATA.assign(y=_X + 0.3 * _NOISE + 2 * _Z[DATA["g"]])
    candidates = models("y ~ x + (1 | g)", "y ~ x", data=data)
    rows, groups = (rabc.cross_validate(candidates, group=group).iloc[1] for group in (None, "g"))
    assert rows.name == "y ~ x" and rows["difference"] < -4 * rows["se"]
    assert groups["difference"] > rows["difference"] / 4


def test_every_group_is_held_out_whole_and_once():
    masks = np.array(masks_of(models("y ~ x", "y ~ z"), "g"))
    assert (masks.sum(0) == 1).all() and (masks.reshape(5, 12, 5).std(2) == 0).all()


def test_the_only_row_of_a_level_is_never_held_out():
    data = DATA.assign(f=["rare", *["a", "b"] * 29, "b"])
    assert np.sum(masks_of(models("y ~ x", "y ~ f", data=data)), 0).tolist() == [0, *[1] * 59]


def test_candidates_share_their_rows():
    found, (note,) = candidates_of(
        models("y ~ x", "y ~ z", data=DATA.assign(z=DATA["z"].where(DATA.index > 4)))
    )
    assert [each.design.rows.tolist() for each in found.values()] == [
        list(range(5, 60))
    ] * 2 and "55 rows" in note


@pytest.mark.parametrize(
    ("candidates", "options", "cause"),
    [
        (lambda: models("y ~ x"), {}, "two models or more"),
        (lambda: models("y ~ x") | {"b": rabc.location_scale(_X)}, {}, "from_formula"),
        (lambda: models("y ~ x", "z ~ x"), {}, "different responses"),
        (
            lambda: models("y ~ x") | models("y ~ z", data=DATA.assign(y=DATA["y"] + 1)),
            {},
            "different responses",
        ),
        (lambda: models("y ~ x", "I(y - z) ~ x"), {}, "no transform of one column"),
        (lambda: models("z ~ x", "abs(z) ~ x"), {}, "slope of one sign"),
        (
            lambda: models("g ~ x") | models("g ~ z", family="poisson"),
            {},
            "a density and the other a probability",
        ),
        (lambda: models("scale(y) ~ x", "scale(y) ~ z"), {}, "changes with the rows"),
        (lambda: models("y ~ x", "y ~ factor(g)"), {"group": "g"}, "as a random effect"),
        (lambda: models("y ~ x", "y ~ z"), {"group": "h"}, "no column 'h'"),
        (lambda: models("y ~ x", "y ~ z"), {"group": [1, 2]}, "each of the 60 rows"),
        (lambda: models("y ~ x", "y ~ z"), {"folds": 1}, "folds"),
    ],
)
def test_what_cannot_be_compared_is_refused(candidates, options, cause):
    with pytest.raises(rabc.InputError, match=cause):
        rabc.cross_validate(candidates(), **options)
