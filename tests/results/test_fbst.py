import numpy as np
import pytest
from scipy import optimize, stats

from robabc_jax.base.errors import InputError
from robabc_jax.results.draws import Draws

SIZE = 20_000


def draws_of(x):
    return Draws({"x": x.reshape(4, -1, *x.shape[1:])})


def tolerance(evidence, size=SIZE):
    """Four binomial errors, doubled since the contour is estimated from the same draws."""
    return 8 * np.sqrt(evidence * (1 - evidence) / size) + 2 / size


@pytest.mark.parametrize("z", [0.3, 1.0, -1.96, 3.0])
@pytest.mark.parametrize(("location", "scale"), [(0, 1), (1e6, 1), (0, 1e-9)])
def test_a_normal_posterior_gives_the_chi_square_tail(z, location, scale, rng):
    expected = stats.chi2.sf(z**2, 1)
    found = draws_of(rng.normal(location, scale, SIZE)).fbst("x", location + z * scale)
    assert found == pytest.approx(expected, abs=tolerance(expected))


@pytest.mark.parametrize(
    ("law", "mode", "value"),
    [(stats.gamma(3), 2, 0.5), (stats.lognorm(1), np.exp(-1), 0.15), (stats.invgamma(2), 1 / 3, 0.15)],
)
def test_a_skewed_posterior_is_cut_at_equal_density_not_at_equal_tails(law, mode, value, rng):
    twin = optimize.brentq(lambda x: law.pdf(x) - law.pdf(value), mode, 100)
    expected = law.cdf(value) + law.sf(twin)
    draws = draws_of(law.rvs(SIZE, random_state=rng))
    assert draws.fbst("x", twin) == pytest.approx(expected, abs=tolerance(expected))
    # The short tail has fewer draws to give its density: they set the error there.
    error = 4 * expected / np.sqrt(SIZE * law.cdf(value))
    assert draws.fbst("x", value) == pytest.approx(expected, abs=error)
    assert abs(2 * law.cdf(value) - expected) > error


def test_a_mode_on_the_boundary_is_supported_and_a_value_beyond_it_is_not(rng):
    draws = draws_of(rng.exponential(size=SIZE))
    # The truth is 1. The height at the boundary comes from 600 draws, so it is known to 4 %.
    assert draws.fbst("x", 0) > 1 - 4 * 0.04
    assert draws.fbst("x", -0.1) == 0


@pytest.mark.parametrize(("law", "value"), [(stats.norm(6), 0), (stats.norm(-6), 0), (stats.gamma(20), 65)])
def test_a_value_far_outside_few_draws_gets_none_of_them(law, value, rng):
    # The truth is under 1e-8, so not one of all these draws should be less dense.
    found = [draws_of(law.rvs(600, random_state=rng)).fbst("x", value) for _ in range(50)]
    assert max(found) == 0


def test_a_value_between_two_modes_gets_little_evidence(rng):
    assert draws_of(rng.normal(size=SIZE) + rng.choice([-4, 4], SIZE)).fbst("x") < 0.05


def test_repeated_draws_from_rejected_moves_do_not_bias_the_evidence(rng):
    x = np.repeat(rng.normal(1.5, 1, SIZE), rng.geometric(0.1, SIZE))[:100_000]
    expected = stats.chi2.sf(1.5**2, 1)
    assert draws_of(x).fbst("x") == pytest.approx(expected, abs=tolerance(expected, 100_000 / 19))


@pytest.mark.parametrize("dimension", [2, 12, 24])
@pytest.mark.parametrize("expected", [0.02, 0.4])
@pytest.mark.parametrize("df", [None, 4], ids=["normal", "student"])
def test_a_joint_test_matches_the_elliptical_closed_form(dimension, expected, df, rng):
    z = rng.normal(size=(SIZE, dimension))
    if df is None:
        radius = np.sqrt(stats.chi2.isf(expected, dimension))
    else:
        z /= np.sqrt(rng.chisquare(df, (SIZE, 1)) / df)
        radius = np.sqrt(dimension * stats.f.isf(expected, dimension, df))
    mixing = rng.normal(size=(dimension, dimension)) * np.logspace(-3, 3, dimension)
    value = np.full(dimension, radius / np.sqrt(dimension)) @ mixing
    # The estimated covariance adds an error that grows with the dimension.
    error = tolerance(expected) * np.sqrt(1 + dimension / 8)
    assert draws_of(z @ mixing).fbst("x", value) == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("dimension", [3, 12])
@pytest.mark.parametrize("mixed", [False, True], ids=["skewed coefficients", "skewed combinations"])
def test_a_joint_test_follows_skew(dimension, mixed, rng):
    # For log x ~ N(0, S), the density is a decreasing function of |z + Lᵀ1|², with S = LLᵀ.
    root = 0.4 * np.linalg.cholesky(np.eye(dimension) if mixed else 0.7 * np.eye(dimension) + 0.3)
    offset = root.sum(axis=0)
    point = np.resize([-1.9, -1.4, -1.9], dimension)
    expected = stats.ncx2.sf(np.sum((point + offset) ** 2), dimension, offset @ offset)
    mixing = rng.normal(size=(dimension, dimension)) if mixed else np.eye(dimension)
    x, value = np.exp(rng.normal(size=(SIZE, dimension)) @ root.T) @ mixing, np.exp(root @ point) @ mixing
    # The power transform is an approximation: this is the accuracy that the manual states.
    assert draws_of(x).fbst("x", value) == pytest.approx(expected, abs=0.08)


def test_a_term_is_the_joint_test_of_its_coefficients(posterior):
    expected = stats.chi2.sf((0.6 / 0.5) ** 2 + 1, 2)
    found = posterior.fbst("Type", [3.4, 0])
    assert found == posterior.fbst(["Type[T.T2]", "Type[T.T3]"], [3.4, 0])
    assert found == pytest.approx(expected, abs=tolerance(expected, 4000))
    assert posterior.fbst("Type", 1e300) == posterior.fbst("Intercept", 1e300) == 0


def test_draws_that_cannot_give_a_density_are_refused(rng):
    x = rng.normal(size=400)
    with pytest.raises(InputError, match="linearly dependent"):
        draws_of(np.column_stack([x, 2 * x])).fbst("x")
    with pytest.raises(InputError, match="distinct"):
        draws_of(np.ones(400)).fbst("x")
    with pytest.raises(InputError, match="distinct"):
        draws_of(rng.normal(size=(40, 12))).fbst("x")
