"""A model of the gallery, with its data and the ways to simulate and to spoil them."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

import robabc_jax as rabc

Data = dict[str, Any]


def table(name: str) -> pd.DataFrame:
    path = Path(__file__).parent / "data" / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else rabc.dataset(name)


def scaled(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return (values - np.nanmean(values, 0)) / np.nanstd(values, 0)


def codes(values: Any) -> np.ndarray:
    return np.unique(np.asarray(values), return_inverse=True)[1]


def shifted(data: Data) -> np.ndarray:
    return data["y"] + 20 * data["y"].std()


def multiplied(data: Data) -> np.ndarray:
    return 50 * (data["y"] + round(data["y"].mean()))


def opposite(data: Data) -> np.ndarray:
    """The far end of a bounded range."""
    most = data.get("trials", data["y"].max())
    return np.where(2 * data["y"] < most, most, 0)


class Case(NamedTuple):
    """The response is the argument ``y``, and its site has that name too."""

    model: Callable[..., None]
    source: str
    data: Callable[[], Data]
    gross: Callable[[Data], np.ndarray] = shifted
    local: tuple[str, ...] = ()  # latent sites below the top level
    draw: Callable[[Data, Data, np.random.Generator], Data] | None = None  # where the site cannot be sampled

    def simulated(self, data: Data, values: Data, seed: int) -> Data:
        """At these values of the latent sites."""
        if self.draw is not None:
            return data | self.draw(data, values, np.random.default_rng(seed))

        @jax.jit
        def again(y: Any) -> Any:
            given = handlers.substitute(handlers.seed(self.model, 0), values)
            fresh = handlers.trace(given).get_trace(**data | {"y": y})["y"]["fn"].sample(jax.random.key(seed))
            return y.at[len(y) - len(fresh) :].set(fresh.astype(y.dtype))

        # With fixed noise, each pass settles at least one more row of a series.
        y, before = data["y"], None
        while not np.array_equal(y, before):
            y, before = np.asarray(again(y)), y
        return data | {"y": y.astype(data["y"].dtype)}

    def spoiled(self, data: Data, seed: int) -> Data:
        """5 % of the rows, rounded up, are gross errors."""
        y = data["y"].copy()
        rows = np.random.default_rng(seed).choice(len(y), math.ceil(len(y) / 20), replace=False)
        y[rows] = self.gross(data)[rows]
        return data | {"y": y}
