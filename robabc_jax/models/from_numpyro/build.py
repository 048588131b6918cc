"""``from_numpyro``: a model with the paper's equations where they are efficient, and else without."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from robabc_jax import route
from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.trees import is_traced
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.problem import Extensions
from robabc_jax.jit.hardware import on_the_host, tracing, untraced
from robabc_jax.models.from_numpyro import nuts_options
from robabc_jax.models.from_numpyro.configuration import CLIP, Configured
from robabc_jax.models.from_numpyro.estimating import equations
from robabc_jax.models.from_numpyro.estimating.equations import Equations, clamped
from robabc_jax.models.from_numpyro.estimating.hierarchy import hidden_coordinates, locate
from robabc_jax.models.from_numpyro.estimating.sites import Hidden, SiteParameters
from robabc_jax.models.from_numpyro.estimating.trial import is_efficient
from robabc_jax.models.from_numpyro.reporter import NumPyroReporter, ScreenedReporter
from robabc_jax.models.from_numpyro.screen.fitted import RobustFit, robust_fit
from robabc_jax.models.from_numpyro.screen.pilot import screen
from robabc_jax.models.from_numpyro.screen.remainder import SiteRemainder
from robabc_jax.models.from_numpyro.source import Source
from robabc_jax.models.from_numpyro.tracing.behaviour import fingerprint_of
from robabc_jax.models.from_numpyro.tracing.obstacles import score_obstacle
from robabc_jax.models.from_numpyro.tracing.start import Fitter, first_guesses
from robabc_jax.models.from_numpyro.tracing.units import Role
from robabc_jax.models.interface.current import CHANGED, with_warning
from robabc_jax.models.interface.model import Model

# The equations take one screening, so the variance between screenings must be under this share of the rest.
_MOST_VARIANCE_RATIO = 0.3


def from_numpyro(fn: Callable[..., Any] | Configured, /, *args: Any, **kwargs: Any) -> Model:
    """The robust version of a NumPyro model, for ``estimate``, ``sample`` and ``compare``.

    Args:
        fn: the model function. For options, give ``RobustABC(fn, clip=..., estimating_function=...)``.
        args, kwargs: its arguments, as for ``MCMC.run``. All of them go to the function.
    """
    options = fn if isinstance(fn, Configured) else Configured(fn)
    with _building():
        return model_of(Source.of(options, args, kwargs))


def model_of(source: Source) -> Model:
    with _building():
        rule = route.first(route.FOR_NUMPYRO, facts := _Facts(source))
        if rule.way is route.NO_EQUATIONS:
            return _without_equations(source, rule.why)
        return _with_equations(source, rule.why, vars(facts).get("fit"))


def _current(source: Source, model: Model) -> Model:
    """The screen and the start have run the code, so a change to it means building the model again."""
    program, before = source.reading.program, source.reading.program.fingerprint
    now = untraced(partial(fingerprint_of, replace(program, fitted=None), source.options.own))
    traced = tracing() or is_traced(model)
    changed = now.digest != before.digest
    if traced and changed:
        raise InputError("What the model function reads has changed since from_numpyro: call that again.")
    if not traced and (now != before or now.opaque):
        with _building():
            model = model_of(Source.of(source.options, *source.arguments).fitting(program.fitted))
        return with_warning(model, CHANGED) if changed else model
    if not (names := listing(source.changed_names())):
        return model
    text = (
        f"The model keeps the values that {names} had when it was built, and this result is for those. For "
        "the values that they have now, call from_numpyro again."
    )
    return with_warning(model, WarningRecord(Kind.CHANGED_CODE, names, text))


@contextmanager
def _building() -> Iterator[None]:
    try:
        with on_the_host(x64=True):
            yield
    except InputError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError, RuntimeError, AssertionError) as error:
        reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise InputError(
            f"the model function cannot be compiled and differentiated, as NUTS would need too ({reason})"
        ) from error


def _obstacle(source: Source) -> str | None:
    own = source.options.estimating_function is not None
    return source.reading.obstacle or (None if own else score_obstacle(source.reading.program))


class _Facts:
    """What ``route.FOR_NUMPYRO`` asks."""

    def __init__(self, source: Source) -> None:
        self._source, self._reading, self._program = source, source.reading, source.reading.program
        self.options, self.size = source.options, self._program.size
        self.clipped = source.options.clip != CLIP
        self.covered = all(site.family.covered for site in self._program.observed)

    @property
    def obstacle(self) -> str | None:
        return _obstacle(self._source)

    @property
    def group_effects(self) -> bool:
        reading, program = self._reading, self._program
        if not (possible := {each.name for each in reading.units if each.role is Role.EFFECTS}):
            return False
        point = next(first_guesses(program, self.options.start)) + np.cos(np.arange(program.size)) / 100
        return bool(possible & reading.children or hidden_coordinates(program, point, reading.present))

    @cached_property
    def fit(self) -> RobustFit:
        return robust_fit(self._source)

    @property
    def in_doubt(self) -> bool:
        return self.fit.variance_ratio > _MOST_VARIANCE_RATIO

    @property
    def efficient(self) -> bool:
        hidden = hidden_coordinates(self._program, self.fit.start, self.fit.used, self._reading.flat)
        return not hidden and is_efficient(self._reading, self.fit.position, self.fit.used)


@_building()
def _with_equations(
    source: Source, why: str = "the method needs them", trial: RobustFit | None = None
) -> Model:
    options, reading, program = source.options, source.reading, source.reading.program
    if options.nuts:
        raise nuts_options.refusal(dict(options.nuts), "the paper's method")
    if reason := _obstacle(source):
        raise InputError(
            f"The paper's method cannot fit this model: {reason}. Leave method, guard and "
            'estimating_function at their defaults, and it is sampled by method "screened"'
        )
    fit = trial or robust_fit(source)
    start, scales, y = fit.start, fit.scales, np.asarray(clamped(reading.y))
    own, smooth = options.estimating_function is not None, all(s.family.smooth for s in program.observed)
    indices, whitener = hidden_coordinates(program, start, fit.used, reading.flat), np.zeros((0, 0))
    if len(indices) == program.size:
        raise InputError(
            "the likelihood is flat in every parameter at the best start found. Give values near the "
            "data: RobustABC(model, start={...})"
        )
    if indices:
        start, whitener = locate(program, y, fit.used, start, indices)
        scales[list(indices)] = 0
        start = Fitter(program, y, fit.used).fit(start, scales)
    hidden = Hidden(start[list(indices)], whitener, indices, informative=smooth or own)
    data = Equations(
        program,
        hidden,
        np.float64(options.clip),
        reading.present,
        fit.used,
        *options.own,
    )
    if own:
        jax.eval_shape(lambda data: data.total(data.frame(start), y), data)
    labels = source.labels()
    return Model(
        equations.estimating_function,
        equations.simulator,
        SiteParameters(program, hidden, tuple(reading.derived)),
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
        specification=source.specification(
            not indices, partial(_current, source), route.because(route.OWN if own else route.SCORE, why)
        ),
        reporter=NumPyroReporter(
            data_warnings=fit.warnings,
            set_aside=fit.set_aside,
            labels=labels,
            masked=source.masked(),
            observations=source.observations(),
            equations=data,
            y=reading.y,
            bounded=trial is not None,
        ),
        other=None if options.needs_equations else partial(_without_equations, source),
    )


@_building()
def _without_equations(source: Source, why: str = "the method needs none") -> Model:
    reading, labels, program = source.reading, source.labels(), source.reading.program
    remainder, set_aside, warnings = screen(source)
    return Model(
        _no_equations,
        _simulator,
        SiteParameters(program, None, tuple(reading.derived)),
        reading.y,
        start=remainder.origin[: program.size],
        noise=program.noise_size,
        data=replace(remainder, nuts=source.options.nuts),
        labels=labels,
        specification=source.specification(
            False, partial(_current, source), route.because(route.NO_EQUATIONS, why)
        ),
        reporter=ScreenedReporter(
            data_warnings=(*warnings, *reading.warnings),
            set_aside=set_aside,
            labels=labels,
            masked=source.masked(),
            observations=source.observations(),
            factors=any(each.role is Role.FACTOR for each in reading.units),
        ),
        other=partial(_with_equations, source),
    )


def _no_equations(*_: Any) -> NoReturn:
    raise InputError('this model is sampled by method "screened", and has no estimating equations')


def _simulator(theta: Any, noise: Array, remainder: SiteRemainder) -> Array:
    """A series is predicted one step ahead, with stand-ins for its outliers."""
    program = remainder.filled(remainder.origin, remainder.aside)[0]
    return program.simulate(program.trace(lambda site: theta[site["name"]]), noise)
