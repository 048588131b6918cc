import jax
import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power

from robabc_jax.core import linalg


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def positive_definite(size, lanes=3):
    a = np.random.default_rng(size).normal(size=(lanes, size, size))
    return a @ a.mT + size * np.eye(size)


@pytest.mark.parametrize("size", [1, 3, 5])
def test_cholesky_and_triangular_solves_match_lapack(size):
    a, b = positive_definite(size), np.arange(3.0 * size).reshape(3, size, 1)

    @jax.jit
    def solve(a, b):
        factor = linalg.cholesky(a)
        return factor, linalg.solve_lower(factor, linalg.solve_lower(factor, b), transposed=True)

    factor, solved = solve(np.moveaxis(a, 0, -1)[None], np.moveaxis(b, 0, -1)[None])
    np.testing.assert_allclose(np.moveaxis(factor[0], -1, 0), np.linalg.cholesky(a), atol=1e-12)
    np.testing.assert_allclose(np.moveaxis(solved[0], -1, 0), np.linalg.solve(a, b), atol=1e-12)


@pytest.mark.parametrize("size", [4, 30])
def test_solve_with_determinant_matches_lapack(size):
    a, b = -positive_definite(size) + np.tri(size), np.ones((size, 3))
    solved, log_determinant = jax.jit(linalg.solve_with_determinant)(np.moveaxis(a, 0, -1), b)
    np.testing.assert_allclose(solved.T, np.linalg.solve(a, b.T[..., None])[..., 0], atol=1e-12)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(a)[1])


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_flat_outer_has_the_entries_of_the_outer_product_by_rows(size):
    v = np.random.default_rng(size).normal(size=(2, size, 5))
    np.testing.assert_allclose(linalg.flat_outer(v), np.einsum("bic,bjc->bijc", v, v).reshape(2, -1, 5))


def test_inverse_root_is_differentiable_at_repeated_eigenvalues():
    a, direction = 2 * np.eye(4) + np.ones((4, 4)), positive_definite(4)[0]
    value, slope = jax.jit(lambda a, d: jax.jvp(linalg.inverse_root, (a,), (d,)))(a, direction)
    up, down = (fractional_matrix_power(a + step * direction, -0.5).real for step in (1e-6, -1e-6))
    np.testing.assert_allclose(value, fractional_matrix_power(a, -0.5).real, atol=1e-12)
    np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-7)


def test_positive_part_drops_negative_eigenvalues_and_nothing_else():
    project = jax.jit(linalg.positive_part)
    np.testing.assert_allclose(project(np.array([[1.0, 2], [2, 1]])), np.full((2, 2), 1.5))
    np.testing.assert_array_equal(project(positive_definite(2)[0]), positive_definite(2)[0])
