"""Slow, plain computations with n × n matrices and grids, to check the engine against."""

import numpy as np
from scipy import integrate, stats

from robabc_jax.formula.designs import build_design


def covariance_slopes(design):
    """∂V/∂θⱼ as dense matrices, in the order of the reported variance parameters."""
    slopes = []
    for term in design.random:
        same, z = term.index[:, None] == term.index, term.columns.T
        slopes += [same * np.outer(column, column) for column in z]
        slopes += [
            same * (np.outer(z[i], z[j]) + np.outer(z[j], z[i]))
            for i in range(len(z))
            for j in range(i + 1, len(z))
        ]
    return np.array([*slopes, np.eye(len(design.response))])


def dense_equations(design, theta, c1=1.345, c2=2.07, leverage=1.0):
    """Equations (9) and (10) of the paper, as they are printed."""
    x, slopes = design.fixed, covariance_slopes(design)
    values, vectors = np.linalg.eigh(np.tensordot(theta[x.shape[1] :], slopes, 1))
    root = vectors / np.sqrt(values) @ vectors.T
    r = root @ (design.response - design.offset - x @ theta[: x.shape[1]])
    inverse = root @ root
    projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    k = integrate.quad(lambda z: min(z * z, c2 * c2) * stats.norm.pdf(z), -12, 12, points=[-c2, c2])[0]
    s = root @ np.clip(r, -c2, c2)
    scales = [s @ slope @ s - k * np.sum(projection * slope) for slope in slopes]
    return np.concatenate([(x.T * leverage) @ root @ np.clip(r, -c1, c1), scales])


def grid_quantile(grid, masses, level):
    return np.interp(level, np.cumsum(masses) - masses / 2, grid)


class RandomInterceptPosterior:
    """The ordinary posterior under normal and half-Cauchy priors: β in closed form, variances on a grid."""

    def __init__(self, formula, data, means, sds, cauchy_scale):
        design = build_design(formula, data)
        values, vectors = np.linalg.eigh(covariance_slopes(design)[0])
        x, y = vectors.T @ design.fixed, vectors.T @ (design.response - design.fixed @ means)
        self.grids = np.geomspace(1e-5, 1e4, 500), np.geomspace(0.1, 200, 250)
        between, within = np.meshgrid(*self.grids, indexing="ij")
        precisions = 1 / (between[..., None] * values + within[..., None])
        information = np.einsum("abn,ni,nj->abij", precisions, x, x, optimize=True) + np.diag(1 / sds**2)
        score = precisions * y @ x
        covariance = np.linalg.inv(information)
        shifts = np.einsum("abij,abj->abi", covariance, score)
        log_mass = (
            np.log(precisions).sum(-1) - np.linalg.slogdet(information)[1] - precisions @ y**2
        ) / 2 + (shifts * score).sum(-1) / 2
        for variance in (between, within):
            log_mass += stats.halfcauchy.logpdf(variance, scale=cauchy_scale) + np.log(variance)
        self.mass = np.exp(log_mass - log_mass.max())
        self.mass /= self.mass.sum()
        self.means, self.sds = means + shifts, np.sqrt(np.einsum("abii->abi", covariance))

    def quantile(self, parameter, level):
        size = self.means.shape[-1]
        if parameter >= size:
            return grid_quantile(self.grids[parameter - size], self.mass.sum(1 - (parameter - size)), level)
        from scipy.optimize import brentq

        kept = self.mass > 1e-12
        mean, sd, mass = self.means[kept, parameter], self.sds[kept, parameter], self.mass[kept]
        return brentq(lambda b: mass @ stats.norm.cdf(b, mean, sd) - level, -1e4, 1e4)
