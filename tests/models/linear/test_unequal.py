"""Unequal residual variances and known weights, against R, dense matrices and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import robabc_jax as rabc
from robabc_jax.core.psi import huber_second_moment
from robabc_jax.core.summary import AutodiffSummary
from robabc_jax.formula.designs import build_design
from robabc_jax.models.linear.likelihood import LinearMarginal
from robabc_jax.models.linear.summary import LinearSummary
from tests.oracles import covariance_slopes
from tests.support import ANSWERS, CLASSICAL, LEVELS, assert_quantile, case_file, ragged

OPTIONS = {"sigma": "~ factor(c) + o", "inverse_variance": "1 + b"}
UNEQUAL = "y ~ arm + (1 | id)"


@pytest.mark.slow_cases("~ Treatment", "~ Days", "1 / (Days + 2)")
@pytest.mark.parametrize("case", ANSWERS["estimates"], ids=lambda case: str(*case["options"].values()))
def test_without_clipping_the_estimate_is_that_of_nlme_and_lme4(case):
    model = rabc.from_formula(case["formula"], case_file(case["data"]), **case["options"], **CLASSICAL)
    found = rabc.estimate(model)
    np.testing.assert_array_less(
        np.abs(found.theta - case["values"]), 1e-4 * np.maximum(np.abs(found.theta), found.se)
    )


def dense(design, theta):
    """V, each ∂V/∂θⱼ, and the residual variances."""
    sigma, effects = design.sigma, covariance_slopes(design)[:-1]
    rows, levels = sigma.variances(theta[None])[0], theta[-len(sigma.levels) :]
    own = [*sigma.columns.T, *((sigma.index == j) / level for j, level in enumerate(levels))]
    covariance = np.diag(rows) + np.tensordot(theta[design.fixed.shape[1] :][: len(effects)], effects, 1)
    return covariance, [*effects, *(np.diag(rows * each) for each in own)], rows


@pytest.mark.slow_cases("y ~ x + (x || s) + (1 | t) + (1 | f)")
@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ x + (x | a)", "y ~ x + (1 | a/b)", "y ~ x + (x || s) + (1 | t) + (1 | f)"]
)
def test_equations_simulator_and_likelihoods_match_dense_matrices(formula):
    model, design = (
        rabc.from_formula(formula, ragged(), guard=False, **OPTIONS).unpadded(),
        build_design(formula, ragged(), **OPTIONS),
    )
    problem, rng, size = model.problem, np.random.default_rng(0), design.fixed.shape[1]
    position = (
        problem.start
        + 0.3 * (np.array(model.labels.kinds) == "variance")
        + 0.03 * rng.normal(size=problem.start.size)
    )
    position[-3:] *= [1.4, 0.6, 1.5]

    @jax.jit
    def engine(problem, position):
        theta, noise = problem.parameters.theta(position), np.zeros(problem.noise_shape)
        summary = LinearSummary(problem.data, *[None] * 7)
        marginal = LinearMarginal(summary, *[None] * 6)
        return (
            problem.psi(theta, problem.y) - problem.correction(theta),
            jax.jacfwd(lambda noise: problem.simulate(theta, noise))(noise),
            problem.functions.log_likelihood(theta, problem.y, problem.data),
            *marginal.forms(np.ones(2) * position[size:, None], np.ones(2) * problem.y[:, None]),
        )

    with jax.enable_x64(True):
        equations, root, log_likelihood, log_determinant, forms = map(np.asarray, engine(problem, position))
    theta, x = problem.parameters.report(position), design.fixed
    covariance, slopes, rows = dense(design, theta)
    whitener = linalg.inv(linalg.sqrtm(covariance / np.sqrt(np.outer(rows, rows))).real) / np.sqrt(rows)
    r, inverse = whitener @ (design.response - x @ theta[:size]), linalg.inv(covariance)
    projection, s = (
        inverse - inverse @ x @ linalg.solve(x.T @ inverse @ x, x.T @ inverse),
        r.clip(-2.07, 2.07) @ whitener,
    )
    scales = [s @ slope @ s - huber_second_moment(2.07) * np.sum(projection * slope) for slope in slopes]
    expected = np.concatenate([r.clip(-1.345, 1.345) @ whitener @ x, scales])
    np.testing.assert_allclose(
        problem.parameters.report_jacobians(position)[1] @ equations, expected, rtol=1e-6
    )

    units = np.sqrt(problem.data.residuals.at(position) / rows)
    covariance *= np.outer(units, units)
    columns, logs = np.column_stack([problem.data.fixed, problem.y]), np.linalg.slogdet(covariance)[1]
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-8)
    assert (log_likelihood, log_determinant[0]) == pytest.approx((-(logs + r @ r) / 2, logs))
    np.testing.assert_allclose(forms[..., 1], columns.T @ linalg.solve(covariance, columns), atol=1e-7)


def test_structured_jacobians_match_plain_autodiff():
    problem, rng = rabc.from_formula("y ~ x + (1 | a)", ragged(), **OPTIONS).problem, np.random.default_rng(1)
    positions = problem.start[:, None] + 0.05 * rng.normal(size=(problem.start.size, 2))
    normals = rng.normal(size=(*problem.noise_shape, 2))

    @jax.jit
    def both(problem):
        anchor = problem.start * 1.1
        slope = jax.jacfwd(lambda t: problem.correction(problem.parameters.theta(t)))(anchor)
        return [
            (*summary.value_and_slope(positions, noise), summary.anchor_slope(positions, noise))
            for summary in (LinearSummary.at(problem, anchor), AutodiffSummary(problem, anchor, slope))
            for noise in [summary.prepare(normals)]
        ]

    with jax.enable_x64(True):
        for fast, plain in zip(*both(problem), strict=True):
            np.testing.assert_allclose(fast, plain, atol=1e-8)


@pytest.mark.slow_cases("classical")
@pytest.mark.parametrize("method", ["exact", "classical"])
def test_two_samples_have_the_posterior_of_behrens_and_fisher(method):
    rng, arm = np.random.default_rng(0), np.repeat(["a", "b"], [7, 12])
    data = pd.DataFrame({"arm": arm, "y": rng.normal(size=19) * np.where(arm == "a", 5, 1)})
    priors = {"prior_fixed": "Normal(0, 1e4)", "prior_variance": "InverseGamma(1, 2)"}
    posterior = rabc.fit("y ~ 0 + arm", data, sigma="~ arm", method=method, **priors, **CLASSICAL)
    for level, y in data.groupby("arm")["y"]:
        shape, scale = 1 + (len(y) - 1) / 2, 2 + y.var() * (len(y) - 1) / 2
        laws = {
            f"arm[{level}]": stats.t(2 * shape, y.mean(), np.sqrt(scale / shape / len(y))),
            f"var(residual|arm={level})": stats.invgamma(shape, scale=scale),
        }
        for name, law in laws.items():
            for share in LEVELS.values():
                assert_quantile(posterior.draws[name], law.ppf(share), share, name=name)


@pytest.fixture(scope="module")
def comparison():
    return rabc.compare(rabc.from_formula(UNEQUAL, case_file("unequal_var"), sigma="~ arm"), ess=1000)


@pytest.mark.slow
def test_a_noisy_arm_has_its_own_variance_and_no_outliers(comparison):
    posterior = comparison.robust
    assert list(posterior.kinds.items())[-2:] == [
        (f"var(residual|arm={arm})", "variance") for arm in ("control", "treated")
    ]
    assert not (comparison.outliers_matter or posterior.estimate.guarded_rows)
    # One subject has a probability of 0.58, which the screen's chains find with an sd of 0.09.
    chances = posterior.estimate.weights("id")["probability"]
    assert (chances > 0.5).sum() <= 1 and chances.max() < 0.95
    # nlme's standard error is 0.92; with one variance it would be a third of that.
    assert 0.8 < posterior.summary().loc["arm[T.treated]", "sd"] < 1.3


@pytest.mark.slow
def test_each_prediction_has_the_spread_of_its_level(comparison):
    posterior = comparison.robust
    found = posterior.predict({"arm": ["control", "treated"]}, population=True, draws=4000)
    for arm, width in zip(("control", "treated"), found["upper"] - found["lower"], strict=True):
        assert width == pytest.approx(
            3.92 * posterior.draws[f"var(residual|arm={arm})"].mean() ** 0.5, rel=0.12
        )


def test_the_warning_of_an_unequal_spread_names_the_option():
    (warning,) = rabc.from_formula(UNEQUAL, case_file("unequal_var")).reporter.data_warnings
    assert 'sigma="~ arm"' in warning.text


def test_the_screen_judges_a_row_by_the_variance_of_its_own_level_and_weight():
    data = pd.read_csv(case_file("unequal_var")).assign(n=lambda d: np.where(d["arm"] == "control", 30, 1))
    data.loc[[3, 95], "y"] = [17.0, 17.0]  # 8 sds out in the control arm, and 1.5 in the other
    for options in ({"sigma": "~ arm"}, {"inverse_variance": "n"}):
        assert rabc.from_formula(UNEQUAL, data, **options).reporter.set_aside.rows == ("3",)


@pytest.mark.slow
def test_a_batch_pads_levels_and_slopes_without_changing_the_estimate():
    data = ragged().assign(z=lambda d: d["y"].where(d.index > 20))
    fits = rabc.batch("~ x + (1 | a)", data, responses=["y", "z"], ess=100, guard=False, **OPTIONS)
    alone = rabc.estimate(rabc.from_formula("z ~ x + (1 | a)", data, guard=False, **OPTIONS))
    np.testing.assert_allclose(fits["z"].estimate.theta, alone.theta, rtol=1e-6)
    assert set(fits.statuses.values()) == {"ok"}


def test_rows_of_zero_or_missing_weight_are_dropped_with_a_note():
    data = ragged().assign(w=[0, np.nan, *[2] * 148])
    design = build_design("y ~ x", data, inverse_variance="w")
    assert len(design.response) == 148
    assert "missing values (1 in 'w'): row 1" in design.notes[0] and "weight w is 0: row 0" in design.notes[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inverse_variance": "o"}, "must be positive; see rows"),
        ({"inverse_variance": "1 / b"}, "not finite"),
        ({"inverse_variance": "f"}, "used as numbers"),
        ({"inverse_variance": "0 * x"}, "is 0 in all"),
        ({"inverse_variance": "x^90"}, "cannot resolve"),
        ({"inverse_variance": np.ones(150)}, "text that names columns"),
        ({"sigma": "~ g"}, "no column 'g'"),
        ({"sigma": "y ~ f"}, "no left side"),
        ({"sigma": "~ (1 | a)"}, "no random terms"),
        ({"sigma": "~ y"}, "cannot depend on the response"),
        ({"sigma": "~ factor(b) + b"}, "collinear"),
        ({"sigma": "~ factor(x)"}, "the limit is 60"),
        ({"sigma": "~ I(x == top)"}, "it has one row"),
        ({"sigma": "~ f", "estimator": "mm"}, "sigma does not apply"),
    ],
)
def test_an_unusable_option_is_refused_by_name(options, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.from_formula("y ~ x", ragged().assign(top=lambda d: d["x"].max()), **options)
