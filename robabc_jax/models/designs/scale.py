"""Huber's scale on the host, and the data on which it should not be taken at face value."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.psi import huber_second_moment

# θ̃'s residual sd against that of the bulk of the data, beyond which the scale has broken down.
_INFLATED = 3.0
# A floor or a ceiling holds this share of the values, and this many times as many as any other value.
_PILED_SHARE, _PILED_RATIO = 0.25, 4
# A smaller pile is a floor too, if the other values reach down to it. Otherwise it is a code, such as −999.
_TOUCHING_SHARE = 0.1
_EXTREME = 6.0  # in robust sds
_FEWEST_UNTIED, _MOST_RATINGS = 5, 12
ORDINAL_ADVICE = 'If the values are ordered levels, use family="ordinal" (--family ordinal).'


def huber_variance(residuals: np.ndarray, c2: float) -> float:
    """The variance that Huber's scale equation finds. It breaks down sooner than the rough fit does, and
    a prior that did not widen with it would no longer be weak.
    """
    squares = np.sort(residuals**2)
    if np.isinf(c2):
        return float(squares.mean())
    # With the j smallest unclipped the equation is linear; the right j is the last whose own square is.
    divisors = len(squares) * huber_second_moment(c2) - c2**2 * np.arange(len(squares))[::-1]
    variances = np.cumsum(squares)[divisors > 0] / divisors[divisors > 0]
    return float(variances[np.flatnonzero(squares[divisors > 0] <= c2**2 * variances)[-1]])


def resolution(y: np.ndarray) -> float:
    """The smallest step of a response with many ties, and otherwise 0."""
    values = np.unique(y)
    return float(np.diff(values).min()) if 1 < len(values) < len(y) / 2 else 0.0


class Ties(NamedTuple):
    """The response's commonest value, where it holds most rows or is a floor or a ceiling."""

    value: float
    tied: int
    total: int
    end: str  # "floor", "ceiling" or ""
    spread: float  # of the other values about it; 0 if too few to tell from gross errors
    apart: bool  # the other values lie far from it
    values: int  # how many distinct ones the response has
    edge: float  # a floor or a ceiling; or, if that has too many digits, halfway to the next value

    @property
    def share(self) -> float:
        return self.tied / self.total

    def extreme(self, y: np.ndarray) -> np.ndarray:
        """Marks the values that the ties cannot explain."""
        far = np.abs(y - self.value) > _EXTREME * (self.spread or np.inf)
        return far | ((y == self.value) & (self.apart and self.share < 0.5))

    def remedy(self, response: str) -> str:
        found = [ORDINAL_ADVICE] if self.values <= _MOST_RATINGS else []
        if self.end and not self.apart:
            sign, side = ("<=", "left") if self.end == "floor" else (">=", "right")
            response = response if re.fullmatch(r"[\w.]+|.*[()].*", response) else f"`{response}`"
            status = f'ifelse({response} {sign} {self.edge:.12g}, "{side}", "none")'
            found.append(f"If that is a limit of measurement, write censored({response}, {status}).")
        if self.end == "floor" and self.value == 0:
            found.append(
                'If they are true zeros, use family="gamma" with zero="~ 1", or for counts '
                'family="negative_binomial".'
            )
        return " ".join(found) or "Check whether that value is a code for a missing one."

    def warning(self, response: str) -> WarningRecord:
        where = f"a {self.end} of {self.value:g}" if self.end else f"{self.value:g}"
        return WarningRecord(
            Kind.FLOOR,
            response,
            f"{self.tied:,} of the {self.total:,} values of the response ({100 * self.share:.0f} %) tie at "
            f"{where}. Normal errors cannot do that: the other rows may pass for outliers, and the intervals "
            f"may be wrong. {self.remedy(response)}",
        )


def heavy_ties(y: np.ndarray) -> Ties | None:
    values, counts = np.unique(y, return_counts=True)
    top, most = int(counts.argmax()), int(counts.max())
    end = "floor" if top == 0 else "ceiling" if top == len(values) - 1 else ""
    piled = end and most > max(_TOUCHING_SHARE * len(y), _PILED_RATIO * np.delete(counts, top).max(initial=0))
    if not piled and most <= max(len(y) / 2, 2):
        return None
    others, spread, apart = np.abs(y[y != values[top]] - values[top]), 0.0, False
    if len(others) >= _FEWEST_UNTIED:
        spread = 1.4826 * float(np.median(others))
        apart = others.min() > max(1.4826 * np.median(np.abs(others - np.median(others))), resolution(y)) * 2
    if apart and most <= _PILED_SHARE * len(y):
        return None
    edge = values[top]
    if float(f"{edge:.12g}") != edge and len(values) > 1:
        edge = (edge + values[top + 1 if end == "floor" else top - 1]) / 2
    return Ties(float(values[top]), most, len(y), end, spread, bool(apart), len(values), float(edge))


class ScaleCheck(NamedTuple):
    """What an estimate's residual sd is held against."""

    response: str  # its name
    bulk: float  # the residual sd of the rough fit
    step: float  # the response's resolution
    c2: float
    ties: Ties | None

    def warnings(self, standardised_sd: float) -> Iterator[WarningRecord]:
        """``standardised_sd`` is θ̃'s residual sd in units of ``bulk``."""
        response, bulk, step, c2, ties = self
        sigma = bulk * standardised_sd
        if ties is not None:
            yield ties.warning(response)
        if np.isinf(c2):
            return
        if sigma > _INFLATED * bulk and (ties is None or ties.share <= 0.5):
            yield WarningRecord(
                Kind.SCALE,
                response,
                f"The residual sd is {sigma / bulk:.3g} times that of the bulk of the data: there are more "
                "outliers than Huber's scale withstands (about a fifth), and they affect every estimate. "
                'For a regression, try estimator "mm".',
            )
        elif sigma < step / 2.5:
            yield WarningRecord(
                Kind.SCALE,
                response,
                f"The response moves in steps of {step:g}, far more than its residual sd. With so many ties "
                f"a robust scale is too small, and so are the intervals. {ORDINAL_ADVICE}",
            )
