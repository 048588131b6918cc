"""``from_numpyro``: read the prior and the simulator from a NumPyro function, and bound its score."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from robabc_jax.core.compiling import jitted
from robabc_jax.core.errors import InputError
from robabc_jax.core.labels import Labels
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Extensions
from robabc_jax.core.reporter import Guarded
from robabc_jax.core.specification import Given, Specification
from robabc_jax.core.trees import on_host
from robabc_jax.models.from_numpyro import equations
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.equations import Equations, tamed
from robabc_jax.models.from_numpyro.hierarchy import hidden_coordinates, locate
from robabc_jax.models.from_numpyro.impossible_rows import guard
from robabc_jax.models.from_numpyro.program import Program
from robabc_jax.models.from_numpyro.reading import Reading, inputs_of, read
from robabc_jax.models.from_numpyro.reporter import NumPyroReporter
from robabc_jax.models.from_numpyro.sites import Hidden, SiteParameters
from robabc_jax.models.from_numpyro.start import Fitter, robust_start


def from_numpyro(fn: Callable[..., Any] | Configured, /, *args: Any, **kwargs: Any) -> Model:
    """The robust version of a NumPyro model, for ``estimate``, ``sample`` and ``compare``.

    Args:
        fn: the model function. For options, give ``RobustABC(fn, clip=..., estimating_function=...)``.
        args, kwargs: its arguments, as for ``MCMC.run``. All of them go to the function.
    """
    options = fn if isinstance(fn, Configured) else Configured(fn)
    with jax.enable_x64(True):
        reading = read(options.model, args, kwargs)
        program, own = reading.program, options.estimating_function is not None
        if not own:
            _check_scores(program)
        smooth = all(site.family.smooth for site in program.observed)
        y = np.asarray(tamed(reading.y))

        start, scales = robust_start(Fitter(program, y, reading.present), options.start)
        rows = guard(program, start, y, reading.present, options)
        indices = hidden_coordinates(program, start, rows.used, reading.flat)
        whitener = np.zeros((0, 0))
        if indices:
            start, whitener = locate(program, y, rows.used, start, indices)
            scales[list(indices)] = 0
            start = Fitter(program, y, rows.used).fit(start, scales)
        hidden = Hidden(start[list(indices)], whitener, indices, informative=smooth or own)
        data = Equations(
            program,
            hidden,
            np.float64(options.clip),
            reading.present,
            rows.used,
            options.estimating_function,
            options.correction,
        )
        parameters = SiteParameters(program, hidden, tuple(reading.derived))
        if own:
            jax.eval_shape(lambda data: data.total(data.frame(start), y), data)

    labels = _labels(reading)
    specification = Specification(
        priors=reading.priors,
        options={} if own else {"clip": float(data.clip)},
        given=_given(options, args, kwargs, reading, hidden),
    )
    reporter = NumPyroReporter(
        data_warnings=rows.warnings,
        guarded=Guarded(rows.set_aside),
        labels=labels,
        masked=_masked(reading),
        equations=data,
        y=reading.y,
    )
    return Model(
        equations.estimating_function,
        equations.simulator,
        parameters,
        reading.y,
        start=start,
        noise=program.noise_size,
        log_likelihood=equations.log_likelihood,
        extensions=Extensions(
            summary=equations.summary,
            moments=None if own else equations.moments,
            continuous=smooth and not own,
        ),
        data=data,
        labels=labels,
        specification=specification,
        reporter=reporter,
    )


def _check_scores(program: Program) -> None:
    for site in program.observed:
        family = site.family
        if family.recipe is None or not (family.smooth or (family.discrete and not site.event)):
            raise InputError(
                f"there is no default estimating function for the distribution of {site.name!r}: it needs "
                "an inverse CDF or whole-number values, and arguments that are arrays. Pass your own: "
                "RobustABC(model, estimating_function=...)"
            )
        if family.recipe.kinked:
            raise InputError(
                f"the score of {site.name!r} jumps at the mode, and the default estimating function must be "
                "continuous. Use SoftLaplace, or pass your own: RobustABC(model, estimating_function=...)"
            )


def _given(options: Configured, args: Any, kwargs: dict[str, Any], reading: Reading, hidden: Hidden) -> Given:
    leaves = inputs_of(options.model, args, kwargs)[0]
    start = [(name, np.array(options.start[name], float)) for name in sorted(options.start)]
    inputs = {
        "the data": [
            leaf for leaf in leaves if isinstance(leaf, np.ndarray | np.generic | int | float | str)
        ],
        "the guard": options.guard,
        "the start": start,
    }
    # Hidden coordinates are placed by a run of NUTS, which rounding sends along another path.
    return Given(inputs, partial(_probe, reading), decides_estimate=not hidden.indices)


def _probe(reading: Reading) -> dict[str, Any]:
    with jax.enable_x64(True):
        prior, likelihood = on_host(_densities(reading.program, reading.y, reading.present))
    return {"the priors": prior, "the data or the likelihood": likelihood}


@jitted
def _densities(program: Program, y: Any, present: Any) -> tuple[Any, Any]:
    """The log prior, and a sum that any row's likelihood can move, at a point with no special values."""
    position = jnp.cos(jnp.arange(1, program.size + 1)) / 2
    sizes = jnp.log1p(jnp.abs(program.log_densities(position, tamed(y))))
    return program.log_prior(position), jnp.where(present & jnp.isfinite(sizes), sizes, 0).sum()


def _labels(reading: Reading) -> Labels:
    shapes = {site.name: site.shape for site in reading.program.latent} | reading.derived
    kinds = dict.fromkeys(reading.positive, "scale") | dict.fromkeys(reading.derived, "derived")
    return Labels(
        names=tuple(shapes),
        shapes=tuple(shapes.values()),
        kinds=tuple(kinds.get(name, "parameter") for name in shapes),
        n_obs=int(reading.present.sum()),
    )


def _masked(reading: Reading) -> np.ndarray:
    """Marks the entries of y that belong to a masked observation."""
    sites = reading.program.observed
    entries = np.repeat([math.prod(site.event) for site in sites], [site.count for site in sites])
    return ~np.repeat(reading.present, entries)
