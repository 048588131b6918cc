import jax
import numpy as np
import pytest
from scipy import integrate, stats

from robabc_jax import psi
from robabc_jax.models.high_breakdown.losses import LOSSES

Z = np.linspace(-9, 9, 36_001)


def expectation(values):
    return integrate.trapezoid(values * stats.norm.pdf(Z), Z)


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_the_default_constants_give_their_efficiency_and_breakdown_point(loss):
    values = loss.psi(Z, loss.efficient)
    assert expectation(values * Z) ** 2 / expectation(values**2) == pytest.approx(0.95, abs=2e-4)
    assert expectation(loss.rho(Z, loss.resistant)) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_rho_is_the_scaled_integral_of_psi(loss):
    z = Z[Z >= 0]
    integral = integrate.cumulative_trapezoid(loss.psi(z, 1.2), z, initial=0)
    np.testing.assert_allclose(loss.rho(z, 1.2), integral / integral[-1], atol=1e-6)


@pytest.mark.parametrize("function", [psi.bisquare, psi.bisquare_rho, psi.hampel, psi.hampel_rho])
def test_jax_agrees_with_numpy_and_gross_values_have_no_slope(function):
    z = np.array([-np.inf, -1e30, -2, 0, 0.5, 4, 1e30])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function), (0, None)))(z, 1.5)
    np.testing.assert_allclose(values, function(z, 1.5), atol=1e-6)
    assert not np.asarray(slopes)[[0, 1, -1]].any()


def test_huber_does_not_clip_a_nan_into_a_number():
    np.testing.assert_array_equal(psi.huber(np.array([np.nan, -9.0, 1.0]), 2.0), [np.nan, -2.0, 1.0])
