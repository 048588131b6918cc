"""The options of NumPyro's ``NUTS``, as ``RobustABC`` takes them."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from robabc_jax.base.errors import ArgumentError, InputError, check_flags, check_whole

_FLAGS = (
    "adapt_step_size",
    "adapt_mass_matrix",
    "dense_mass",
    "find_heuristic_step_size",
    "regularize_mass_matrix",
)
_LIMITS = {"target_accept_prob": 1.0, "step_size": float("inf")}
PASSED = ("target_accept_prob", "max_tree_depth", "step_size", *_FLAGS)
_OWN_SCALES = "NUTS runs here on one vector, in units that the screen's pilot run sets"
_REFUSED = {
    "init_strategy": 'the chains start from the screen\'s fit. To guide that, give start={"site": value}',
    "inverse_mass_matrix": _OWN_SCALES,
    "kinetic_fn": _OWN_SCALES,
    "potential_fn": "the screen needs the model's sites",
    "trajectory_length": "NUTS does not use it",
    "forward_mode_differentiation": "the screen differentiates in reverse mode",
}


def checked(given: Mapping[str, Any], others: Iterable[str]) -> tuple[tuple[str, Any], ...]:
    """``others`` are the names of the kernel's own options."""
    for name, value in given.items():
        if name in _REFUSED:
            raise ArgumentError(f"RobustABC does not take {name}: {_REFUSED[name]}.")
        if name not in PASSED:
            raise ArgumentError(f"RobustABC has no option {name!r}. It has {', '.join((*others, *PASSED))}.")
        if name == "dense_mass" and isinstance(value, list):
            raise InputError(f"dense_mass must be True or False, not blocks of sites: {_OWN_SCALES}.")
        if name in _LIMITS and not (isinstance(value, Real) and 0 < float(value) < _LIMITS[name]):
            raise InputError(f"{name} must lie between 0 and {_LIMITS[name]:g}, not {value!r}")
        if name == "max_tree_depth":
            for depth in value if isinstance(value, tuple) and len(value) == 2 else [value or 0]:
                check_whole(1, max_tree_depth=depth)
    check_flags(**{name: given[name] for name in _FLAGS if name in given})
    return tuple(sorted(given.items()))


def refusal(names: Iterable[str], method: str) -> InputError:
    return InputError(
        f"Only NUTS has {', '.join(names)}, and this model is sampled by {method}. Leave that out, or give "
        'RobustABC(model, method="screened"), which runs NUTS on what the screen leaves.'
    )
