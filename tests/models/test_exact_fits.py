"""Floors, exact fits and responses that are constant within groups. The data are synthetic."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import robabc_jax as rabc

CASES = Path(__file__).parents[1] / "cases"
FLOOR = pd.read_csv(CASES / "floor.csv").assign(g=np.arange(300) % 20, h=np.arange(300) % 7)
EFFECT = np.random.default_rng(0).normal(size=20)[FLOOR.g]
LATENT = 0.5 * FLOOR.x + np.random.default_rng(1).permutation(special.ndtri((np.arange(300) + 0.5) / 300))


def censored(values, share):
    return np.maximum(values - np.quantile(values, share), 0)


@pytest.mark.parametrize(("sign", "end"), [(1, "floor of 1"), (-1, "ceiling of -1")])
def test_a_floor_or_a_ceiling_is_fitted_with_a_warning(sign, end):
    found = rabc.estimate(rabc.from_formula("y ~ x + arm", FLOOR.assign(y=sign * FLOOR.y)))
    # MASS 7.3-58: rlm(scale.est = "proposal 2", k2 = 2.07, acc = 1e-12)
    np.testing.assert_allclose(sign * found.theta[:3], [1.1933160540, 0.2309320533, 0.2084376124], rtol=1e-6)
    assert found.theta[3] == pytest.approx(0.4883442837**2)
    (warning,) = found.warnings
    assert f"197 of the 300 values of the response (66 %) tie at a {end}." in warning


def test_a_floor_without_clipping_is_least_squares():
    found = rabc.estimate(rabc.from_formula("y ~ x + arm", FLOOR, c1=np.inf, c2=np.inf))
    np.testing.assert_allclose(found.theta[:3], [1.2883682107, 0.3235868617, 0.2374459077], rtol=1e-6)


def test_above_a_floor_the_guard_sets_aside_a_gross_error_and_nothing_else():
    y = censored(LATENT + 0.5 * EFFECT, 0.7) + 1 + 500 * (FLOOR.index == 7)
    set_aside = rabc.from_formula("y ~ x + (1 | g)", FLOOR.assign(y=y)).reporter.set_aside
    assert (set_aside.rows, set_aside.groups) == (("7",), ())


def test_a_scale_of_zero_is_refused_with_a_remedy_that_works():
    y = censored(LATENT, 0.9)
    with pytest.raises(
        rabc.InputError, match=r"all rows but 30 .* lie on y = 0, so Huber's scale is 0.*c2=inf"
    ):
        rabc.from_formula("y ~ x + arm", FLOOR.assign(y=y))
    assert rabc.estimate(rabc.from_formula("y ~ x + arm", FLOOR.assign(y=y), c2=np.inf)).theta[-1] > 0
    with pytest.raises(rabc.InputError, match=r"270 of the 300 values are 0.*c2=inf"):
        rabc.location_scale(y)
    with pytest.raises(rabc.InputError, match=r'197 of the 300 rows lie on y = 1,.*use estimator "huber"\.$'):
        rabc.from_formula("y ~ x + arm", FLOOR, estimator="mm")


@pytest.mark.parametrize("estimator", ["huber", "mm", "s"])
def test_every_estimator_gives_the_exact_line(estimator):
    with pytest.raises(rabc.InputError, match=r"all rows but one \(line 15\) lie on y = 3 \+ 2 x,.*c2=inf"):
        rabc.from_formula("y ~ x", CASES / "exact_line.csv", estimator=estimator)
    with pytest.raises(rabc.InputError, match=r"exactly: all rows lie on y = 0.1 - 0.3 x,"):
        rabc.from_formula("y ~ x", FLOOR.head(20).eval("y = 0.1 - 0.3 * x"), estimator=estimator)


@pytest.mark.parametrize(
    ("formula", "y", "words"),
    [
        ("y ~ x + (1 | g)", 3 + 2 * FLOOR.x, r"all rows lie on y = 3 \+ 2 x"),
        ("y ~ x + (1 | h) + (1 | g)", EFFECT, "'y' is constant within 'g'"),
        ("y ~ x + (1 | g)", EFFECT + 2 * FLOOR.x, r"with \(Intercept \| g\) reproduce all rows"),
        ("y ~ x + (x | g)", EFFECT + EFFECT**2 * FLOOR.x, r"with \(Intercept \+ x \| g\) reproduce all rows"),
        ("y ~ (1 | g) + (1 | h)", EFFECT + np.sin(FLOOR.h), r"and \(Intercept \| h\) reproduce all rows"),
    ],
)
def test_an_exact_mixed_model_says_what_fits_it(formula, y, words):
    with pytest.raises(rabc.InputError, match=words):
        rabc.from_formula(formula, FLOOR.assign(y=y))


def test_a_response_constant_within_nested_groups_names_the_inner_one():
    with pytest.raises(rabc.InputError, match=r"'y' is constant within 'terr' \(in 'area'\)"):
        rabc.from_formula("y ~ x + (1 | area/terr)", CASES / "constant_within.csv")


def test_a_mixed_model_exact_but_for_one_row_names_that_row_when_it_finds_no_root():
    model = rabc.from_formula("y ~ x + (1 | g)", FLOOR.assign(y=EFFECT + 50 * (FLOOR.index == 7)))
    assert "reproduce all rows but one (row 7)" in model.reporter.advice


def test_tiny_noise_is_not_an_exact_fit():
    model = rabc.from_formula(
        "y ~ x + arm", FLOOR.assign(y=3 + 2 * FLOOR.x + 1e-8 * EFFECT), c1=np.inf, c2=np.inf
    )
    assert rabc.estimate(model).theta[-1] == pytest.approx(1e-16 * EFFECT.var(), rel=0.05, abs=0)
