"""A count model with random effects, a negative binomial dispersion or both, from a design."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from robabc_jax.core.errors import InputError
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Extensions, Latent
from robabc_jax.core.specification import Specification, describe
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.arrays import orthonormalise, padded
from robabc_jax.models.default_priors import (
    coefficient_priors,
    earlier_priors,
    effect_priors,
    half_cauchy_priors,
)
from robabc_jax.models.design import Design
from robabc_jax.models.glm.build import PRIOR_NOISE, check_counts, count_leverage, position_units
from robabc_jax.models.glm.screening import screen_counts
from robabc_jax.models.glm.separation_messages import separation_warnings
from robabc_jax.models.glmm import anchor as anchoring
from robabc_jax.models.glmm import equations, likelihood
from robabc_jax.models.glmm.data import MixedData, count_effects
from robabc_jax.models.glmm.limits import check_variances, widened
from robabc_jax.models.glmm.matching import match
from robabc_jax.models.glmm.parameters import MixedParameters
from robabc_jax.models.glmm.reporter import MixedReporter
from robabc_jax.models.glmm.simulator import noise_size
from robabc_jax.models.linear.names import correlation_priors, guarded_by, parameter_names
from robabc_jax.models.linear.nesting import finest_first, nestings
from robabc_jax.models.padding import UNPADDED, Padding
from robabc_jax.models.priors import Priors, choose_priors
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import guard_warnings, in_order
from robabc_jax.models.standardised import StandardisedParameters

# The screen takes the gross errors, and clipping a skewed count costs more than clipping a normal one.
ROW_CONSTANT, LEVEL_CONSTANT = 2.0, 2.5
_NO_CLIPPING = 1e6
# One event in a separated row moves η by about so much, which no kernel lets pass.
_EVENT = 8.0
_EXTENSIONS = Extensions(
    summary=equations.MixedSummary.at,
    moments=equations.moments,
    latent=Latent(count_effects, likelihood.log_density),
    standardised=True,
)
_UNMATCHED = WarningRecord(
    Kind.SEPARATION,
    "",
    "The groups differ too much for the robust equations, as when most have only zeros or only successes. "
    "The estimate shown is a rough fit, whose variances and standard errors may be far too small. Go by the "
    "posterior, and see how much it changes with prior_variance.",
)


def mixed_count_model(
    design: Design,
    *,
    family: str,
    c1: float = ROW_CONSTANT,
    c2: float = LEVEL_CONSTANT,
    guard: Guard | bool = True,
    leverage: Any = False,
    prior_fixed: Priors = None,
    prior_variance: Priors = None,
    prior_correlation: float = 1.0,
    pad: Padding | None = None,
) -> Model:
    """The options are those of ``from_formula``. ``pad`` rounds sizes up, so that similar designs stack."""
    check_counts(design)
    rounded, dispersed, count = pad or UNPADDED, family == "negative_binomial", len(design.response)
    binary = design.trials is not None and bool((design.trials == 1).all())
    for term in design.random:
        if binary and len(term.levels) == count:
            raise InputError(
                f"The grouping {term.group!r} has one binary outcome in each group, so its variance cannot "
                "be estimated."
            )
    given = count_leverage(design, leverage)
    screened = screen_counts(
        design, np.ones(count) if given is None else given, dispersed=dispersed, guard=guard, c1=c1
    )
    anchor = anchoring.Anchor.of(design, screened.fit, screened.pair[0])
    infinite = list(check_variances(design, anchor, prior_variance))
    fit, effects, size = anchor.fit, anchor.effects(), design.fixed.shape[1]
    names, kinds = (each[:-1] for each in parameter_names(design))
    names, kinds = names + ("dispersion",) * dispersed, kinds + ("variance",) * dispersed

    fitted, noise = anchor.base - design.offset, PRIOR_NOISE + sum(map(np.trace, fit.covariances))
    weak = coefficient_priors(design.fixed, float(np.median(fitted)), fitted, noise, fit.rows.leverage)
    fixed_priors = choose_priors("prior_fixed", prior_fixed, dict(zip(names, weak, strict=False)))
    variances = [name for name, kind in zip(names, kinds, strict=True) if kind == "variance"]
    # Half-Cauchy priors stay for the dispersion, and where nothing but the prior bounds a variance.
    firm = half_cauchy_priors(design.random, 1.0)
    between = {own.group: np.trace(each) for own, each in zip(fit.rows.effects, fit.covariances, strict=True)}
    row_noise = 1 / np.mean(fit.counts.variance / fit.counts.inflation**2)
    wide = [] if infinite else effect_priors(design.random, row_noise, between, np.ones(count))
    weak_variances = dict(zip(variances, [*wide, *firm[len(wide) :]], strict=False))
    priors = fixed_priors | choose_priors("prior_variance", prior_variance, weak_variances)

    # A unit of a coefficient's position is about its standard error.
    plain = orthonormalise(design.fixed)[1]
    precision_root = np.linalg.inv(plain @ np.linalg.cholesky(anchor.system(fit.rows.fixed).covariance))
    change, held = position_units(precision_root, anchor.geometry, anchor.separated, fixed_priors)
    change = change / np.sqrt(size * (2 if held else 1) or 1)
    fixed, rows = design.fixed @ change, rounded.rows(count)
    system = anchor.system(fixed)
    start, noises, errors = anchoring.variance_guides(fit.rows, system, len(names) - size)
    if fit.dispersion is not None:
        relative = 1 - 1 / fit.counts.inflation
        start[-1], errors[-1] = 1, np.sqrt(2 / (relative @ relative))
        noises[-1] = np.clip(relative @ (1 - relative) / (relative @ relative), 0.02, 20)
    standard = StandardisedParameters.of(
        padded(plain @ fit.solution[0], len(names)),
        block_diag(change, anchoring.variance_units(design, effects), *[fit.dispersion] * dispersed),
        {names.index(name): prior for name, prior in priors.items()},
        (*(len(term.names) for term in design.random), *[1] * dispersed),
        prior_correlation,
    )
    parameters = MixedParameters(**vars(standard), noise=np.append(np.zeros(size), noises), unsimulated=held)
    start = np.append(np.zeros(size), start)

    guarded = guarded_by(design, effects, screened.probabilities, screened.set_aside, screened.moves)
    reporter = MixedReporter(
        guarded=guarded,
        design=replace(design, unused=dict),
        family=family,
        rows=fit.rows._replace(y=design.response, offset=anchor.base, fixed=fixed, effects=effects),
        start=fit.predictor,
        parameters=parameters,
        kept=[1 - each for each in screened.set_aside],
        rare=screened.rare,
        constants=(c1, c2),
    )
    order, slots = finest_first(effects), fit.rows.sparsity.slots
    classical, remaining = (
        anchoring.evidence(
            reporter.modes(start, robust=bool(i)), fixed, trust, screened.set_aside[1:] * i, rounded
        )
        for i, trust in enumerate(screened.trust)
    )
    events = fixed[:, :held] * anchor.separated[:, None]
    events *= _EVENT / np.abs(events).max(0, initial=0)
    data = MixedData(
        fixed=padded(fixed, rows),
        within=padded(system.within, rows),
        base=padded(anchor.base, rows),
        trials=None
        if design.trials is None
        else np.pad(1.0 * design.trials, (0, rows - count), constant_values=1),
        dispersion=fit.dispersion,
        weights=padded(fit.rows.leverage, rows),
        separated=padded(events, rows).T,
        factors=tuple(anchoring.levels_of(effects[i], system.coupling[slots[i]], rounded) for i in order),
        nestings=tuple(nestings([effects[i] for i in order], rounded)),
        evidence=(classical, remaining),
        sweeps=np.int32(anchoring.sweeps_for(fit)),
        c1=min(float(c1), _NO_CLIPPING),
        c2=min(float(c2), _NO_CLIPPING),
        centre=0 * start,
        gain=np.eye(len(start)),
        covariance=np.eye(len(start)),
        terms=tuple(len(term.names) for term in design.random),
        binary=binary,
    )
    pair = padded(screened.pair, rows, 1)
    matched = match(data, parameters, start, np.append(np.ones(size), errors), pair)
    modes = reporter.modes(matched.position, robust=True, y=screened.pair[0])
    if (covariance := widened(matched.data.covariance, modes, fixed, held)) is not None:
        matched = matched._replace(data=replace(matched.data, covariance=covariance))
    found = matched.found and not infinite

    warnings = in_order(
        (*infinite, *screened.warnings),
        *design.warnings,
        *separation_warnings(design, anchor.geometry, anchor.separated, "a fit that gives them a few events"),
        *[_UNMATCHED] * (not matched.found and not infinite),
        *guard_warnings(guarded, design.row_word),
    )
    described = {name: describe(prior) for name, prior in priors.items()}
    options = {
        "family": family,
        "c1": float(c1),
        "c2": float(c2),
        "guard": bool(guard),
        "leverage": given is not None,
    }
    return Model(
        equations.estimating_function,
        equations.simulate,
        parameters,
        pair.mean(0),
        data=matched.data,
        start=matched.position,
        correction=equations.correction,
        noise=noise_size(data),
        extensions=replace(
            _EXTENSIONS,
            remaining=likelihood.remaining if guard else None,
            sufficient=found and covariance is None,
        ),
        labels=design.labels(names, kinds),
        specification=Specification(
            described | correlation_priors(design, prior_correlation),
            options,
            earlier=earlier_priors(priors, weak_variances, firm[: len(wide)]),
        ),
        reporter=replace(reporter, data_warnings=warnings, penalised=bool(held) or not found),
        spread=(pair[0] - pair[1]) / 2,
        screen=screened.screen(pair.mean(0)),
    )
