"""Where a fit's marginal means hold its covariates. A code such as 999 must not count in a mean."""

from typing import Any

import numpy as np

from robabc_jax.formula.recipes import reference_record
from robabc_jax.formula.reference import without_far_values
from robabc_jax.models.designs.design import Design
from robabc_jax.models.interface.model import Model
from robabc_jax.results.estimate import Estimate
from robabc_jax.samplers.methods import method_of


def holds_covariates(model: Model) -> bool:
    design = getattr(model.reporter, "design", None)
    return isinstance(design, Design) and bool(design.held)


def fitted_recipe(model: Model, estimate: Estimate | None, method: str) -> dict[str, Any] | None:
    """The model's recipe, less the far covariates of outliers. A classical posterior has no outliers."""
    recipe = model.labels.recipe
    if recipe is None or estimate is None or not method_of(method).robust or not holds_covariates(model):
        return recipe
    design: Any = model.reporter.design  # type: ignore[attr-defined]
    outlying, encoder = _outlying(design, estimate), design.encoder
    if outlying.all() or not outlying.any():
        return recipe
    changed = {
        name: without_far_values(encoder.syntax, name, encoder.reference[name], numbers, outlying)
        for name, numbers in design.held.items()
    }
    return recipe | reference_record(encoder.reference | changed)


def _outlying(design: Design, estimate: Estimate) -> np.ndarray:
    """The rows that are set aside or have little weight, for their leverage too, or whose group is."""
    outlying = np.isin(np.arange(len(design.rows)), estimate._guarded_positions)
    if estimate.row_weights is not None:
        weights = estimate._weights(None)
        outlying |= weights.set_aside | (weights.values < weights.limit)
    groups = set(estimate._outlying_groups())
    for term in design.random if groups else ():
        outlying |= np.array([(term.group, level) in groups for level in term.levels])[term.index]
    return outlying
