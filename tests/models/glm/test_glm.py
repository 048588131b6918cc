import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import robabc_jax as rabc
from robabc_jax.formula.builders import model_from_design
from robabc_jax.formula.designs import build_design
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.families.binomial import Binomial
from robabc_jax.models.families.poisson import Poisson
from tests.support import ESTIMATES, STANDARD_ERRORS, assert_quantile, data_of

EPILEPSY = ESTIMATES["epilepsy"]
ROWS = 59  # as in the epilepsy data
X = np.linspace(-1.5, 1.5, ROWS)
# (trials, mean), on both sides of the switch from summing to the expansion.
CASES = [(None, mean) for mean in (1e-3, 0.4, 9.99, 10, 14, 300, 9e4, 1e6)]
CASES += [(1, 0.3), (1, 0.999), (19, 9.4), (20, 10), (100, 10), (100, 97), (4_000_000, 1e6)]


def counts_and_law(trials, mean, size):
    if trials is None:
        return Poisson(None, rate=np.full(size, float(mean))), stats.poisson(mean)
    counts = Binomial(None, np.full(size, float(trials)), rate=np.full(size, mean / (trials - mean)))
    return counts, stats.binom(trials, mean / trials)


def poisson_data(seed=0):
    return {"x": X, "y": np.random.default_rng(seed).poisson(np.exp(1.5 + 0.6 * X))}


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-5), (False, 3e-5)])
def test_simulated_counts_have_scipys_distribution(x64, tolerance):
    simulate = jax.jit(
        lambda family, rate, trials, z: family(None, trials, rate=rate).simulate(z), static_argnums=0
    )
    for case in CASES:
        counts, law = counts_and_law(*case, 64)
        levels = np.round(np.linspace(law.ppf(1e-9), law.ppf(1 - 1e-9), 64))
        with jax.enable_x64(x64):
            # Just below the normal quantile of F(k) the count is k at most, and just above it is more.
            below, above = (
                np.asarray(
                    simulate(
                        type(counts),
                        counts.rate,
                        counts.trials,
                        special.ndtri(np.clip(law.cdf(levels) + gap, 1e-8, 1 - 1e-8)),
                    )
                )
                for gap in (-tolerance, tolerance)
            )
            extremes = np.asarray(simulate(type(counts), counts.rate, counts.trials, np.linspace(-6, 6, 64)))
        assert (below <= levels)[law.cdf(levels) > 2 * tolerance].all(), case
        assert (above > levels)[law.sf(levels) > 2 * tolerance].all(), case
        assert (np.diff(extremes) >= 0).all()
        assert extremes[0] >= 0 and extremes[-1] <= law.isf(1e-10) + 6, case


@pytest.mark.parametrize("c", [0.3, 1.345, 3.0, np.inf])
def test_moments_of_psi_equal_sums_over_the_support(c):
    for case in CASES:
        counts, law = counts_and_law(*case, 1)
        support = np.arange(law.ppf(1e-15), law.isf(1e-15) + 1)
        residuals = (support - law.mean()) / law.std()
        psi = residuals.clip(-c, c)
        expected = [law.pmf(support) @ values for values in (psi, psi**2, psi * residuals)]
        np.testing.assert_allclose(np.ravel(counts.psi_moments(c)), expected, atol=1e-6, err_msg=str(case))


def test_epilepsy_matches_the_reference():
    found = rabc.estimate(rabc.from_formula(EPILEPSY["formula"], data_of(EPILEPSY), family="poisson"))
    np.testing.assert_allclose(found.theta, list(EPILEPSY["robust"].values()), rtol=1e-6)
    np.testing.assert_allclose(found.se, list(EPILEPSY["se"].values()), rtol=1e-6)
    assert any("overdispersed" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("response", "coefficients", "errors"),
    [  # robustbase 0.95.0: glmrob(family = binomial, acc = 1e-12)
        (
            "Ysum / n",
            [-0.5202862241, 0.1982128458, -0.2098953174],
            [0.17358110792, 0.05626237967, 0.0704696378],
        ),
        ("many", [2.3180352346, -0.6928624065, -0.4557330665], [1.349456908, 0.4411758584, 0.5418819452]),
    ],
)
def test_binomial_fits_match_robustbase(response, coefficients, errors):
    data = data_of(EPILEPSY)
    data = data.assign(n=np.ceil(4 * data.Base4) + data.Ysum, many=data.Ysum > 15)
    found = rabc.estimate(
        rabc.from_formula(f"{response} ~ Age10 + Trt", data, family="binomial", guard=False)
    )
    np.testing.assert_allclose(found.theta, coefficients, rtol=1e-6)
    np.testing.assert_allclose(found.se, errors, rtol=1e-6)


def test_without_clipping_a_fit_with_an_offset_is_maximum_likelihood():
    exposure = np.linspace(5, 0.5, ROWS)
    y, columns = np.random.default_rng(1).poisson(exposure * np.exp(X)), np.column_stack([X**0, X])
    best = optimize.root(lambda b: (y - exposure * np.exp(columns @ b)) @ columns, [0, 1], tol=1e-12).x
    data = {"x": X, "y": y, "t": exposure}
    found = rabc.estimate(rabc.from_formula("y ~ x + offset(log(t))", data, family="poisson", c1=np.inf))
    np.testing.assert_allclose(found.theta, best, atol=1e-8)
    information = (columns.T * exposure * np.exp(columns @ best)) @ columns
    np.testing.assert_allclose(found.sandwich, np.linalg.inv(information), rtol=1e-6)


@pytest.mark.parametrize("level", [-1.5, 1.5, 13.0])
@pytest.mark.parametrize("guard", [False, True])
def test_gross_counts_are_named_and_their_size_does_not_matter(level, guard):
    y = np.random.default_rng(2).poisson(np.exp(level + 0.6 * X)).astype(float)
    fits = []
    for size in (1e8, 1e15):
        y[[10, 40]] = size
        fits.append(
            rabc.estimate(rabc.from_formula("y ~ x", {"x": X, "y": y}, family="poisson", guard=guard))
        )
    np.testing.assert_allclose(fits[0].theta, fits[1].theta, atol=0.01 * fits[0].se.min() if guard else 1e-7)
    assert (np.abs(fits[0].theta - [level, 0.6]) < STANDARD_ERRORS * fits[0].se).all()
    assert set(np.argsort(fits[0].row_weights)[:2]) == {10, 40}
    assert fits[0].guarded_rows == ("10", "40") * guard and len(fits[0].warnings) == guard


def test_leverage_weights_resist_a_wrong_covariate():
    data = poisson_data() | {"x": np.append(X[:-1], 40)}
    plain, *weighted = (
        rabc.estimate(rabc.from_formula("y ~ x", data, family="poisson", leverage=choice, guard=guard))
        for choice, guard in ((False, False), (True, False), (True, True))
    )
    assert plain.values["x"] < 0.2
    assert all(abs(each.values["x"] - 0.6) < 0.3 for each in weighted)


@pytest.mark.slow
def test_padded_rows_change_nothing():
    generator = np.random.default_rng(3)
    models = []
    for count in (50, 55):
        data = {"x": X[:count], "z": generator.normal(size=count), "y": generator.binomial(9, 0.8, count)}
        design = build_design("y / 9 ~ x + z", data, family="binomial")
        models.append(model_from_design(design, pad=Padding(lambda _: ROWS, int)))
    assert jax.tree.structure(models[0]) == jax.tree.structure(models[1])
    padded, plain = rabc.estimate(models[1]), rabc.estimate(model_from_design(design))
    np.testing.assert_allclose(padded.theta, plain.theta, atol=1e-9)
    np.testing.assert_allclose(padded.sandwich, plain.sandwich, rtol=1e-7)


def test_unclipped_posteriors_equal_the_likelihoods_under_an_informative_prior():
    # With c1 = inf the summary is sufficient, so both samplers aim at a posterior known by quadrature.
    data, prior = poisson_data(), {"Intercept": "Normal(1.4, 0.1)", "x": "Normal(0.5, 0.1)"}
    model = rabc.from_formula("y ~ x", data, family="poisson", c1=np.inf, prior_fixed=prior)
    both = rabc.compare(model, ess=500)
    assert both.robust.method == "adjusted"
    a, b = np.meshgrid(np.linspace(1, 2, 501), np.linspace(0.1, 1.1, 501), indexing="ij")
    log_density = a * data["y"].sum() + b * (data["y"] @ X) - np.exp(a) * np.exp(b[0, :, None] * X).sum(1)
    log_density -= ((a - 1.4) ** 2 + (b - 0.5) ** 2) / 0.02
    density = special.softmax(log_density)
    for name, grid, mass in (("Intercept", a[:, 0], density.sum(1)), ("x", b[0], density.sum(0))):
        for level in (0.025, 0.5, 0.975):
            for posterior in (both.robust, both.classical):
                assert_quantile(
                    posterior.draws[name], np.interp(level, mass.cumsum() - mass / 2, grid), level
                )
    predicted = both.robust.predict({"x": [0.0, 1.0]})
    means = [(density * np.exp(a + b * x)).sum() for x in (0, 1)]
    np.testing.assert_allclose(predicted["mean"], means, rtol=0.02)
    np.testing.assert_allclose(predicted["upper"], stats.poisson.ppf(0.975, means), atol=1.01)


GROUPS = np.arange(ROWS) % 4


@pytest.mark.parametrize(
    ("formula", "y", "options", "words"),
    [
        ("y ~ x", np.arange(ROWS) - 1, {}, "negative in 1 of 59"),
        ("y ~ x", np.arange(ROWS) / 2, {}, "fractional"),
        ("y ~ x", np.zeros(ROWS), {}, "constant"),
        ("y ~ x + (1 | g)", np.arange(ROWS), {"sigma": "~ g"}, "sigma does not apply"),
        ("y ~ 1 + (1 | x)", GROUPS % 2, {"family": "binomial"}, "one binary outcome in each group"),
        ("y ~ 1 + (1 | x)", GROUPS, {"family": "negative_binomial"}, "one row in each group"),
        ("y ~ x", GROUPS, {"c2": 2.0}, "c2 does not apply"),
        ("y ~ x", GROUPS, {"prior_variance": "HalfCauchy(1)"}, "prior_variance does not apply"),
        ("y ~ x", GROUPS, {"estimator": "mm"}, "does not combine"),
        ("y ~ x", GROUPS, {"family": "weibull"}, "gaussian, poisson, binomial"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, y, options, words):
    data = {"x": X, "y": y, "g": np.array(list("abcd"))[GROUPS]}
    with pytest.raises(rabc.InputError, match=words):
        rabc.from_formula(formula, data, **{"family": "poisson"} | options)


def test_a_prediction_without_trials_is_a_probability_and_says_so():
    model = rabc.from_formula("y / n ~ x", poisson_data() | {"n": 40}, family="binomial")
    posterior = rabc.Posterior({"Intercept": np.ones((1, 4)), "x": np.ones((1, 4))}, model=model)
    with pytest.warns(rabc.RobustABCWarning, match="do not give 'n', so each row is one trial"):
        assert posterior.predict({"x": [1]})["mean"].item() == pytest.approx(special.expit(2))
