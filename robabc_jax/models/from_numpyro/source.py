"""A NumPyro model as it was read, and what its two versions share: names, options and identity."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from robabc_jax.core.compiling import jitted
from robabc_jax.core.hardware import on_the_host
from robabc_jax.core.labels import Labels
from robabc_jax.core.specification import Given, Specification
from robabc_jax.core.trees import on_host
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.equations import tamed
from robabc_jax.models.from_numpyro.program import Program
from robabc_jax.models.from_numpyro.reading import Reading, inputs_of, read


class Source(NamedTuple):
    options: Configured
    reading: Reading
    inputs: dict[str, Any]

    @classmethod
    def of(cls, options: Configured, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Source":
        reading, leaves = read(options.model, args, kwargs), inputs_of(options.model, args, kwargs)[0]
        inputs = {
            "the data": [x for x in leaves if isinstance(x, np.ndarray | np.generic | int | float | str)],
            "the guard": options.guard,
            "the start": [(name, np.array(options.start[name], float)) for name in sorted(options.start)],
        }
        return cls(options.plain(), reading, inputs)

    def specification(self, decides_estimate: bool) -> Specification:
        """An estimate that NUTS has placed is not decided, since rounding sends it along another path."""
        return Specification(
            priors=self.reading.priors,
            options={} if self.options.estimating_function else {"clip": self.options.clip},
            given=Given(self.inputs, partial(_probe, self.reading), decides_estimate=decides_estimate),
        )

    def labels(self) -> Labels:
        reading = self.reading
        shapes = {site.name: site.shape for site in reading.program.latent} | reading.derived
        kinds = dict.fromkeys(reading.positive, "scale") | dict.fromkeys(reading.derived, "derived")
        return Labels(
            names=tuple(shapes),
            shapes=tuple(shapes.values()),
            kinds=tuple(kinds.get(name, "parameter") for name in shapes),
            n_obs=int(reading.present.sum()),
        )

    def masked(self) -> np.ndarray:
        """Marks the entries of y that belong to a masked observation."""
        reading = self.reading
        masks = [
            np.repeat(~reading.present[place], math.prod(units.event))
            for units, place in reading.placed()
            if units.name in reading.observed
        ]
        return np.concatenate(masks or [np.ones(1, bool)])


def _probe(reading: Reading) -> dict[str, Any]:
    with on_the_host(x64=True):
        prior, likelihood = on_host(_densities(reading.program, reading.y, reading.present))
    return {"the priors": prior, "the data or the likelihood": likelihood}


@jitted
def _densities(program: Program, y: Any, present: Any) -> tuple[Any, Any]:
    """The log prior, and a sum that any row's likelihood can move, at a point with no special values."""
    position = jnp.cos(jnp.arange(1, program.size + 1)) / 2
    if not program.observed:
        return program.log_prior(position), 0.0
    sizes = jnp.log1p(jnp.abs(program.log_densities(position, tamed(y))))
    return program.log_prior(position), jnp.where(present[: len(sizes)] & jnp.isfinite(sizes), sizes, 0).sum()
