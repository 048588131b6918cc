"""A NumPyro function with our options. They travel with it, so none can collide with its arguments."""

from collections.abc import Callable, Mapping
from typing import Any

from robabc_jax.base.errors import InputError, check_choice, check_functions
from robabc_jax.core.psi import check_constants
from robabc_jax.models.from_numpyro import nuts_options
from robabc_jax.models.interface.model import start_values
from robabc_jax.models.interface.users_functions import own_or_users
from robabc_jax.models.screen.guard import Guard

# Mild, so that clean data give nearly the usual posterior: gross errors are left to the screen.
CLIP = 2.5
_METHODS = ("auto", "exact", "adjusted", "mcmc", "screened")
_NAMES = ("clip", "guard", "keep", "keep_groups", "estimating_function", "correction", "start", "method")


class Configured:
    """The options are described on ``RobustABC``, which is how users give them."""

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        clip: float = CLIP,
        guard: bool | str = True,
        keep: Any = None,
        keep_groups: Mapping[str, Any] | None = None,
        estimating_function: Callable[..., Any] | None = None,
        correction: Callable[..., Any] | None = None,
        start: dict[str, Any] | None = None,
        method: str = "auto",
        **nuts: Any,
    ) -> None:
        if not callable(model):
            raise InputError(f"expected a NumPyro model function, not {type(model).__name__}")
        check_constants(clip=clip)
        check_choice("method", method, _METHODS)
        self.keep, self.keep_groups = (found := Guard.of(guard, keep, keep_groups)).rows, dict(found.groups)
        if wrong := [each for each in self.keep if not each.isdecimal()]:
            raise InputError(f"keep takes the numbers of rows, counted from 1, not {wrong[0]!r}")
        check_functions(optional=True, estimating_function=estimating_function, correction=correction)
        self.nuts = nuts_options.checked(nuts, _NAMES)
        if correction is not None and estimating_function is None:
            raise InputError("correction belongs to an estimating_function: the default one has its own")
        if method == "screened" and (estimating_function is not None or not guard):
            raise InputError(
                'method "screened" needs the screen (guard=True), and takes no estimating_function'
            )
        self.model, self.clip, self.guard, self.start = model, float(clip), guard, start_values(start)
        self.estimating_function, self.correction, self.method = estimating_function, correction, method
        if self.nuts and self.needs_equations:
            raise nuts_options.refusal(nuts, "the paper's method")

    @property
    def screening(self) -> Guard:
        return Guard.of(self.guard, self.keep, self.keep_groups)

    @property
    def own(self) -> tuple[Any, Any]:
        """The user's estimating function and its correction."""
        return own_or_users(self.estimating_function), own_or_users(self.correction)

    @property
    def needs_equations(self) -> bool:
        return self.method not in ("auto", "screened") or not self.guard or bool(self.estimating_function)

    def plain(self) -> "Configured":
        """The options as they are now, without what a kernel keeps beside them."""
        return Configured(self.model, **{name: getattr(self, name) for name in _NAMES}, **dict(self.nuts))
