"""What the observed counts can and cannot determine, whatever simulated ones would. NumPy."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.linalg import eigh

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.models.counts.modes import Modes
from robabc_jax.models.designs.design import Design
from robabc_jax.models.effects.henderson import Henderson
from robabc_jax.models.glmm.anchor import Anchor
from robabc_jax.models.priors.given import Priors

# A simulated standard error over the least that the counts allow. Ordinary data give 0.87 or more.
_TYPICAL = 0.8


def check_variances(design: Design, anchor: Anchor, prior_variance: Priors) -> Iterator[WarningRecord]:
    """If the trials of each group all agree, the likelihood has no upper end in that group's variance.

    Rows that the coefficients separate are no evidence. Only a prior that the user chose is worth sampling,
    unless most groups are single trials and so the likelihood is nearly flat.
    """
    if (trials := design.trials) is None:
        return
    y = design.response
    for term in design.random:

        def agree(rows: np.ndarray, index: np.ndarray = term.index) -> bool:
            successes, failures = (np.bincount(index, each * rows) for each in (y, trials - y))
            return not (successes * failures).any()

        if "Intercept" not in term.names or not agree(~anchor.separated):
            continue
        rows = ~anchor.geometry.separated(design)
        totals, full = (np.bincount(term.index, each * rows) for each in (trials, y))
        if not agree(rows) or totals.max() < 2:
            continue
        name, groups = f"var(Intercept|{term.group})", np.count_nonzero(totals)
        finding = (
            f"The estimate of {name} is infinite: no group of {term.group!r} has both outcomes"
            f"{'' if rows.all() else ', apart from rows that the fixed effects predict perfectly'} "
            f"({np.count_nonzero(full):,} have only successes, and {groups - np.count_nonzero(full):,} only "
            "failures)."
        )
        given = name in prior_variance if isinstance(prior_variance, Mapping) else prior_variance is not None
        if not given and totals.sum() >= 2 * groups:
            raise InputError(
                f"{finding} Each group is then one observation: keep one binary outcome for each, and drop "
                "that random term. To fit this model anyway, give a prior_variance that bounds the variance."
            )
        text = f"{finding} The values shown are those of a rough fit, and only the prior bounds the variance."
        yield WarningRecord(Kind.SEPARATION, name, text)


def widened(covariance: np.ndarray, fit: Modes, fixed: np.ndarray, held: int) -> np.ndarray | None:
    """The estimate's ``covariance``, raised to what the counts allow. None if it is near enough to that.

    It was simulated with fresh effects. Under a large variance, such samples can hold far more events than
    the data do, and so claim more precision. ``fit`` has the data's own effects, and the first ``held``
    coefficients are not simulated.
    """
    rows, own = fit.rows, slice(held, fixed.shape[1])
    weights = rows.leverage * fit.counts.precision
    least = Henderson(rows.sparsity, fit.system.values, fixed[:, own], weights + 1e-12, 1e-9).covariance
    if not least.size:
        return None
    ratios, directions = eigh(covariance[own, own], least)
    if ratios.min() > _TYPICAL**2:
        return None
    raised, directions = covariance.copy(), least @ directions
    raised[own, own] += directions * np.maximum(1 - ratios, 0) @ directions.T
    return raised
