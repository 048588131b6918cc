"""Every function that a formula can call, with R's names and meanings."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula import bases
from robabc_jax.tables import dates, numerals
from robabc_jax.tables.columns import Column
from robabc_jax.tables.factors import Factor, factor_of, factor_of_array
from robabc_jax.tables.phrases import closest, quoted

State = dict[str, Any]  # of JSON values, which are stored with a posterior


@dataclass(frozen=True)
class Basis:
    """Several numeric columns from one call, such as ``poly(x, 2)``."""

    columns: np.ndarray  # (n, k)


def numbers(value: Any) -> np.ndarray:
    if isinstance(value, Column):
        return value.days() if value.holds_dates else value.numbers()
    if isinstance(value, Factor | Basis | str | list):
        raise TypeError("arithmetic needs numbers, not text, a factor or several columns.")
    return np.asarray(value, dtype=float)


def defined(value: Any) -> np.ndarray:
    """Numbers for an operation that would hide a NaN in its result."""
    values = numbers(value)
    if np.isnan(values).any():
        raise ValueError("a part of it is undefined, as the log or root of a negative value is.")
    return values


def is_categorical(value: Any) -> bool:
    if isinstance(value, Column):
        return value.kind in ("text", "category", "logical")
    return isinstance(value, Factor) or (isinstance(value, np.ndarray) and value.dtype.kind in "bU")


def is_logical(value: Any) -> bool:
    if isinstance(value, Column):
        return value.kind == "logical"
    return getattr(value, "dtype", None) == np.bool_


def as_factor(value: Any) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, Column):
        return factor_of(value)
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise InputError("A factor or grouping must be made from one column.")
    if value.dtype.kind == "f" and np.isnan(value).any():
        raise InputError("A factor or grouping is undefined in some rows, as the log of a negative value is.")
    return factor_of_array(value)


def equal(left: Any, right: Any) -> np.ndarray:
    def is_text(value: Any) -> bool:
        return isinstance(value, str | Factor) or (
            isinstance(value, Column) and value.kind in ("text", "category")
        )

    dated = any(isinstance(each, Column) and each.holds_dates for each in (left, right))
    computed = any(isinstance(each, np.ndarray) and each.dtype.kind == "f" for each in (left, right))
    if (is_text(left) or is_text(right)) and not (dated and computed):
        return np.asarray(_labels(left) == _labels(right))
    return np.equal(defined(left), defined(right))


def _labels(value: Any) -> np.ndarray:
    if np.ndim(value) == 0 and not isinstance(value, Column | Factor):
        return np.asarray(numerals.label(value))
    factor = as_factor(value)
    return np.array(factor.levels)[factor.codes]


def _position(factor: Factor, level: Any) -> int:
    name = numerals.label(level)
    if name not in factor.levels:
        raise ValueError(f"there is no level {name!r}; the levels are {quoted(factor.levels, 10)}.")
    return factor.levels.index(name)


def _first_use(state: State) -> bool:
    """New rows take their levels from the fit, so what a call says about levels applies only once."""
    first, state["used"] = "used" not in state, True
    return first


def _factor(x: Any, levels: list[Any] | None = None, *, state: State) -> Factor:
    factor = as_factor(x)
    if levels is None or not _first_use(state):
        return factor
    if not isinstance(levels, list):
        raise TypeError('give the levels as levels = c("a", "b").')
    names = list(dict.fromkeys(map(numerals.label, levels)))
    if unlisted := [level for level in factor.levels if level not in names]:
        raise ValueError(f"the data also have {quoted(unlisted)}; list every level.")
    return factor.reordered([_position(factor, name) for name in names if name in factor.levels])


def _relevel(x: Any, ref: Any, *, state: State) -> Factor:
    factor = as_factor(x)
    first = 0
    if _first_use(state):
        # In R a number counts the levels. R refuses it for a numeric column, and beyond the last level.
        counts = type(ref) in (int, float) and ref in range(1, len(factor.levels) + 1)
        first = int(ref) - 1 if counts and is_categorical(x) else _position(factor, ref)
    return factor.reordered([first, *(i for i in range(len(factor.levels)) if i != first)])


def _dummy(x: Any, level: Any, *, state: State) -> np.ndarray:
    factor = as_factor(x)
    if _first_use(state):
        state["levels"] = factor.levels_record()
    codes = factor.codes_in(known := Factor.from_record(state["levels"]))
    if (codes < 0).any():
        raise ValueError(f"the fit saw only the levels {quoted(known.levels, 10)}.")
    return (codes == _position(known, level)).astype(float)


def _ifelse(test: Any, yes: Any, no: Any) -> np.ndarray:
    convert = _labels if isinstance(yes, str) or isinstance(no, str) else numbers
    return np.where(defined(test) != 0, convert(yes), convert(no))


def _as_date(x: Any, format: str | None = None) -> np.ndarray:
    """As days, without the time of day."""
    if not isinstance(format, str | None):
        raise TypeError('its format is text, such as "%d/%m/%Y".')
    if isinstance(x, Column):
        return x.days(format, whole=True)
    if not isinstance(x, str):
        raise TypeError('its argument must be a column, or a date such as "2024-01-31".')
    if (moment := dates.read_as(x, format) if format else dates.read(x)) is None:
        raise ValueError(f'{x!r} cannot be read as a date. Write it like "2024-01-31".')
    return np.asarray(dates.days(moment, whole=True), float)


def _log(x: Any, base: float | None = None) -> np.ndarray:
    return np.log(numbers(x)) / (1.0 if base is None else np.log(base))


def _finite(x: Any) -> np.ndarray:
    values = numbers(x)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("its argument must be a column of finite numbers (is it the log of zero?).")
    return values


def _scale(x: Any, center: Any = True, scale: Any = True, *, state: State) -> np.ndarray:
    return bases.scaled(_finite(x), center, scale, state)


def _center(x: Any, *, state: State) -> np.ndarray:
    return _scale(x, scale=False, state=state)


def _poly(x: Any, degree: int = 1, *, raw: bool = False, state: State) -> Basis:
    return Basis(bases.polynomials(_finite(x), degree, raw, state))


def _bs(
    x: Any, df: int | None = None, knots: Any = None, degree: int = 3, *, bounds: Any = None, state: State
) -> Basis:
    return Basis(bases.b_splines(_finite(x), df, knots, degree, bounds, state))


def _ns(x: Any, df: int | None = None, knots: Any = None, *, bounds: Any = None, state: State) -> Basis:
    return Basis(bases.natural_splines(_finite(x), df, knots, bounds, state))


def _censored(*_: Any, **__: Any) -> None:
    raise TypeError("censored() must be the whole left side, with any transform inside: censored(log(y)).")


def _elementwise(function: Callable[..., Any]) -> Callable[[Any], np.ndarray]:
    return lambda x: function(numbers(x))


_UNARY = "log2 log10 log1p exp expm1 sqrt abs sign floor ceil sin cos tan tanh arcsin arctan arcsinh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(getattr(np, name)) for name in _UNARY.split()},
    "I": lambda x: x,
    "c": lambda *items: list(items),
    "cbind": lambda successes, failures: Basis(np.column_stack([numbers(successes), numbers(failures)])),
    "censored": _censored,
    "as.numeric": _elementwise(np.asarray),
    "as.Date": _as_date,
    "log": _log,
    "round": lambda x, digits=0: np.round(numbers(x), int(digits)),
    "pmin": lambda x, y: np.minimum(numbers(x), numbers(y)),
    "pmax": lambda x, y: np.maximum(numbers(x), numbers(y)),
    "ifelse": _ifelse,
    "factor": _factor,
    "relevel": _relevel,
    "dummy": _dummy,
    "scale": _scale,
    "center": _center,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}
_ALIASES = {
    "C": "factor",
    "as.factor": "factor",
    "ceiling": "ceil",
    "asin": "arcsin",
    "atan": "arctan",
    "asinh": "arcsinh",
    "minimum": "pmin",
    "maximum": "pmax",
    "where": "ifelse",
}
_INSTEAD = {
    **dict.fromkeys(("Treatment", "contr.treatment"), 'relevel(x, ref = "level")'),
    **dict.fromkeys(("s", "cr", "rcs"), "ns(x, df = 4) for a spline"),
    **dict.fromkeys(("ordered", "as.ordered"), 'factor(x, levels = c("low", "high"))'),
    **dict.fromkeys(("mean", "sd", "standardize"), "center(x) or scale(x)"),
    **dict.fromkeys(
        ("cens", "Surv"), 'censored(y, status) as the left side, with a status of "left", "none" or "right"'
    ),
    **dict.fromkeys(
        ("ar1", "ar", "ou", "corAR1"), 'it as an option: residual="ar1(time | subject)" (--residual)'
    ),
    **dict.fromkeys(
        ("us", "unstr", "unstructured"), 'it as an option: residual="unstructured(visit | subject)"'
    ),
    "se": 'it as an option: se="column" (--se column)',
    "interaction": "a:b",
    "Error": "a random term such as (1 | subject)",
    "Q": "the column's name in backticks",
    "ln": "log(x)",
    "difftime": "as.numeric(end - start), which is in days",
    **dict.fromkeys(("as.POSIXct", "julian"), "as.numeric(date), which is in days"),
}


def plain_name(name: str) -> str:
    bare = name.removeprefix("np.")
    return _ALIASES.get(bare, bare)


def lookup(name: str) -> Callable[..., Any]:
    bare = plain_name(name)
    if bare in _FUNCTIONS:
        return _FUNCTIONS[bare]
    instead = _INSTEAD.get(bare)
    if instead is None and (near := closest(bare, _FUNCTIONS)):
        instead = f"{near}(...) if you meant that"
    advice = f"Write {instead}." if instead else "Compute it as a column of the data."
    raise InputError(f"A formula cannot call {name}(). {advice}")


def call(name: str, arguments: list[Any], keywords: dict[str, Any], state: State) -> Any:
    function = lookup(name)
    signature = inspect.signature(function)
    keywords = {"bounds" if key == "Boundary.knots" else key: value for key, value in keywords.items()}
    if "state" in signature.parameters:
        keywords = {**keywords, "state": state}
    signature.bind(*arguments, **keywords)  # its message, unlike a failed call's, names no private function
    return function(*arguments, **keywords)
