"""What a model is called in the user's words. Compiled code sees none of it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Labels:
    """The names of the parameters, the terms and the rows.

    Only the first three fields take part in equality, so that models of one shape stack under ``vmap``.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[str, ...]
    n_obs: int = field(compare=False)
    formula: str | None = field(compare=False, default=None)
    terms: dict[str, tuple[str, ...]] = field(compare=False, default_factory=dict)
    rows: Any = field(compare=False, default=None)
    row_word: str = field(compare=False, default="row")  # "line" where ``rows`` are the lines of a file
    # JSON values from which a formula's columns can be made for new rows, without the model.
    recipe: dict[str, Any] | None = field(compare=False, default=None)

    def components(self) -> list[tuple[str, str]]:
        """The name and kind of each scalar, such as ``beta[0]``."""
        return [
            (f"{name}[{','.join(map(str, index))}]" if shape else name, kind)
            for name, shape, kind in zip(self.names, self.shapes, self.kinds, strict=True)
            for index in np.ndindex(shape)
        ]

    def by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Flat values ``(..., k)`` as one array for each parameter."""
        pieces = np.split(values, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], axis=-1)
        sites = zip(self.names, self.shapes, pieces, strict=True)
        return {name: piece.reshape(values.shape[:-1] + shape) for name, shape, piece in sites}
