import jax
import numpy as np

from robabc_jax.core import covariances

TERMS = (4, 2, 1)


def test_polar_coordinates_invert_and_have_the_volume_that_autodiff_finds():
    polar = np.random.default_rng(0).normal(size=(14, 5))
    with jax.enable_x64(True):

        @jax.jit
        def found(polar):
            rows = covariances.from_polar(polar, TERMS)
            one = jax.jacfwd(lambda own: covariances.from_polar(own[:, None], TERMS)[:, 0])
            volumes = covariances.log_polar_volume(polar, TERMS)
            return rows, covariances.to_polar(rows, TERMS), jax.vmap(one, 1)(polar), volumes

        rows, back, jacobians, volumes = map(np.asarray, found(polar))
    np.testing.assert_allclose(back, polar, atol=1e-9)
    np.testing.assert_allclose(rows[12] / np.sqrt(rows[10] * rows[11]), np.tanh(polar[12]))
    assert np.ptp(np.linalg.slogdet(jacobians)[1] - volumes) < 1e-9
