"""Finding the columns of a matrix that earlier columns reproduce."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.tables.phrases import count, first_few

# A column is collinear if earlier ones leave less than this of its spread (R's lm uses the same figure) ...
_OF_SPREAD = 1e-7
# ... or no more than the rounding error of the sum that reproduces it.
_OF_SIZE = 1e-13
_BLOCK_ROWS = 8192


@dataclass(frozen=True)
class Dependence:
    """``matrix[:, column]`` is ``matrix @ weights``, to within ``tolerance`` in every row."""

    column: int
    weights: np.ndarray
    tolerance: float
    others: tuple[int, ...]  # the columns whose weights are more than rounding error

    def broken_in(self, matrix: np.ndarray) -> np.ndarray:
        """Which rows of another matrix do not share it."""
        rounding = 10 * _OF_SIZE * (np.abs(matrix) @ np.abs(self.weights))
        return np.abs(matrix[:, self.column] - matrix @ self.weights) > self.tolerance + rounding

    def described(self, names: Sequence[str]) -> str:
        others = [names[other] for other in self.others]
        if others in ([], ["Intercept"]):
            return f"{names[self.column]} is {'constant' if others else 'zero in every row'}"
        return f"{names[self.column]} is a linear combination of {first_few(others, 8)}"

    def refusal(self, names: Sequence[str], what: str) -> str:
        if not self.others:
            return f"{what} cannot be estimated: {self.described(names)}. Drop the term."
        return f"{what} are collinear: {self.described(names)}. Drop one of these terms."


def scaled_triangle(matrix: np.ndarray) -> tuple[Any, np.ndarray]:
    """R of the QR factorisation of ``matrix / units``, made in blocks so that no copy of it is needed."""
    units = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    units[units == 0] = 1
    triangle: Any = np.zeros((len(units), len(units)))
    for start in range(0, len(matrix), _BLOCK_ROWS):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[start : start + _BLOCK_ROWS] / units]), mode="r")
    return triangle, units


def dependences(matrix: np.ndarray) -> Iterator[Dependence]:
    """From left to right, each in terms of the independent columns before it: the ones that R keeps."""
    triangle, units = scaled_triangle(matrix)
    sizes = np.linalg.norm(triangle, axis=0)
    kept: list[int] = []
    for column, unit in enumerate(units):
        j = len(kept)
        spread = np.std(matrix[:, column] / unit) * np.sqrt(len(matrix))
        solution = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        shares = np.abs(solution) * sizes[kept]
        noise = max(_OF_SPREAD * spread, _OF_SIZE * shares.sum())
        if abs(triangle[j, j]) > noise:
            kept.append(column)
            continue
        weights = np.zeros(len(units))
        weights[kept] = solution * unit / units[kept]
        others = tuple(other for other, share in zip(kept, shares, strict=True) if share > 10 * noise)
        residual = max(abs(triangle[j, j]), _OF_SIZE * shares.sum(), 1e-3 * _OF_SPREAD * spread)
        yield Dependence(column, weights, 10 * residual * unit, others)
        triangle = np.linalg.qr(np.delete(triangle, j, axis=1), mode="r")


def too_few_rows(rows: int, width: int) -> str:
    return (
        f"Too few rows: {count(rows, 'usable row')} for {count(width, 'coefficient')}. "
        "A model needs a row for each, and a Gaussian one needs one more for its residual variance."
    )
