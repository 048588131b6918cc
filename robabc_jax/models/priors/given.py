"""Priors as users give them: NumPyro distributions, text such as ``Normal(0, 10)``, or a dict by name."""

import ast
import inspect
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import pytree, static
from robabc_jax.jit.ordering import as_given
from robabc_jax.jit.users_priors import known_prior
from robabc_jax.models.interface.specification import describe
from robabc_jax.models.priors.lomax import Lomax
from robabc_jax.models.priors.moderated import Moderated

Prior: TypeAlias = Distribution | str
Priors: TypeAlias = Prior | Mapping[str, Prior] | None

_WRITTEN = (
    "Cauchy", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InverseGamma",
    "Laplace", "Logistic", "LogNormal", "Lomax", "Normal", "StudentT", "Uniform",
)  # fmt: skip


def parse_prior(text: str) -> Distribution:
    """The distribution that ``text`` names. The text is parsed, never evaluated."""
    hint = f'write it like "Normal(0, 10)", with one of {", ".join(_WRITTEN)}'
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.func.id in _WRITTEN):
            raise InputError(f"cannot read the prior {text!r}: {hint}")
        family: Any = Lomax if call.func.id == "Lomax" else getattr(dist, call.func.id)
        arguments = inspect.signature(family).bind(
            *(float(ast.literal_eval(argument)) for argument in call.args),
            **{str(keyword.arg): float(ast.literal_eval(keyword.value)) for keyword in call.keywords},
        )
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise InputError(f"cannot read the prior {text!r}: {hint}") from None
    given = arguments.arguments
    for name, value in given.items():
        if not math.isfinite(value) or (name not in ("loc", "low", "high") and value <= 0):
            raise InputError(f"the prior {text!r} has an impossible {name}: {value:g}")
    if family is dist.Uniform and not given.get("low", 0) < given.get("high", 1):
        raise InputError(f"the prior {text!r} needs low < high")
    return family(**given, validate_args=False)


def choose_priors(
    option: str, given: Priors, defaults: Mapping[str, Distribution]
) -> dict[str, Distribution]:
    """One scalar prior for each name of ``defaults``: the one given for it, or for all, or the default."""
    by_name = (
        dict(given) if isinstance(given, Mapping) else {} if given is None else dict.fromkeys(defaults, given)
    )
    unknown = [name for name in by_name if name not in defaults]
    if unknown:
        raise InputError(f"{option} names {unknown}, but its parameters are {list(defaults)}")
    return dict(defaults) | {name: usable_prior(f"{option} for {name}", by_name[name]) for name in by_name}


def usable_prior(what: str, given: Prior) -> Distribution:
    """The distribution, once it is known to suit one parameter."""
    prior = parse_prior(given) if isinstance(given, str) else given
    if not isinstance(prior, Distribution) or prior.shape() != () or prior.support.is_discrete:
        raise InputError(f"{what} must be a continuous NumPyro distribution of one number")
    try:
        _, location, scale = standard_form(prior)
    except ArithmeticError:
        location, scale = 0.0, math.inf
    if not (math.isfinite(location) and sys.float_info.min <= scale < math.inf):
        hint = ": its first argument is the log of the median" if type(prior) is dist.LogNormal else ""
        raise InputError(f"{what}, {describe(prior)}, has a location or scale that no float can hold{hint}")
    return prior


@pytree
class StandardForm:
    """A prior without its units. The usual families are kept as a class and its arguments."""

    arguments: tuple[Any, ...]
    family: Any = static()  # None: the one argument is the distribution, as ``known_prior`` gives it

    def distribution(self) -> Distribution:
        return (
            as_given(self.arguments[0])
            if self.family is None
            else self.family(*self.arguments, validate_args=False)
        )

    def log_density(self, z: Array) -> Array:
        prior = self.distribution()
        density = prior.log_prob(z)
        return jnp.where(prior.support(z) & (density < jnp.inf), density, -jnp.inf)


def standard_form(prior: Any) -> tuple[StandardForm, float, float]:
    """(distribution of z, location, scale) with the parameter at location + scale · z.

    Taking the units out on the host keeps float32 enough for a prior near 1e6, or for a variance of 1e-40.
    """
    family = type(prior)
    if family in (dist.Normal, dist.Cauchy, dist.Laplace, dist.Logistic):
        return StandardForm((), family), float(prior.loc), float(prior.scale)
    if family is dist.StudentT:
        return StandardForm((float(prior.df),), family), float(prior.loc), float(prior.scale)
    if family in (dist.HalfNormal, dist.HalfCauchy):
        return StandardForm((), family), 0.0, float(prior.scale)
    if family is dist.Uniform:
        return StandardForm((), family), float(prior.low), float(prior.high) - float(prior.low)
    if family is dist.Exponential:
        return StandardForm((), family), 0.0, 1 / float(prior.rate)
    if family is dist.LogNormal:
        return StandardForm((0.0, float(prior.scale)), family), 0.0, math.exp(float(prior.loc))
    if family is Lomax:
        return StandardForm((float(prior.concentration),), family), 0.0, float(prior.scale)
    if family is Moderated:
        return StandardForm((float(prior.freedom), float(prior.share)), family), 0.0, float(prior.scale)
    if family in (dist.Gamma, dist.InverseGamma):
        scale = float(prior.rate) ** (-1 if family is dist.Gamma else 1)
        return StandardForm((float(prior.concentration),), family), 0.0, scale
    return StandardForm((known_prior(prior),), None), 0.0, 1.0


def group_equal(priors: Sequence[StandardForm]) -> list[tuple[StandardForm, tuple[int, ...]]]:
    """The distinct distributions, each with the positions where it stands."""
    groups: dict[Any, tuple[StandardForm, list[int]]] = {}
    for position, prior in enumerate(priors):
        leaves, structure = jax.tree.flatten(prior)
        key = structure, tuple(np.asarray(leaf).tobytes() for leaf in leaves)
        groups.setdefault(key, (prior, []))[1].append(position)
    return [(prior, tuple(positions)) for prior, positions in groups.values()]
