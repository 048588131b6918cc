"""Observed distributions: how each is rebuilt row by row, and simulated from standard normal noise."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, nn
from jax.scipy.special import log_ndtr, ndtr

from robabc_jax.core.problem import key_of_normals
from robabc_jax.models.families.quantiles import binomial, poisson
from robabc_jax.models.from_numpyro.laws.quantiles import log_gamma

# (distribution, noise (*rows, normals)) -> values (*rows, *event)
Draw = Callable[[Any, Array], Array]


def _gamma(shape: Array, noise: Array) -> Array:
    return jnp.exp(log_gamma(shape, noise))


def _inside_unit(value: Array) -> Array:
    limits = jnp.finfo(value.dtype)
    return jnp.clip(value, limits.tiny, 1 - limits.eps)


def _beta(d: Any, u: Array) -> Array:
    odds = log_gamma(d.concentration1, u[..., :2]) - log_gamma(d.concentration0, u[..., 2:4])
    return _inside_unit(nn.sigmoid(odds))


def _binomial(trials: Array, success: Array, z: Array) -> Array:
    return binomial(trials, success, 1 - success, z)


def _student(d: Any, u: Array) -> Array:
    return d.loc + d.scale * u[..., 0] * lax.rsqrt(_gamma(d.df / 2, u[..., 1:]) * 2 / d.df)


def _category(d: Any, u: Array) -> Array:
    return (jnp.cumsum(d.probs, -1)[..., :-1] < ndtr(u)).sum(-1).astype(u.dtype)


def _by_icdf(d: Any, u: Array) -> Array:
    return d.icdf(_inside_unit(ndtr(u[..., 0])))


def _by_key(d: Any, u: Array) -> Array:
    """NumPyro's own sampler, keyed by the bits of two normals. It is not smooth in the parameters."""
    key = key_of_normals(u.ravel()[:2])
    return lax.stop_gradient(d.expand(u.shape[:-1]).sample(key).astype(u.dtype))


# The normals behind one observation (0: one for each of its entries), and the draw.
_DRAWS: dict[type, tuple[int, Draw]] = {
    dist.Normal: (1, lambda d, u: d.loc + d.scale * u[..., 0]),
    dist.LogNormal: (1, lambda d, u: jnp.exp(d.loc + d.scale * u[..., 0])),
    dist.Exponential: (1, lambda d, u: -log_ndtr(-u[..., 0]) / d.rate),
    dist.Weibull: (1, lambda d, u: d.scale * (-log_ndtr(-u[..., 0])) ** (1 / d.concentration)),
    dist.Gamma: (2, lambda d, u: (_gamma(d.concentration, u) / d.rate).clip(jnp.finfo(u.dtype).tiny)),
    dist.InverseGamma: (2, lambda d, u: d.rate / _gamma(d.concentration, u)),
    dist.StudentT: (3, _student),
    dist.Beta: (4, _beta),
    dist.MultivariateNormal: (0, lambda d, u: d.loc + (d.scale_tril * u[..., None, :]).sum(-1)),
    dist.Poisson: (1, lambda d, u: poisson(d.rate, u[..., 0])),
    dist.GammaPoisson: (3, lambda d, u: poisson(_gamma(d.concentration, u[..., 1:]) / d.rate, u[..., 0])),
    dist.BetaBinomial: (5, lambda d, u: _binomial(d.total_count, _beta(d, u), u[..., 4])),
    **dict.fromkeys(
        (dist.BernoulliLogits, dist.BernoulliProbs),
        (1, lambda d, u: (ndtr(-u[..., 0]) < d.probs).astype(u.dtype)),
    ),
    **dict.fromkeys(
        (dist.BinomialLogits, dist.BinomialProbs),
        (1, lambda d, u: _binomial(d.total_count, d.probs, u[..., 0])),
    ),
    **dict.fromkeys((dist.CategoricalLogits, dist.CategoricalProbs), (1, _category)),
}


_KINKED = (dist.Laplace, dist.AsymmetricLaplace, dist.AsymmetricLaplaceQuantile)


def unwrap(d: Any) -> tuple[Any, tuple[int, ...], Any]:
    """The distribution of one row, the shape of the rows, and which of them are not masked."""
    shape, mask = d.shape(), jnp.array(True)
    outer = len(d.event_shape)
    while isinstance(d, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(d, dist.MaskedDistribution):
            mask = mask & jnp.reshape(d._mask, jnp.shape(d._mask) + (1,) * len(d.event_shape))
        d = d.base_dist
    inner = min(outer, len(d.event_shape))
    return d, shape[: len(shape) - inner], mask.reshape(mask.shape[: max(mask.ndim - inner, 0)])


def _known(d: Any) -> type:
    """The class to rebuild ``d`` with. NumPyro's subclasses only reparameterise; a user's may not."""
    own = type(d).__module__.startswith("numpyro.")
    return next((kind for kind in type(d).__mro__ if own and kind in _DRAWS), type(d))


@dataclass(frozen=True)
class Recipe:
    """A distribution's class and its arguments: each with its own number of axes, or a recipe itself."""

    kind: type
    arguments: tuple[tuple[str, "int | Recipe"], ...]

    @classmethod
    def of(cls, d: Any) -> "Recipe | None":
        kind = _known(d)
        if getattr(d, "mixing_distribution", None) is not None:
            return None  # The parts of a mixture have an axis that is not one of rows.
        names = [p.name for p in inspect.signature(kind).parameters.values() if p.kind != p.KEYWORD_ONLY]
        found: list[tuple[str, Any]] = []
        for name in ("loc", "scale_tril") if kind is dist.MultivariateNormal else names:
            if name == "validate_args":
                continue
            if isinstance(value := getattr(d, name, None), dist.Distribution):
                found.append((name, cls.of(value)))
            else:
                constraint = kind.arg_constraints.get(name)  # type: ignore[attr-defined]
                axes = 0 if not d.event_shape and kind not in _DRAWS else getattr(constraint, "event_dim", 0)
                usable = isinstance(value, int | float) or hasattr(value, "shape")
                found.append((name, axes if usable else None))
        return None if any(how is None for _, how in found) else cls(kind, tuple(found))

    @property
    def kinked(self) -> bool:
        """Whether the density has a corner, at which the score jumps."""
        inner = any(how.kinked for _, how in self.arguments if isinstance(how, Recipe))
        return inner or issubclass(self.kind, _KINKED)

    def rows(self, d: Any, shape: tuple[int, ...]) -> Iterator[Array]:
        """Each argument with one leading axis of rows."""
        for name, how in self.arguments:
            value = getattr(d, name)
            if isinstance(how, Recipe):
                yield from how.rows(value, shape)
            else:
                own = jnp.shape(value)[jnp.ndim(value) - how :]
                yield jnp.broadcast_to(jnp.asarray(value, float), shape + own).reshape(-1, *own)

    def build(self, values: Iterator[Array]) -> Any:
        return self.kind(
            **{n: how.build(values) if isinstance(how, Recipe) else next(values) for n, how in self.arguments}
        )


@dataclass(frozen=True)
class Family:
    recipe: Recipe | None
    normals: int
    drawn_by: type | Draw  # a class stands for its entry of the table, whose functions do not pickle
    discrete: bool

    @classmethod
    def of(cls, d: Any) -> "Family":
        discrete, kind = bool(d.support.is_discrete), _known(d)
        if kind in _DRAWS:
            return cls(Recipe.of(d), _DRAWS[kind][0] or d.event_shape[0], kind, discrete)
        normals, draw = (1, _by_icdf) if not discrete and _has_icdf(d) else (2, _by_key)
        return cls(Recipe.of(d), normals, draw, discrete)

    @property
    def draw(self) -> Draw:
        return _DRAWS[self.drawn_by][1] if isinstance(self.drawn_by, type) else self.drawn_by

    @property
    def covered(self) -> bool:
        """Whether it is drawn from the noise itself. NumPyro's own samplers are far slower."""
        return self.draw is not _by_key

    @property
    def smooth(self) -> bool:
        """Whether a draw is differentiable in the parameters."""
        return self.covered and not self.discrete

    @property
    def categorical(self) -> bool:
        return self.draw is _category

    def log_density(self, d: Any, y: Array) -> Array:
        return d.log_prob(y.astype(int) if self.categorical else y)


def _has_icdf(d: Any) -> bool:
    try:
        return not d.event_shape and d.icdf(0.5) is not None
    except (NotImplementedError, ImportError):
        return False
