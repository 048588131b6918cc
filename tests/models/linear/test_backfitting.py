"""Designs that link too many effects for V^(-1/2), made small enough to set beside dense matrices."""

import jax
import numpy as np
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax import route
from robabc_jax.core.summary import AutodiffSummary
from robabc_jax.fitting.preparing import serving
from robabc_jax.formula.designs import build_design
from robabc_jax.models.designs.padding import UNPADDED
from robabc_jax.models.effects import iterative, structure
from robabc_jax.models.effects.henderson import Henderson, Sparsity
from robabc_jax.models.linear.crossed.backfitting import BackfitData, BackfitSummary
from robabc_jax.samplers.methods import Request
from tests.oracles import covariance_slopes
from tests.support import CLASSICAL, assert_same_posterior

SCHOOLS = "y ~ x + (1 | pupil) + (1 | teacher) + (1 | school)"
SLOPES = "y ~ x + (1 | pupil) + (x | teacher) + (1 | school)"
PRIORS = {"prior_fixed": "Normal(0, 10)", "prior_variance": "HalfCauchy(1)"}


def schools(rows=600):
    """Synthetic. Teachers stay in their school, and a tenth of the rows are of a pupil at another."""
    rng = np.random.default_rng(0)
    pupil, x = rng.integers(rows // 3, size=rows), rng.normal(size=rows)
    school = np.where(rng.random(rows) < 0.1, rng.integers(12, size=rows), pupil % 12)
    teacher = school + 12 * rng.integers(4, size=rows)
    effects = rng.normal(size=(4, rows))
    y = effects[0, pupil] + 0.6 * effects[1, teacher] + 0.5 * effects[2, school] + 0.7 * effects[3]
    return pd.DataFrame({"y": y + x, "x": x, "pupil": pupil, "teacher": teacher, "school": school})


def backfitted(formula, data, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(structure, "_MOST_BLOCK_WORK", 0)
        model = rabc.from_formula(formula, data, **options)
    assert isinstance(model.problem.data, BackfitData)
    return model


@pytest.mark.parametrize("sds", [(1.4, 0.8, 0.3, 0.6), (10, 5, 1, 3), (0.2, 0.2, 0.1, 0.1)])
def test_conjugate_gradients_solve_hendersons_equations_and_nearly_give_the_shares(sds, monkeypatch):
    monkeypatch.setattr(iterative, "_TOLERANCE", 1e-12)
    design = build_design(SLOPES, schools())
    effects = structure.gather_effects(design.random)
    factors, weights, found = [own.factor(UNPADDED) for own in effects], np.linspace(0.3, 1, 600), []
    for sparse in (False, True):
        sparsity = Sparsity(effects, structure.layout_of(factors, UNPADDED, sparse), 600)
        system = Henderson(sparsity, sparsity.columns * sds, design.fixed, weights)
        (coefficients, modes), shares = system.solve(design.response), system.shares()
        slots = np.concatenate([each.ravel() for each in sparsity.slots])
        found.append((np.append(coefficients, modes[slots]), np.append(shares.rows, shares.effects[slots])))
    np.testing.assert_allclose(found[1][0], found[0][0], atol=1e-7)
    # Shares scale the scores from which σ² is estimated. So their sum may be off by its standard error.
    freedom = found[0][1][:600].sum()
    assert found[1][1][:600].sum() == pytest.approx(freedom, rel=(2 / freedom) ** 0.5)
    assert np.abs(found[1][1] - found[0][1]).mean() < 0.1  # This moves a clipping point by about 5 %.


@pytest.mark.slow
def test_the_simulator_and_the_jacobian_match_dense_matrices_and_plain_autodiff():
    data = schools(150)
    model, design = backfitted(SLOPES, data, guard=False), build_design(SLOPES, data)
    problem, rng = model.problem, np.random.default_rng(1)
    position = problem.start + 0.3 * (np.array(model.labels.kinds) == "variance")
    positions = position[:, None] + 0.02 * rng.normal(size=(position.size, 2))

    @jax.jit
    def engine(problem, normals):
        theta = problem.parameters.theta(position)
        root = jax.jacfwd(lambda noise: problem.simulate(theta, noise))(normals[:, 0])
        summaries = BackfitSummary.at(problem, position), AutodiffSummary(problem, position, None)
        return root, [own.value_and_slope(positions, own.prepare(normals)) for own in summaries]

    with jax.enable_x64(True):
        root, (fast, plain) = jax.device_get(engine(problem, rng.normal(size=(*problem.noise_shape, 2))))
    covariance = np.tensordot(problem.parameters.report(position)[2:], covariance_slopes(design), 1)
    np.testing.assert_allclose(
        problem.parameters.matrix[-1, -1] * root[:150] @ root[:150].T, covariance, atol=1e-8
    )
    for ours, theirs in zip(fast, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-8, 1e-8)


@pytest.fixture(scope="module")
def unclipped():
    """By backfitting, and by V^(-1/2)."""
    options = CLASSICAL | PRIORS
    return backfitted(SCHOOLS, schools(), **options), rabc.from_formula(SCHOOLS, schools(), **options)


@pytest.mark.slow
def test_unclipped_it_is_nearly_reml(unclipped):
    ours, reml = map(rabc.estimate, unclipped)
    # Its mean comes from 400 samples, and both standard errors from at least as many.
    assert np.abs((ours.theta - reml.theta) / reml.se).max() < 4 / 400**0.5 + 0.1
    np.testing.assert_allclose(ours.se, reml.se, rtol=4 * (2 / 800) ** 0.5)


@pytest.mark.slow
def test_unclipped_its_posterior_is_the_classical_one_by_nuts_on_the_effects(unclipped):
    exact, classical = (
        rabc.sample(unclipped[0], method=method, ess=400) for method in ("exact", "classical")
    )
    assert not exact.warnings and not classical.warnings
    assert_same_posterior(exact.draws, classical.draws)


@pytest.mark.slow
def test_its_classical_posterior_is_that_of_the_marginal_likelihood():
    data, options = schools(150), PRIORS | {"sigma": "~ x"}
    models = backfitted(SCHOOLS, data, **options), rabc.from_formula(SCHOOLS, data, **options)
    assert_same_posterior(*(rabc.sample(each, method="classical", ess=400).draws for each in models))


def without_a_day_effect():
    data = schools().assign(day=np.arange(600) % 40, rare=np.arange(600) < 3)
    return data.assign(y=data["y"] - 0.3 * (data.groupby("day")["y"].transform("mean") - data["y"].mean()))


@pytest.mark.slow
def test_a_variance_of_zero_gives_the_ordinary_posterior_by_guided_draws():
    formula, options = "y ~ x + (1 | pupil) + (1 | teacher) + (1 | day)", CLASSICAL | PRIORS
    model = backfitted(formula, without_a_day_effect(), **options)
    robust, nuts = (rabc.sample(model, method=each, ess=300) for each in ("auto", "classical"))
    assert robust.estimate.on_boundary and robust.method == "adjusted"
    assert robust.warnings == robust.estimate.warnings
    assert_same_posterior(robust.draws, nuts.draws)


@pytest.mark.slow
def test_a_slope_that_does_not_vary_has_nearly_the_posterior_of_nuts():
    model = backfitted(SLOPES, schools(), **CLASSICAL | PRIORS)
    robust, nuts = (rabc.sample(model, method=each, ess=300) for each in ("auto", "classical"))
    assert robust.estimate.on_boundary and robust.iterations < 100 * 300
    assert_same_posterior(robust.draws, nuts.draws)


@pytest.mark.slow
def test_a_small_cell_has_the_posterior_that_the_papers_equations_give_it():
    """Its coefficient rests on three rows. The centres differ, as two estimates do."""
    formula, options = "y ~ x + rare + (1 | pupil) + (1 | teacher)", PRIORS | {"guard": False}
    data = without_a_day_effect()
    models = backfitted(formula, data, **options), rabc.from_formula(formula, data, **options)
    draws = [rabc.sample(each, ess=1000).draws["rare[T.True]"] for each in models]
    assert_same_posterior(*({"rare": each - np.median(each)} for each in draws))


@pytest.mark.slow
def test_the_papers_equations_stay_where_they_are_asked_for_and_for_stored_chains(monkeypatch):
    monkeypatch.setattr(route, "_WORTH_BACKFITTING", 50)
    default, paper = (rabc.from_formula(SCHOOLS, schools(150), guard=each) for each in (True, False))
    models = default, serving(default, Request(ess=50_000)), serving(default, Request(), {}), paper
    assert [isinstance(each.problem.data, BackfitData) for each in models] == [True, True, False, False]


def test_gross_errors_hardly_move_the_estimate_and_are_named():
    data = schools()
    clean = rabc.estimate(backfitted(SCHOOLS, data))
    data.loc[[5, 50, 500], "y"] += [1e4, -300, 40]
    spoiled = rabc.estimate(backfitted(SCHOOLS, data))
    # Several teachers lie beyond the clipping point, so their variance follows the anchor a little.
    limits = [1 if name == "var(Intercept|teacher)" else 0.5 for name in clean.names]
    assert (np.abs(spoiled.theta - clean.theta) / clean.se < limits).all()
    assert {"5", "50", "500"} <= set(spoiled.guarded_rows)


@pytest.mark.slow_cases("1700000-(1 | b) + (1 | c)")
@pytest.mark.parametrize(
    ("rows", "terms"), [(1_700_000, "(1 | b) + (1 | c)"), (60_000, "(poly(x, 6) | b) + (poly(x, 5) | c)")]
)
def test_a_design_beyond_the_limits_is_refused(rows, terms):
    rng = np.random.default_rng(0)
    data = {name: rng.integers(3000, size=rows) for name in "abc"} | dict(
        zip("xy", rng.normal(size=(2, rows)), strict=True)
    )
    with pytest.raises(rabc.InputError, match="12 effects in a row, and 5,000,000 for rows × effects"):
        rabc.from_formula(f"y ~ 1 + (1 | a) + {terms}", data)
