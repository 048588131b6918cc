"""Unchanged NumPyro models against NumPyro's own NUTS, on synthetic data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import robabc_jax as rabc
from robabc_jax.core.psi import huber, huber_second_moment
from robabc_jax.core.summary import summary_at
from tests import numpyro_models as models
from tests.numpyro_models import CASES, assert_close_to, nuts, run, scalars
from tests.support import assert_same_posterior, compilations

ESS = 1000


def robust(function, x, y, **options):
    return rabc.sample(rabc.from_numpyro(rabc.RobustABC(function, **options), x, y=y), ess=ESS)


def misses(draws, truth):
    values = scalars({name: np.array(value)[None, None] for name, value in truth.items()})
    return [not 0.025 < np.mean(draws[name] < value) < 0.975 for name, value in values.items()]


@pytest.mark.slow_cases("emax", "gamma", "poisson")
@pytest.mark.parametrize("name", CASES)
def test_clean_data_give_nearly_the_posterior_of_nuts(name):
    case = CASES[name]
    x, y = case.data()
    posterior = rabc.sample(rabc.from_numpyro(case.function, x, y=y), ess=ESS)
    assert posterior.method == ("adjusted" if name == "poisson" else "exact")
    assert not posterior.warnings
    assert_close_to(scalars(posterior.draws), run(nuts(case.function), x, y=y))


@pytest.mark.slow_cases("emax", "gamma", "poisson")
@pytest.mark.parametrize("name", CASES)
def test_with_gross_outliers_intervals_cover_the_truth_where_those_of_nuts_do_not(name):
    case, missed = CASES[name], []
    for seed in range(2 if name == "poisson" else 8):
        x, y = case.data(seed, outliers=True)
        posterior = robust(case.function, x, y)
        assert {"1"} <= set(posterior.estimate.guarded_rows) <= {"1", "2", "3", "4", "5"}
        missed.append(misses(scalars(posterior.draws), case.truth))
        if seed == 0:
            theirs = np.array(misses(run(nuts(case.function), x, y=y), case.truth))
            assert (theirs & ~np.array(missed[0])).any()
    assert np.sum(missed) <= stats.binom.ppf(0.999, np.size(missed), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("guard", [True, False])
def test_the_size_of_an_outlier_does_not_matter(guard):
    x, y = CASES["emax"].data()
    found = []
    for size in (1e5, 1e12, 1e300):
        y[:5] = size
        found.append(rabc.estimate(rabc.from_numpyro(rabc.RobustABC(models.emax, guard=guard), x, y=y)))
    for other in found[1:]:
        assert np.abs((other.theta - found[0].theta) / found[0].se).max() < 1e-3
    assert found[0].row_weights[:5].max() < 1e-6


def test_without_clipping_the_estimate_is_maximum_likelihood_and_the_posterior_is_that_of_nuts():
    x, y = CASES["linear"].data()
    posterior = robust(models.linear, x, y, clip=np.inf, guard=False)
    slope, intercept = np.polyfit(x, y, 1)
    expected = [intercept, slope, np.std(y - intercept - slope * x)]
    np.testing.assert_allclose(posterior.estimate.theta[:3], expected, rtol=1e-5)
    assert_same_posterior(scalars(posterior.draws), run(nuts(models.linear), x, y=y))


def test_the_determinant_uses_the_derivative_of_the_corrected_equations():
    x, y = CASES["linear"].data()
    problem = rabc.from_numpyro(models.linear, x, y=y).problem
    noise = np.random.default_rng(0).normal(size=(len(y), 1))

    @jax.jit
    def value_and_slope(anchor):
        summary, positions = summary_at(problem, anchor), problem.start[:, None] + 0.1
        return summary.value(positions, noise)[:, 0], summary.anchor_slope(positions, noise)[..., 0]

    with jax.enable_x64(True):
        up, down = (
            [np.asarray(value_and_slope(problem.start + s * e)[0]) for e in np.eye(3)] for s in (1e-6, -1e-6)
        )
        slope = np.asarray(value_and_slope(problem.start)[1])
    np.testing.assert_allclose(slope, (np.array(up) - np.array(down)).T / 2e-6, rtol=1e-5, atol=1e-4)


def test_new_data_of_the_same_shape_compile_nothing():
    robust(models.linear, *CASES["linear"].data(1))
    with compilations() as compiled:
        robust(models.linear, *CASES["linear"].data(2, outliers=True), clip=2.0)
    assert not compiled


def test_deterministic_sites_are_in_the_draws():
    x, y = CASES["linear"].data()
    draws = robust(models.linear, x, y).draws
    np.testing.assert_allclose(draws["at_one"], draws["beta"].sum(-1))
    np.testing.assert_allclose(draws["mean"], draws["beta"] @ [np.ones_like(x), x], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("function", [models.centred, models.non_centred])
def test_a_hierarchy_is_exact(function):
    # The group means are sufficient, so without clipping the two posteriors are one.
    group, y = models.grouped_data()
    posterior = robust(function, group, y, clip=np.inf, guard=False)
    assert posterior.method == "exact" and not posterior.warnings
    reference = run(nuts(models.centred), group, y=y)
    assert_same_posterior(reference, scalars(posterior.draws))


@pytest.mark.slow
def test_compare_sets_the_classical_posterior_of_a_hierarchy_beside_the_robust_one():
    group, y = models.grouped_data()
    y[0] += 40
    comparison = rabc.compare(rabc.from_numpyro(models.centred, group, y=y), ess=ESS)
    assert comparison.robust.method == "screened" and "counts in full" in str(comparison.robust)
    assert_same_posterior(scalars(comparison.classical.draws), run(nuts(models.centred), group, y=y))
    level = comparison.robust.draws["level"][..., 0]
    assert abs(np.median(level) - y[group == 0][1:].mean()) < 0.5 * level.std()
    assert comparison.robust.estimate.row_weights[0] == 0


def proposal_2(theta, y, data):
    residual = (y - theta["mean"]) / theta["sigma"]
    clipped = huber(residual, 1.345)
    return jnp.stack([clipped, clipped * data["x"], huber(residual, 2.07) ** 2], 1)


def proposal_2_correction(theta, data):
    return jnp.array([0, 0, len(data["x"]) * huber_second_moment(2.07)])


def test_the_user_s_estimating_function_takes_the_place_of_the_score():
    x, y = CASES["linear"].data(outliers=True)
    posterior = robust(models.linear, x, y, estimating_function=proposal_2, correction=proposal_2_correction)

    def equations(theta):
        z = (y - theta[0] - theta[1] * x) / theta[2]
        scale = np.sum(z.clip(-2.07, 2.07) ** 2) - len(y) * huber_second_moment(2.07)
        return [z.clip(-1.345, 1.345).sum(), z.clip(-1.345, 1.345) @ x, scale]

    expected = optimize.fsolve(equations, [1, 2, 0.5])
    np.testing.assert_allclose(posterior.estimate.theta[:3], expected, rtol=1e-6)
    assert posterior.method == "exact"
    slope = posterior.draws["beta"][..., 1]
    assert abs(np.median(slope) - expected[1]) < 0.2 * slope.std()


def test_a_model_built_on_new_rows_predicts_them():
    x, y = CASES["linear"].data()
    posterior = robust(models.linear, x, y)
    # As if fitted to 7 rows: the size of a deterministic site need not be that of the model's.
    smaller = dataclasses.replace(
        posterior, draws=posterior.draws | {"mean": posterior.draws["mean"][..., :7]}
    )
    predicted, beta = smaller.predict(), posterior.draws["beta"].mean((0, 1))
    assert np.abs(predicted["mean"] - beta[0] - beta[1] * x).max() < 4.5 * 0.55 / np.sqrt(1000)


@pytest.mark.parametrize("clip", [1.0, 2.5])
def test_outliers_are_judged_by_the_model_s_tails_whatever_the_clip(clip):
    x, _ = CASES["linear"].data()
    noise = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(len(x)) + 0.5) / len(x)))
    # Of 100 normal rows, one lies beyond 3.3 in a tenth of all samples.
    noise[np.argsort(noise)[-2:]] = 2.9, 4.2
    model = rabc.from_numpyro(rabc.RobustABC(models.linear, clip=clip, guard=False), x, y=1 + 2 * x + noise)
    assert np.flatnonzero(rabc.estimate(model).weights()["outlier"]).tolist() == [np.argmax(noise)]
