"""What the observed counts can and cannot determine, whatever simulated ones would. NumPy."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.linalg import eigh

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.models.counts.modes import LEAST_DISPERSION, Modes
from robabc_jax.models.counts.separation import row_names
from robabc_jax.models.designs.design import Design
from robabc_jax.models.effects.henderson import Henderson
from robabc_jax.models.glmm.anchor import Anchor
from robabc_jax.models.priors.given import Priors

# A simulated standard error over the least that the counts allow. Ordinary data give 0.87 or more.
_TYPICAL, _WASTEFUL = 0.8, 1.3
_VAGUE_INFLATION, _VAGUE_HURDLE, _OWN_ZEROS = 0.4, 1.0, 0.01
_UNBOUNDED = 2.0  # times those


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
        rows = ~anchor.geometry.separated(design.sides)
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


def check_dispersion(design: Design, fit: Modes) -> None:
    """A family whose dispersion cannot be 0 needs responses that vary about the fit."""
    if not design.family.extra or design.family.limit:
        return
    spare = int(fit.rows.laws.measured(fit.rows.y).sum()) - design.fixed.shape[1]
    if spare < 1 or (fit.dispersion or 0) < 100 * LEAST_DISPERSION:
        cause = "too few rows are measured" if spare < 1 else "the model fits most rows exactly"
        raise InputError(
            f"{design.family.extra} cannot be estimated, since {cause}. Drop some terms, or look for a "
            "predictor that is made from the response, or for values that tie."
        )


def rough_warnings(design: Design, matched: bool, vague: np.ndarray) -> Iterator[WarningRecord]:
    """``vague`` is from ``vague_zeros``."""
    rough = " The estimate shown is a rough fit, whose standard errors may be far too small." * (not matched)
    if (rows := vague > (_UNBOUNDED if matched else 1)).any():
        yield WarningRecord(
            Kind.SEPARATION,
            "zero",
            f"The data hardly bound the chance of an extra zero in {rows.sum():,} of {len(rows):,} rows "
            f"({row_names(design, rows)}): there may be none there, or nothing else. So the intervals of "
            f"zero's coefficients depend on their prior. Consider fewer terms in zero, or none.{rough}",
        )
    elif not matched and design.random:
        yield WarningRecord(
            Kind.SEPARATION,
            "",
            "The groups differ too much for the robust equations, as when most have only zeros or only "
            f"successes.{rough} Go by the posterior, and see how much it changes with prior_variance.",
        )
    elif not matched:
        text = f"The robust equations have no root that the model can reach.{rough} Go by the posterior."
        yield WarningRecord(Kind.SEPARATION, "", text)


def _least_covariance(fit: Modes, fixed: np.ndarray) -> np.ndarray:
    weights = fit.rows.leverage * fit.counts.information(fit.rows.y)
    return Henderson(fit.rows.sparsity, fit.system.values, fixed, weights + 1e-12, 1e-9).covariance


def is_wasteful(covariance: np.ndarray, fit: Modes, fixed: np.ndarray) -> bool:
    """Whether the simulated coefficients, given the other parameters, are far less precise than the data's.

    Censored data can be so, since the limits of the values that were seen are only guessed.
    """
    size, least = fixed.shape[1], _least_covariance(fit, fixed)
    return bool(eigh(np.linalg.pinv(covariance)[:size, :size], np.linalg.inv(least))[0].min() < _WASTEFUL**-2)


def vague_zeros(design: Design, fit: Modes) -> np.ndarray:
    """Each row's standard error of its log odds of an extra zero, over the largest that the equations bear.

    Where the other law has zeros too, the likelihood soon levels off towards no extra ones at all.
    """
    if (columns := fit.rows.laws.zero) is None:
        return np.zeros(len(design.response))
    errors = np.sqrt(((columns @ fit.shape_step(fit.row_weights)[1]) * columns).sum(1))
    return errors / np.where(np.exp(fit.counts.plain.log_zero) > _OWN_ZEROS, _VAGUE_INFLATION, _VAGUE_HURDLE)


def widened(covariance: np.ndarray, fit: Modes, fixed: np.ndarray, held: int) -> np.ndarray | None:
    """The estimate's ``covariance``, raised to what the counts allow. None if it is near enough to that.

    It was simulated with fresh effects. Under a large variance, such samples can hold far more events than
    the data do, and so claim more precision. ``fit`` has the data's own effects, and the first ``held``
    coefficients are not simulated.
    """
    own, least = slice(held, fixed.shape[1]), _least_covariance(fit, fixed[:, held:])
    if not least.size:
        return None
    ratios, directions = eigh(covariance[own, own], least)
    if ratios.min() > _TYPICAL**2:
        return None
    raised, directions = covariance.copy(), least @ directions
    raised[own, own] += directions * np.maximum(1 - ratios, 0) @ directions.T
    return raised
