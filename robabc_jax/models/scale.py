"""Huber's scale on the host, and the data on which it should not be taken at face value."""

from collections.abc import Iterator

import numpy as np

from robabc_jax.core.psi import huber_second_moment

# θ̃'s residual sd against that of the bulk of the data, beyond which the scale has broken down.
_INFLATED = 3.0


def huber_variance(residuals: np.ndarray, c2: float) -> float:
    """The variance that Huber's scale equation finds. It breaks down sooner than the rough fit does, and
    a prior that did not widen with it would no longer be weak.
    """
    squares = np.sort(residuals**2)
    if np.isinf(c2):
        return float(squares.mean())
    # With the j smallest unclipped the equation is linear; the right j is the last whose own square is.
    room = len(squares) * huber_second_moment(c2) - c2**2 * np.arange(len(squares))[::-1]
    variances = np.cumsum(squares)[room > 0] / room[room > 0]
    return float(variances[np.flatnonzero(squares[room > 0] <= c2**2 * variances)[-1]])


def resolution(y: np.ndarray) -> float:
    """The smallest step of a response with many ties, and otherwise 0."""
    values = np.unique(y)
    return float(np.diff(values).min()) if 1 < len(values) < len(y) / 2 else 0.0


def scale_doubts(sigma: float, bulk: float, step: float, c2: float) -> Iterator[str]:
    """``sigma`` is θ̃'s residual sd, ``bulk`` that of the rough fit and ``step`` the resolution."""
    if np.isinf(c2):
        return
    if sigma > _INFLATED * bulk:
        yield (
            f"The residual sd is {sigma / bulk:.3g} times that of the bulk of the data: there are more "
            "outliers than Huber's scale withstands (about a fifth), and they affect every estimate. "
            'For a regression, try estimator "mm".'
        )
    elif sigma < step / 2.5:
        yield (
            f"The response moves in steps of {step:g}, far more than its residual sd. With so many ties a "
            "robust scale is too small, and so are the intervals."
        )
