"""A start for Newton's method that gross outliers cannot move, whatever their size."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from robabc_jax.base.errors import InputError
from robabc_jax.jit.compiling import BRIEF, UNOPTIMISED, jitted
from robabc_jax.models.from_numpyro.laws.deviances import centre_of
from robabc_jax.models.from_numpyro.laws.families import unwrap
from robabc_jax.models.from_numpyro.tracing.program import Program, is_latent

_PRIOR_DRAWS = 64
_CANDIDATES = 4
_ROUNDS = 12
# Rows fit as in the likelihood until they are one unit of log density worse than this share of rows.
WELL_FITTED = 0.75
# The pull towards the first guess only keeps parameters that the data do not determine from drifting.
_PULL = 0.01
NOT_FINITE = (
    "the likelihood or its gradient is not finite {}. Look for NaN or infinite covariates, or give values "
    "near the data: RobustABC(model, start={{...}})"
)


def softened(losses: Array, bend: Array) -> Array:
    """Minus a log density, growing only logarithmically beyond ``bend``."""
    return jnp.minimum(losses, bend) + jnp.log1p(jnp.maximum(losses - bend, 0))


def origin_of(site: dict[str, Any]) -> Array:
    """The value of a latent site at 0 in unconstrained coordinates."""
    bijection = biject_to(site["fn"].support)
    shape = tuple(site["kwargs"].get("sample_shape", ())) + site["fn"].shape()
    return bijection(jnp.zeros(bijection.inverse_shape(shape)))


def _prior_centre(program: Program) -> Array:
    def choose(site: dict[str, Any]) -> Array:
        origin, centre = origin_of(site), centre_of(site["fn"])
        if isinstance(prior := unwrap(site["fn"])[0], dist.HalfCauchy):
            centre = prior.scale
        return origin if centre is None else jnp.where(jnp.isfinite(centre), centre, origin)

    sites = filter(is_latent, program.trace(choose).values())
    return jnp.concatenate([biject_to(s["fn"].support).inv(s["value"]).ravel() for s in sites])


def first_guesses(program: Program, values: dict[str, Any]) -> Iterator[np.ndarray]:
    """The priors' centres with the user's values. Without those, also NumPyro's usual starts."""
    centre = np.nan_to_num(jitted(_prior_centre, UNOPTIMISED)(program), nan=0, posinf=0, neginf=0)
    if values:
        yield _with_values(program, centre, values)
    else:
        yield from (centre, 0 * centre, *np.random.default_rng(0).uniform(-2, 2, (_PRIOR_DRAWS, len(centre))))


def _prior_draw(program: Program, key: Array) -> Array:
    free: list[Array] = []

    def choose(site: dict[str, Any]) -> Array:
        own, bijection = jax.random.fold_in(key, len(free)), biject_to(site["fn"].support)
        layout = program.latent[len(free)]
        try:
            drawn = bijection.inv(site["fn"].sample(own, tuple(site["kwargs"].get("sample_shape", ()))))
        except NotImplementedError:
            drawn = jax.random.normal(own, layout.free_shape)
        free.append(jnp.where(jnp.isfinite(drawn), drawn, 0))
        return bijection(free[-1])

    program.trace(choose)
    return jnp.concatenate([piece.ravel() for piece in free])


def _prior_draws(program: Program) -> Array:
    return jax.vmap(_prior_draw, (None, 0))(program, jax.random.split(jax.random.key(0), _PRIOR_DRAWS))


def _loss(program: Program, y: Array, used: Array, position: Array, bend: Array) -> tuple[Array, ...]:
    """The softened loss under the weights ``used``; its gradient; its terms."""

    def loss(position: Array) -> tuple[Array, Array]:
        losses = -program.log_densities(position, y)
        return jnp.where(used > 0, used * softened(losses, bend), 0).sum(), losses

    (value, losses), gradient = jax.value_and_grad(loss, has_aux=True)(position)
    return value, gradient, losses


class Fitter:
    """Minimises the softened likelihood. The prior only says where to look: a hierarchy's has no mode."""

    def __init__(self, program: Program, y: np.ndarray, used: np.ndarray) -> None:
        self.program, self.used = program, used > 0
        on_device = jax.device_put((program, y, used.astype(float)))
        loss = jitted(_loss, BRIEF)
        self._loss: Callable[..., Any] = lambda *args: map(np.asarray, loss(*on_device, *args))

    def bend(self, position: np.ndarray) -> np.float64:
        *_, losses = self._loss(position, np.float64(0))
        return np.float64(np.quantile(np.nan_to_num(losses[self.used], nan=1e300), WELL_FITTED) + 1)

    def value(self, position: np.ndarray, bend: np.float64) -> float:
        value, gradient, _ = self._loss(position, bend)
        return float(value) if np.isfinite(value) and np.isfinite(gradient).all() else np.inf

    def fit(self, position: np.ndarray, scales: np.ndarray, soft: bool = True) -> np.ndarray:
        """From ``position``, in units of ``scales``. A coordinate whose scale is 0 stays where it is."""
        from scipy.optimize import minimize

        def objective(shift: np.ndarray, bend: np.float64) -> tuple[float, np.ndarray]:
            value, gradient, _ = self._loss(position + scales * shift, bend)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return np.inf, np.zeros_like(shift)
            pull = _PULL * np.log1p(shift**2).sum()
            return value + pull, scales * gradient + 2 * _PULL * shift / (1 + shift**2)

        shift, bend = np.zeros_like(position), self.bend(position) if soft else np.float64(1e300)
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS if soft else 1):
                shift = minimize(objective, shift, (bend,), "BFGS", jac=True, options={"gtol": 1e-3}).x
                bend, previous = self.bend(position + scales * shift), bend
                if abs(bend - previous) < 0.05:
                    break
        return position + scales * shift


def prior_draws(program: Program) -> np.ndarray:
    return np.asarray(jitted(_prior_draws, UNOPTIMISED)(program))


def robust_start(fitter: Fitter, values: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The best of a few fits, or the fit from the user's values; and a rough unit for each coordinate."""
    draws = prior_draws(fitter.program)
    low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    # A vague prior must not make the first step so long that everything overflows.
    scales = np.clip(high - low, 1e-6, np.maximum(1, np.abs(middle)))
    if values:
        guesses = [_with_values(fitter.program, middle, values)]
    else:
        guesses = [middle, np.zeros_like(middle), *sorted(draws, key=fitter.bend)]
    usable = (guess for guess in guesses if fitter.value(guess, fitter.bend(guess)) < np.inf)
    fits = [fitter.fit(guess, scales) for guess, _ in zip(usable, range(_CANDIDATES), strict=False)]
    if not fits:
        where = "at the start given" if values else "for any of the values drawn from the prior"
        raise InputError(NOT_FINITE.format(where))
    bend = min(map(fitter.bend, fits))
    losses = np.array([fitter.value(fit, bend) for fit in fits])
    # Fits that the data cannot tell apart, such as mirror images, go to the first: the prior's centre.
    return fits[int(np.argmax(losses <= losses.min() + 0.5))], scales


def _with_values(program: Program, default: np.ndarray, values: dict[str, Any]) -> np.ndarray:
    sites = {site.name: site for site in program.latent}
    if unknown := sorted(set(values) - set(sites)):
        raise InputError(f"start names {unknown}, but the latent sites are {list(sites)}")
    position = default.copy()

    def choose(site: dict[str, Any]) -> Array:
        layout, bijection = sites[site["name"]], biject_to(site["fn"].support)
        if layout.name in values:
            value = np.asarray(values[layout.name], float)
            if value.shape not in ((), layout.shape):
                raise InputError(f"the start of {layout.name!r} has shape {value.shape}, not {layout.shape}")
            with jax.ensure_compile_time_eval():
                position[layout.place] = np.ravel(bijection.inv(jnp.broadcast_to(value, layout.shape)))
            if not np.isfinite(position).all():
                raise InputError(f"the start of {layout.name!r} is outside the support of its prior: {value}")
        return bijection(position[layout.place].reshape(layout.free_shape))

    program.trace(choose)
    return position
