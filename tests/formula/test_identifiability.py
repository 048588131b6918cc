import numpy as np
import pytest

from robabc_jax.api.formulas import from_formula
from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("n ~ x", "'n' is constant"),
        ("y ~ n", "n is constant"),
        ("y ~ factor(n)", "only one level"),
        ("y ~ factor(x) + z", "Too few rows: 24 usable rows for 25"),
        ("y ~ factor(x) + (1 | g)", "Too few rows: 24 usable rows for 24"),
        ("y ~ factor(g) + site", r"collinear: site\[T.south\]"),
        ("y ~ x + poly(x, 2)", "collinear"),
        ("y ~ x + I(0 * x)", "zero in every row"),
        ("y ~ (1 | n)", "'n' has only one level"),
        ("y ~ (1 | g:a:b)", "one row in each group"),
        ("y ~ (x | g:a)", "24 random effects for 24 rows"),
        ("y ~ (1 | g) + (x | g)", "duplicate Intercept"),
        ("y ~ (1 | g:b) + (1 | b:g)", "same groups"),
        ("y ~ (1 | g/site)", "same groups"),
        ("y ~ (1 | g) + (0 + b | g)", "random effects of 'g' are collinear"),
        ("y ~ (site | g)", "never varies within"),
        ("y ~ factor(g) + (1 | g)", "fixed or as a random"),
        ("y ~ x:factor(g) + (0 + x | g)", "its own x"),
    ],
)
def test_an_unidentifiable_model_is_refused_by_name(frame, formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, frame)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e12, 0), (1.8, 32), (1, 1e9), (1e200, 0)])
def test_collinearity_does_not_depend_on_units(frame, unit, origin):
    frame["w"] = frame.x * unit + origin
    np.testing.assert_array_equal(build_design("y ~ z + w + (w | g)", frame).fixed[:, 2], frame.w)
    with pytest.raises(InputError, match=r"w is a linear combination of (Intercept, )?x\."):
        build_design("y ~ z + x + w", frame)


def test_an_extreme_or_barely_varying_response_is_kept(frame):
    for y in (frame.y + 1e6, frame.y.where(frame.index > 0, 1e9)):
        assert build_design("y ~ x + (1 | g)", frame.assign(y=y)).response.tolist() == y.tolist()


def test_a_refusal_mentions_the_rows_that_were_dropped():
    with pytest.raises(InputError, match=r"Too few rows.*Dropped 2 of 4"):
        from_formula("y ~ x", {"y": [1, 2, 3, 4], "x": [1, None, None, 2]})


def test_only_a_residual_variance_needs_more_rows_than_coefficients():
    data = {"arm": ["c", "t"], "events": [310, 455], "n": [20_000, 24_000]}
    assert from_formula("events / n ~ arm", data, family="binomial").labels.n_obs == 2
    assert from_formula("events ~ arm + offset(log(n))", data, family="poisson").labels.n_obs == 2
    for estimator in ("huber", "mm"):
        with pytest.raises(InputError, match="Too few rows: 2 usable rows for 2"):
            from_formula("events ~ arm", data, estimator=estimator)


def test_size_is_refused_from_the_plan_and_groups_take_no_columns():
    rows = np.arange(260_000)
    data = {"y": rows % 7, "id": rows // 100, "k": rows % 199}
    with pytest.raises(InputError, match=r"2,600 columns; the limit is 200.*\(1 \| id\)"):
        build_design("y ~ factor(id)", data)
    with pytest.raises(InputError, match="260,000 rows × 199 columns"):
        build_design("y ~ factor(k)", data)
    assert build_design("y ~ (1 | id)", data).random[0].columns.shape == (260_000, 1)
