"""A posterior as a *record*: a dict of JSON values and arrays, which NetCDF and batch folders both hold.

It has ``draws``, the posterior's fields, and ``estimate``: None, or a dict of the estimate's.
"""

from typing import Any

Record = dict[str, Any]

# The format is these lists, not whatever fields the classes come to have.
POSTERIOR_FIELDS = (
    *("kinds", "terms", "warnings", "method", "bandwidth", "iterations", "seconds", "seed", "n_obs"),
    *("formula", "priors", "settings", "diagnostics"),
)
ESTIMATE_FIELDS = (
    *("names", "kinds", "group_weights", "group_effects", "guarded_rows", "guarded_groups", "n_obs"),
    *("formula", "warnings"),
)
ESTIMATE_ARRAYS = (
    *("theta", "sensitivity", "variability", "sandwich", "converged", "on_boundary", "root"),
    "row_weights",
)
# A file need not have these, nor the estimate's "excused", the posterior's
# "screening_errors", "recipe" and "route", or "warning_kinds" in either part.
OPTIONAL_ESTIMATE_FIELDS = (
    "row_limit",
    "group_limits",
    "guarded_positions",
    "row_word",
    "group_probabilities",
)
OPTIONAL_ESTIMATE_TABLES = ("set_aside", "with_and_without", "route")
OPTIONAL_ESTIMATE_ARRAYS = ("row_probabilities",)


def with_tuples(value: Any) -> Any:
    """JSON has only lists, where results hold tuples."""
    if isinstance(value, dict):
        return {key: with_tuples(item) for key, item in value.items()}
    return tuple(map(with_tuples, value)) if isinstance(value, list) else value
