"""A NumPyro function with our options. They travel with it, so none can collide with its arguments."""

from collections.abc import Callable
from typing import Any

from robabc_jax.core.errors import InputError, check_choice
from robabc_jax.core.model import start_values
from robabc_jax.core.psi import check_constants

# Mild, so that clean data give nearly the usual posterior: gross errors are left to the guard.
CLIP = 2.5
_METHODS = ("auto", "exact", "adjusted", "mcmc", "screened")


class Configured:
    """The options are described on ``RobustABC``, which is how users give them."""

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        clip: float = CLIP,
        guard: bool = True,
        estimating_function: Callable[..., Any] | None = None,
        correction: Callable[..., Any] | None = None,
        start: dict[str, Any] | None = None,
        method: str = "auto",
    ) -> None:
        if not callable(model):
            raise InputError(f"expected a NumPyro model function, not {type(model).__name__}")
        check_constants(clip=clip)
        check_choice("method", method, _METHODS)
        if correction is not None and estimating_function is None:
            raise InputError("correction belongs to an estimating_function: the default one has its own")
        if method == "screened" and (estimating_function is not None or not guard):
            raise InputError('method "screened" needs the guard, and takes no estimating_function')
        self.model, self.clip, self.guard, self.start = model, float(clip), guard, start_values(start)
        self.estimating_function, self.correction, self.method = estimating_function, correction, method

    @property
    def needs_equations(self) -> bool:
        return self.method not in ("auto", "screened") or not self.guard or bool(self.estimating_function)

    def plain(self) -> "Configured":
        """The options as they are now, without what a kernel keeps beside them."""
        names = "clip", "guard", "estimating_function", "correction", "start", "method"
        return Configured(self.model, **{name: getattr(self, name) for name in names})
