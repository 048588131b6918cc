"""The transforms that learn from the fit's rows, as R defines them. An empty ``state`` is filled."""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline

from robabc_jax.formula import size_limits


def scaled(values: np.ndarray, center: Any, scale: Any, state: dict[str, Any]) -> np.ndarray:
    if not state:
        if scale is True and np.ptp(values) == 0:
            raise ValueError("its argument is constant.")
        middle = values.mean() if center is True else center
        spread = np.linalg.norm(values - middle) / (len(values) - 1) ** 0.5 if scale is True else scale
        state.update(center=float(middle), scale=1.0 if scale is False else float(spread))
    return (values - state["center"]) / state["scale"]


def _check_size(values: np.ndarray, size: Any, state: dict[str, Any]) -> int:
    if not isinstance(size, int | float) or size != int(size) or size < 1:
        raise ValueError("its degree or df must be a whole number of at least 1.")
    size_limits.check_design(len(values), int(size), "A polynomial or spline")
    if not state and size >= len(np.unique(values)):
        raise ValueError(f"it needs more than {int(size)} distinct values.")
    return int(size)


def polynomials(values: np.ndarray, degree: Any, raw: bool, state: dict[str, Any]) -> np.ndarray:
    """Orthonormal over the fit's rows, by their three-term recurrence."""
    degree, learning = _check_size(values, degree, state), not state
    centres, lengths = state.setdefault("centres", []), state.setdefault("lengths", [len(values) ** 0.5])
    if raw:
        return values[:, None] ** np.arange(1, degree + 1)
    columns = [np.zeros(len(values)), np.full(len(values), 1 / lengths[0])]
    for j in range(degree):
        if learning:
            centres.append(float(values @ columns[-1] ** 2))
        following = (values - centres[j]) * columns[-1] - lengths[j] * columns[-2]
        if learning:
            lengths.append(float(np.linalg.norm(following)))
        columns.append(following / lengths[j + 1])
    return np.column_stack(columns[2:])


def polynomial_slopes(values: np.ndarray, degree: int, state: dict[str, Any]) -> np.ndarray:
    centres, lengths, powers = state["centres"], state["lengths"], np.arange(degree)
    if not centres:  # raw
        return (powers + 1) * values[:, None] ** powers
    columns = [np.full(len(values), 1 / lengths[0]), *polynomials(values, degree, False, state).T]
    slopes = [np.zeros(len(values))] * 2
    for j in range(degree):
        following = columns[j] + (values - centres[j]) * slopes[-1] - lengths[j] * slopes[-2]
        slopes.append(following / lengths[j + 1])
    return np.column_stack(slopes[2:])


def _place_knots(
    values: np.ndarray, df: Any, knots: Any, bounds: Any, fewest: int, state: dict[str, Any]
) -> None:
    """``fewest`` is the df without inner knots."""
    size = _check_size(values, fewest if df is None else df, state)
    if state:
        return
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both.")
    if size < fewest:
        raise ValueError(f"its df must be at least its degree, {fewest}.")
    ends = np.sort(np.array([values.min(), values.max()] if bounds is None else bounds, float), None)
    inside = values[(values >= ends[0]) & (values <= ends[-1])]
    if len(ends) != 2 or ends[0] == ends[1] or not len(inside):
        raise ValueError("Boundary.knots must be two numbers with data between them.")
    if knots is None:
        knots = np.quantile(inside, np.linspace(0, 1, size - fewest + 2)[1:-1])
    state.update(knots=np.sort(np.array(knots, float), None).tolist(), bounds=ends.tolist())


def b_splines(
    values: np.ndarray, df: Any, knots: Any, degree: int, bounds: Any, state: dict[str, Any]
) -> np.ndarray:
    _place_knots(values, df, knots, bounds, degree, state)
    (low, high), knots = state["bounds"], list(state["knots"])
    basis = basis_spline(
        values, None, knots, degree, lower_bound=low, upper_bound=high, extrapolation="extend"
    )
    return np.column_stack(list(basis.values()))


def _splines(degree: int, state: dict[str, Any]) -> Any:
    """The B-splines of a fit's knots, without the first."""
    from scipy.interpolate import BSpline

    (low, high), knots = state["bounds"], state["knots"]
    every = np.sort([*[low, high] * (degree + 1), *knots])
    return BSpline(every, np.eye(len(knots) + degree + 1)[:, 1:], degree)


def b_spline_slopes(values: np.ndarray, degree: int, state: dict[str, Any]) -> np.ndarray:
    """NaN at a corner: an inner knot that is repeated as often as the degree."""
    corner = (values[:, None] == state["knots"]).sum(1) >= degree
    return np.where(corner[:, None], np.nan, _splines(degree, state)(values, 1))


def natural_splines(
    values: np.ndarray, df: Any, knots: Any, bounds: Any, state: dict[str, Any]
) -> np.ndarray:
    """The cubic splines that have no curvature at the boundary knots, and go on from there in a line."""
    _place_knots(values, df, knots, bounds, 1, state)
    (low, high), knots = state["bounds"], state["knots"]
    if not all(low < knot < high for knot in knots):
        raise ValueError(
            "a knot is not inside the range of the data, as with many ties: give fewer, or others."
        )
    splines, inside = _splines(3, state), values.clip(low, high)
    return (splines(inside) + (values - inside)[:, None] * splines(inside, 1)) @ _straight(splines, state)


def natural_spline_slopes(values: np.ndarray, degree: int, state: dict[str, Any]) -> np.ndarray:
    splines = _splines(degree, state)
    return splines(values.clip(*state["bounds"]), 1) @ _straight(splines, state)


def _straight(splines: Any, state: dict[str, Any]) -> np.ndarray:
    return np.linalg.qr(splines(state["bounds"], 2).T, mode="complete")[0][:, 2:]
