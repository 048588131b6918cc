"""The block arithmetic against dense n × n matrices, on designs with no symmetry to hide behind."""

import jax
import numpy as np
import pytest

import robabc_jax as rabc
from robabc_jax.base.trees import on_host
from robabc_jax.core.summary import AutodiffSummary
from robabc_jax.formula.designs import build_design
from robabc_jax.models.linear.likelihood import LinearMarginal
from robabc_jax.models.linear.summary import LinearSummary
from tests.oracles import covariance_slopes, dense_equations
from tests.support import ragged

STRUCTURES = [
    "y ~ x + offset(o) + (x | a)",
    "y ~ f + (0 + f | a)",
    "y ~ x + (1 | a/b/c)",
    "y ~ x + (x || s) + (1 | t) + (1 | f)",
]


def somewhere(model):
    """A position inside the support with no zeros."""
    start, rng = model.problem.start, np.random.default_rng(0)
    return start + 0.3 * (np.array(model.labels.kinds) == "variance") + 0.03 * rng.normal(size=start.size)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("formula", STRUCTURES)
def test_equations_simulator_and_likelihood_match_dense_matrices(formula):
    weights = np.linspace(0.5, 1, 150)
    model, design = (
        rabc.from_formula(formula, ragged(), guard=False, leverage=weights).unpadded(),
        build_design(formula, ragged()),
    )
    problem, position = model.problem, somewhere(model)
    parameters = problem.parameters

    @jax.jit
    def engine(problem, position):
        theta, noise = problem.parameters.theta(position), np.zeros(problem.noise_shape)
        return (
            problem.psi(theta, problem.y) - problem.correction(theta),
            jax.jacfwd(lambda noise: problem.simulate(theta, noise))(noise),
            problem.functions.log_likelihood(theta, problem.y, problem.data),
        )

    equations, root, log_likelihood = on_host(engine(problem, position))
    theta, size, unit = parameters.report(position), design.fixed.shape[1], parameters.matrix[-1, -1]
    covariance = np.tensordot(theta[size:], covariance_slopes(design), 1)
    residuals = design.response - design.offset - design.fixed @ theta[:size]
    dense = np.linalg.slogdet(covariance / unit)[1] + residuals @ np.linalg.solve(covariance, residuals)
    np.testing.assert_allclose(
        parameters.equations @ equations, dense_equations(design, theta, leverage=weights), rtol=1e-6
    )
    np.testing.assert_allclose(unit * root @ root.T, covariance, atol=1e-8)
    assert log_likelihood == pytest.approx(-dense / 2)


@pytest.mark.slow_cases("y ~ x + (1 | a/b) + (1 | t)")
@pytest.mark.parametrize("formula", [STRUCTURES[0], "y ~ x + (1 | a/b) + (1 | t)"])
def test_structured_jacobians_match_plain_autodiff(formula):
    model = rabc.from_formula(formula, ragged(), leverage=np.linspace(0.5, 1, 150))
    anchor, rng = somewhere(model), np.random.default_rng(1)
    positions = anchor[:, None] + 0.02 * rng.normal(size=(anchor.size, 2))
    normals = rng.normal(size=(*model.problem.noise_shape, 2))

    @jax.jit
    def both(problem, anchor, positions, normals):
        slope = jax.jacfwd(lambda t: problem.correction(problem.parameters.theta(t)))(anchor)
        return [
            (
                summary.value(positions, noise),
                *summary.value_and_slope(positions, noise),
                summary.anchor_slope(positions, noise),
            )
            for summary in (LinearSummary.at(problem, anchor), AutodiffSummary(problem, anchor, slope))
            for noise in [summary.prepare(normals)]
        ]

    for fast, plain in zip(*both(model.problem, anchor, positions, normals), strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-8)


def test_the_prior_of_a_covariance_matrix_is_its_variances_priors_times_lkj():
    import numpyro.distributions as dist

    model = rabc.from_formula(
        "y ~ 1 + (x + o | a)", ragged(), prior_variance="HalfCauchy(7)", prior_correlation=2.5
    )
    parameters = model.problem.parameters
    free = 0.3 * np.random.default_rng(0).normal(size=(parameters.size, 2)) * (np.arange(8) > 0)[:, None]

    @jax.jit
    def engine(free):
        positions, log_jacobian = parameters.from_free(free)
        slopes = jax.vmap(jax.jacfwd(lambda z: parameters.from_free(z[:, None])[0][:, 0]), 1)(free)
        return positions, log_jacobian, slopes, parameters.log_prior(positions), parameters.to_free(positions)

    positions, log_jacobian, slopes, log_prior, back = on_host(engine(free))
    expected = []
    for theta in parameters.report(positions.T):
        sds, correlation = np.sqrt(theta[1:4]), np.eye(3)
        for value, (i, j) in zip(theta[4:7], [(0, 1), (0, 2), (1, 2)], strict=True):
            correlation[i, j] = correlation[j, i] = value / sds[i] / sds[j]
        variances = float(dist.HalfCauchy(7.0).log_prob(theta[[1, 2, 3, 7]]).sum())
        expected.append(variances + 1.5 * np.linalg.slogdet(correlation)[1] - 2 * np.log(sds).sum())
    assert np.diff(log_prior) == pytest.approx(np.diff(expected))
    assert np.diff(log_jacobian) == pytest.approx(np.diff(np.linalg.slogdet(slopes)[1]))
    np.testing.assert_allclose(back, free, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | one)", "'one' has only one level"),
        ("y ~ x + (1 | each)", "'each' has one row in each group"),
        ("y ~ x + (1 | a) + (1 | twin)", "form the same groups"),
        ("y ~ f + (1 | f)", "already give each level of 'f'"),
        ("y ~ x + (level | a)", "never varies within a group"),
        ("y ~ x + (0 + factor(level) | a)", "never varies|not identifiable"),
        ("y ~ x + (1 | a) + (0 + I(2 * level - 1) | a)", "not identifiable"),
        ("y ~ x + (0 + factor(s) | b)", "limit is 10"),
        ("y ~ x + missing", "missing"),
        ("one ~ x", "constant"),
        ("y ~ x + I(2 * x)", "(?i)collinear"),
        ("exact ~ x", "fits the response exactly"),
        ("infinite ~ x", "finite"),
    ],
)
def test_an_unusable_model_is_refused_by_name(formula, message):
    data = ragged()
    data = data.assign(
        one=1, each=range(150), twin=data["a"] + 7, level=data["a"] % 2, exact=3 * data["x"] + 1
    )
    with pytest.raises(rabc.InputError, match=message):
        rabc.from_formula(formula, data.assign(infinite=data["y"].where(data.index != 4, np.inf)))


def test_too_few_rows_are_refused():
    with pytest.raises(rabc.InputError, match=r"(?i)too few rows"):
        rabc.from_formula("y ~ x + o", ragged().head(3))


@pytest.mark.parametrize("formula", [*STRUCTURES, "y ~ x"])
def test_the_likelihood_in_lanes_matches_dense_matrices(formula):
    model, design = rabc.from_formula(formula, ragged()).unpadded(), build_design(formula, ragged())
    problem, parameters, position = model.problem, model.problem.parameters, somewhere(model)
    size, normals = parameters.fixed, np.random.default_rng(1).normal(size=(*problem.noise_shape, 2))
    other = position * np.where(np.arange(position.size) < size, 0, 1.7)

    @jax.jit
    def found(problem):
        marginal = LinearMarginal.at(problem, LinearSummary.at(problem, problem.start)).prepared()
        sample = marginal.of_sample(np.stack([position] * 2, 1), marginal.summary.prepare(normals))
        y = problem.simulate(parameters.theta(position), normals[:, 0])
        return *marginal.forms(np.stack([other, position], 1)[size:], sample), y

    log_determinants, forms, y = found(problem)
    covariance = np.tensordot(parameters.report(other)[size:], covariance_slopes(design), 1)
    covariance /= parameters.matrix[-1, -1]
    columns = np.column_stack([problem.data.fixed, y])
    np.testing.assert_allclose(log_determinants[0], np.linalg.slogdet(covariance)[1])
    np.testing.assert_allclose(forms[..., 0], columns.T @ np.linalg.solve(covariance, columns), atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_strongly_correlated_effects_far_above_the_noise_have_their_root(seed):
    rng, group = np.random.default_rng(seed), np.arange(180) // 10
    data = rabc.dataset("sleepstudy")
    first, second = rng.normal(size=(2, 18))[:, group]
    correlation, x = rng.choice([-0.99, -0.9, 0.9, 0.99]), data["Days"] / 3 - 1.5
    slopes = correlation * first + np.sqrt(1 - correlation**2) * second
    data["Reaction"] = first + slopes * x + rng.normal(size=180) * 10 ** rng.uniform(-2.5, -1)
    formula = "Reaction ~ Days + (Days | Subject)"
    found = rabc.estimate(rabc.from_formula(formula, data, guard=False))
    left = dense_equations(build_design(formula, data), found.theta)
    assert np.abs(left / np.sqrt(np.diag(found.variability))).max() < 1e-4
