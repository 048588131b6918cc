import arviz as az
import numpy as np
import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.results.diagnostics import BINNED_DRAWS, bulk_ess, diagnose, r_hat


def autoregressive(rng, shape, phi):
    x = rng.normal(size=shape)
    for step in range(1, shape[1]):
        x[:, step] = phi * x[:, step - 1] + np.sqrt(1 - phi**2) * x[:, step]
    return x


def sticky(rng, shape, acceptance):
    moved = rng.random(shape) < acceptance
    last_move = np.maximum.accumulate(moved * np.arange(shape[1]), axis=1)
    return np.take_along_axis(rng.normal(size=shape), last_move, axis=1)


def stuck_at_the_smallest(x):
    x[0, :40] = x.min() / 2
    return x


CHAINS = {
    "independent": lambda rng: rng.normal(size=(4, 500)),
    "odd length": lambda rng: autoregressive(rng, (3, 301), 0.9),
    "antithetic": lambda rng: autoregressive(rng, (4, 400), -0.6),
    "rejected moves": lambda rng: sticky(rng, (8, 600), 0.05),
    "a thousand chains": lambda rng: sticky(rng, (1000, 40), 0.7),
    "one chain elsewhere": lambda rng: rng.normal(size=(4, 200)) + np.array([[0], [0], [0], [3]]),
    "one chain wider": lambda rng: rng.normal(size=(4, 200)) * np.array([[1], [1], [1], [5]]),
    "heavy tails": lambda rng: rng.standard_cauchy((4, 300)),
    "alike but for the last bits": lambda rng: -1e12 + autoregressive(rng, (4, 300), 0.5),
    "stuck against a bound": lambda rng: stuck_at_the_smallest(rng.chisquare(1, (8, 500))),
    "counts": lambda rng: rng.poisson(2, (4, 300)),
}


@pytest.mark.parametrize("case", CHAINS)
def test_diagnostics_match_arviz(case, rng):
    x = CHAINS[case](rng)
    np.testing.assert_allclose(diagnose(x), (float(az.ess(x)), float(az.rhat(x))), rtol=1e-8)


@pytest.mark.parametrize("case", CHAINS)
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_diagnostics_of_many_draws_are_within_a_thousandth_of_arviz(case, unit, rng):
    x = CHAINS[case](rng)
    x = np.concatenate([x, *(CHAINS[case](rng) for _ in range(BINNED_DRAWS // x.size + 1))], 1)
    np.testing.assert_allclose(diagnose(unit * x), (float(az.ess(x)), float(az.rhat(x))), rtol=1e-3)


def test_ess_matches_the_autoregressive_closed_form(rng):
    ess = bulk_ess(autoregressive(rng, (8, 1000, 50), 0.5))
    assert abs(ess.mean() - 8000 / 3) < 4 * ess.std() / np.sqrt(50) + 0.01 * 8000 / 3


def test_trailing_axes_are_diagnosed_separately_across_blocks(rng):
    x = autoregressive(rng, (4, 1000, 5, 9), 0.5).astype(np.float32)
    x[:, :, 3, 1] = 7
    ess, rhat = diagnose(x)
    np.testing.assert_array_equal(ess, bulk_ess(x))
    np.testing.assert_array_equal(rhat, r_hat(x))
    for index in np.ndindex(5, 9):
        np.testing.assert_allclose((ess[index], rhat[index]), diagnose(x[:, :, *index]))


@pytest.mark.parametrize(
    "x",
    [
        np.ones((4, 100)),
        np.arange(4.0)[:, None] * np.ones(100),
        np.arange(12.0).reshape(4, 3),
        np.array([[1, 2, 3, np.nan, 5, 6, 7]]),
    ],
    ids=["constant", "each chain stuck", "too short", "not finite"],
)
def test_draws_that_cannot_be_judged_get_the_worst_values(x):
    assert diagnose(x) == (0, np.inf)


@pytest.mark.parametrize("draws", [4, 6, 8])
def test_many_short_sticky_chains_do_not_claim_more_draws_than_they_hold(draws, rng):
    # Each half chain is worth about one draw. The plain truncated sum would give over 14,000.
    assert bulk_ess(sticky(rng, (1000, draws), 0.02)) < 2200


def test_two_valued_draws_have_a_finite_r_hat():
    assert r_hat(np.tile([0, 1, 1, 0], (4, 25))) == pytest.approx(1, abs=0.02)


def test_draws_without_a_chain_axis_are_refused():
    with pytest.raises(InputError, match="chain, draw"):
        diagnose(np.arange(10.0))
