"""Random effects for NUTS, measured from a normal approximation of their posterior given θ.

So it meets no funnel, whether the data say much or little about them.
"""

from jax import Array

from robabc_jax.core import linalg


def centred_effects(root: Array, informed: Array, scores: Array, normals: Array) -> tuple[Array, Array]:
    """The effects ``(levels, k, 1)`` for such ``normals``, and their log prior with the map's Jacobian.

    ``root`` is that of G and ``informed`` is the data's information times it, both ``(levels, k, k, 1)``.
    ``scores``, ``(levels, k)``, are that information times the data's own estimates.
    """
    turned = linalg.transpose(root)
    curvature = linalg.multiply(turned, informed)
    lower = linalg.cholesky(linalg.identity(curvature) + curvature)
    pull = linalg.solve_lower(lower, linalg.apply(turned, scores[..., None])[:, :, None])
    spherical = linalg.solve_lower(lower, pull + normals[:, :, None], transposed=True)
    return linalg.apply(root, spherical[:, :, 0]), -(
        (spherical**2).sum() + linalg.log_determinant(lower)[0]
    ) / 2
