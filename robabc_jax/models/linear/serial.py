"""A rough robust fit under correlated residuals, in which each row is judged given all the others. NumPy.

Whitening spreads a wrong value into its neighbours. So the fit sees the response with each suspect moved
towards what the other rows predict for it, as far as it is likely to be an outlier.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.henderson import Henderson, Sparsity
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.linear.rough import RoughFit, rough_fit
from robabc_jax.models.residuals.autoregressive import Autocorrelation
from robabc_jax.models.residuals.correlated import Correlation
from robabc_jax.models.residuals.unstructured import Visits
from robabc_jax.models.screen import mixture

_MOST_FITS, _FEWEST_FITS, _SETTLED = 30, 8, 0.02
_FIRST_CLIP = 3.0  # in the residual sds of a fit that ignores the correlation
# Rows in all the draws of the residuals from which the correlation is estimated, and the most such draws.
_DRAWN_ROWS, _MOST_DRAWS = 8000, 32
_PAIRED_ROWS, _FURTHEST_PAIR, _INDEPENDENT = 5000, 15, 1e-7


def correlation_for(design: Design, pad: Padding) -> Correlation:
    """Refuses a model in which it cannot be told from the other parameters."""
    series = design.series
    assert series is not None
    found = (Visits if series.visits else Autocorrelation)(series, pad)
    for term in design.random:
        level = np.zeros(series.index.max() + 1, int)
        level[series.index] = term.index
        if (level[series.index] != term.index).any():
            within = f"a level of {series.group!r}" if series.group else "the one series"
            raise InputError(
                f"The grouping {term.group!r} changes within {within}. With residual, each series must lie "
                f"within one level of every random term. Make {term.group} a fixed effect, or add it to the "
                "grouping of residual."
            )
    _check_identified(design, found)
    return found


def _check_identified(design: Design, correlation: Correlation) -> None:
    """Within the series, each parameter must change the covariances in a way of its own."""
    series = correlation.series
    order = np.lexsort([series.times, series.index])[:_PAIRED_ROWS]
    first, second = np.hstack(
        [[order[: len(order) - lag], order[lag:]] for lag in range(min(_FURTHEST_PAIR, len(order)))]
    )
    first, second = (each[series.index[first] == series.index[second]] for each in (first, second))
    typical, slopes = correlation.patterns(first, second)
    columns = [("the correlation", each) for each in slopes.T]
    scaled = np.zeros((len(series.index), 0)) if series.visits else np.ones((len(series.index), 1))
    if (sigma := design.sigma) is not None:
        scaled = np.column_stack([scaled, np.eye(len(sigma.levels))[sigma.index, 1:], sigma.columns])
    name = "sigma" if sigma is not None else "the residual variance"
    columns += [(name, typical * (each[first] + each[second])) for each in scaled.T]
    for term in (each for each in design.random if len(each.levels) == series.index.max() + 1):
        pairs = np.transpose(np.triu_indices(len(term.names)))
        for one, other in term.columns.T[pairs]:
            columns.append(
                (
                    f"the random effects of {term.group!r}",
                    one[first] * other[second] + other[first] * one[second],
                )
            )
    # Rare visits or levels may lie beyond the rows that were paired.
    names, used = zip(
        *((name, each / np.linalg.norm(each)) for name, each in columns if each.any()), strict=True
    )
    lengths = np.abs(np.diag(np.linalg.qr(np.pad(np.transpose(used), [(0, len(used)), (0, 0)]), mode="r")))
    if lengths.min() < _INDEPENDENT:
        name = names[int(np.argmax(lengths < _INDEPENDENT))]
        cause = (
            "already has a variance for each visit and a covariance for each pair"
            if series.visits
            else "has too few different gaps between its times"
        )
        raise InputError(
            f"The data cannot tell {name} from the option residual, which {cause}. Leave one of them out."
        )


class Serial(NamedTuple):
    """The scaled rows of a model."""

    correlation: Correlation
    y: np.ndarray
    fixed: np.ndarray
    effects: Sequence[Effects]
    sparsity: Sparsity
    leverage: np.ndarray | None
    step: float

    def whitened(self, state: Any) -> tuple[Any, np.ndarray, Sparsity]:
        """The matrix, and what it makes of both kinds of column."""
        matrix = self.correlation.matrix(state)
        return matrix, matrix @ self.fixed, self.sparsity.with_columns(matrix @ self.sparsity.columns)

    def normals(self, seed: int, *shape: int) -> np.ndarray:
        """For each row, whatever the order of the rows."""
        ranks = np.argsort(np.argsort(self.correlation.places))
        return np.random.default_rng(seed).standard_normal((len(ranks), *shape))[ranks]

    def first(self, independent: RoughFit) -> "Cleaned":
        limit = _FIRST_CLIP * independent.residual_variance**0.5
        residuals, nothing = (self.y - independent.fitted).clip(-limit, limit), np.zeros(len(self.y))
        state = self.correlation.fitted(residuals[:, None], None)
        return Cleaned(independent, state, independent.fitted + residuals, nothing, nothing, nothing, nothing)

    def settled(self, found: "Cleaned", allowed: np.ndarray | bool = True) -> "Cleaned":
        """Only the rows that are ``allowed`` may be outliers."""
        signs, state = np.sign(self.normals(0)), found.state
        for _ in range(self.sparsity.affordable(_MOST_FITS, _FEWEST_FITS)):
            matrix, fixed, sparsity = self.whitened(state)
            # A replaced row varies as much as any other.
            noise = signs * np.sqrt(found.chances) * found.sds
            fit = rough_fit(matrix @ (found.filled + noise), fixed, sparsity, self.leverage, self.step, None)
            roots = [_root(each) for each in fit.covariances]
            widths = [
                1 + np.isin(np.arange(len(own)), gross) * np.abs(own).max(1)
                for own, gross in zip(fit.effect_scores, fit.levels, strict=True)
            ]
            values = np.hstack(
                [
                    self.fixed[:, :0],
                    *(
                        own.columns @ root * width[own.index, None]
                        for own, root, width in zip(self.effects, roots, widths, strict=True)
                    ),
                ]
            )
            system = Henderson(
                sparsity, matrix @ values, fixed, np.full(len(fixed), 1 / fit.residual_variance)
            )
            before, found = found, self._judged(found._replace(fit=fit, state=state), matrix, system, allowed)
            state = self.correlation.fitted(
                self._residuals(found.filled + noise, matrix, system, values), state
            )
            change = np.abs(state / found.state - 1 if np.isscalar(state) else state - found.state).max()
            if max(change, np.abs(found.chances - before.chances).max()) < _SETTLED:
                break
        return found

    def _judged(
        self, found: "Cleaned", matrix: Any, system: Henderson, allowed: np.ndarray | bool
    ) -> "Cleaned":
        """Each colour in turn, so that a wrong row does not take its neighbours with it."""
        own = (matrix * matrix).sum(0)
        precisions = system.weights * (own - system.weights * system.fitted_variances(matrix.T))
        informative = precisions > 1e-6 * system.weights * own
        sds = np.where(informative, precisions, np.inf) ** -0.5
        filled, chances, colours = found.filled, found.chances, self.correlation.colours
        for colour in [*np.unique(colours), None]:
            white = matrix @ filled
            coefficients, effects = system.solve(white)
            left = white - matrix @ (self.fixed @ coefficients) - system.z.expand(effects)
            expected = filled - sds**2 * (matrix.T @ (system.weights * left))
            scores = np.where(informative, (self.y - expected) / np.where(informative, sds, 1), 0)
            if colour is not None:
                chances = np.where(
                    colours == colour, mixture.chances_among(scores, informative & allowed), chances
                )
                filled = np.where(colours == colour, expected + (1 - chances) * (self.y - expected), filled)
        return Cleaned(found.fit, found.state, filled, chances, scores, expected, sds)

    def _residuals(self, y: np.ndarray, matrix: Any, system: Henderson, values: np.ndarray) -> np.ndarray:
        """``(n, draws)`` from their posterior. Those of the fit itself would be too little correlated."""
        draws = int(np.clip(_DRAWN_ROWS // len(y), 1, _MOST_DRAWS))
        prior = np.random.default_rng(1).standard_normal((self.sparsity.size, draws))
        white = (
            (matrix @ y)[:, None]
            + self.normals(2, draws) / np.sqrt(system.weights)[:, None]
            - system.z.expand(prior)
        )
        coefficients = system.covariance @ (system.within.T @ (system.weights[:, None] * white))
        effects = prior + system.effects(white) - system.coupling @ coefficients
        return (
            y[:, None]
            - self.fixed @ coefficients
            - np.einsum("nk,nkd->nd", values, effects[self.sparsity.positions])
        )


class Cleaned(NamedTuple):
    fit: RoughFit  # of the whitened rows
    state: Any  # of the correlation
    filled: np.ndarray
    chances: np.ndarray  # of being an outlier
    # Of each row, given the others. The score and the sd are 0 where those predict nothing.
    scores: np.ndarray
    expected: np.ndarray
    sds: np.ndarray


def _root(covariance: np.ndarray) -> np.ndarray:
    sizes, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(sizes.clip(0))
