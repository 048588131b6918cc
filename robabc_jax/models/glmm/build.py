"""A count model with random effects, a dispersion or both, from a design."""

from dataclasses import replace

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.problem import Extensions, Latent
from robabc_jax.models.assembly import ChosenPriors, Options, formula_model
from robabc_jax.models.counts.screening import screen_counts
from robabc_jax.models.counts.separation import separation_warnings
from robabc_jax.models.counts.start import PRIOR_NOISE, count_leverage, position_units
from robabc_jax.models.designs.arrays import orthonormalise, padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.effects.nesting import finest_first, nestings
from robabc_jax.models.effects.structure import variance_units
from robabc_jax.models.glmm import anchor as anchoring
from robabc_jax.models.glmm import equations, likelihood
from robabc_jax.models.glmm.data import MixedData
from robabc_jax.models.glmm.limits import check_variances, widened
from robabc_jax.models.glmm.matching import match
from robabc_jax.models.glmm.parameters import MixedParameters
from robabc_jax.models.glmm.reporter import MixedReporter
from robabc_jax.models.interface.model import Model
from robabc_jax.models.priors.defaults import coefficient_priors, effect_priors, half_cauchy_priors
from robabc_jax.models.screen.designs import set_aside_by
from robabc_jax.models.screen.messages import in_order, screen_warnings

# The screen takes the gross errors, and clipping a skewed count costs more than clipping a normal one.
ROW_CONSTANT, LEVEL_CONSTANT = 2.0, 2.5
_NO_CLIPPING = 1e6
# One event in a separated row moves η by about so much, which no kernel lets pass.
_EVENT = 8.0
_EXTENSIONS = Extensions(
    summary=equations.MixedSummary.at,
    moments=equations.moments,
    latent=Latent(MixedData.count_effects, likelihood.log_density),
    standardised=True,
)
_UNMATCHED = WarningRecord(
    Kind.SEPARATION,
    "",
    "The groups differ too much for the robust equations, as when most have only zeros or only successes. "
    "The estimate shown is a rough fit, whose variances and standard errors may be far too small. Go by the "
    "posterior, and see how much it changes with prior_variance.",
)


def mixed_count_model(design: Design, options: Options) -> Model:
    rounded, c1, c2, count = options.pad, options.c1, options.c2, len(design.response)
    binary = not design.family.can_be_outliers(design.response, design.trials).any()
    for term in design.random:
        if binary and len(term.levels) == count:
            raise InputError(
                f"The grouping {term.group!r} has one binary outcome in each group, so its variance cannot "
                "be estimated."
            )
    given = count_leverage(design, options.leverage)
    screened = screen_counts(design, given, options.guard, c1)
    anchor = anchoring.Anchor.of(design, screened.fit, screened.pair[0])
    infinite = list(check_variances(design, anchor, options.prior_variance))
    fit, effects, size = anchor.fit, anchor.effects(), design.fixed.shape[1]
    fitted, noise = anchor.base - design.offset, PRIOR_NOISE + sum(map(np.trace, fit.covariances))
    weak = coefficient_priors(design.fixed, float(np.median(fitted)), fitted, noise, fit.rows.leverage)
    # Half-Cauchy priors stay for the dispersion, and where nothing but the prior bounds a variance.
    firm = half_cauchy_priors(design.random, 1.0)[: None if design.family.extra else -1]
    between = {own.group: np.trace(each) for own, each in zip(fit.rows.effects, fit.covariances, strict=True)}
    row_noise = 1 / np.mean(fit.counts.precision)
    wide = [] if infinite else effect_priors(design.random, row_noise, between, np.ones(count))
    priors = ChosenPriors(design, options, weak, [*wide, *firm[len(wide) :]], firm[: len(wide)])

    # A unit of a coefficient's position is about its standard error.
    plain = orthonormalise(design.fixed)[1]
    precision_root = np.linalg.inv(plain @ np.linalg.cholesky(anchor.system(fit.rows.fixed).covariance))
    change, held = position_units(precision_root, anchor.geometry, anchor.separated, priors.fixed)
    change = change / np.sqrt(size * (2 if held else 1) or 1)
    fixed, rows = design.fixed @ change, rounded.rows(count)
    system = anchor.system(fixed)
    start, noises, errors = anchoring.variance_guides(fit.rows, system, len(design.parameters) - size)
    if fit.dispersion is not None:
        relative = 1 - 1 / fit.counts.inflation
        start[-1], errors[-1] = 1, np.sqrt(2 / (relative @ relative))
        noises[-1] = np.clip(relative @ (1 - relative) / (relative @ relative), 0.02, 20)
    extra = [fit.dispersion] if design.family.extra else []
    standard = priors.parameters(plain @ fit.solution[0], change, variance_units(effects), *extra)
    parameters = MixedParameters(**vars(standard), noise=np.append(np.zeros(size), noises), unsimulated=held)
    start = np.append(np.zeros(size), start)

    set_aside = set_aside_by(design, screened)
    reporter = MixedReporter(
        set_aside=set_aside,
        design=design,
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
        family=design.family.special_case(design.trials),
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
        *screen_warnings(set_aside, design.row_word),
    )
    return formula_model(
        equations,
        parameters,
        pair.mean(0),
        options=options,
        priors=priors,
        reporter=replace(reporter, data_warnings=warnings, penalised=bool(held) or not found),
        weighted=given is not None,
        data=matched.data,
        start=matched.position,
        noise=data.noise_size,
        extensions=replace(
            _EXTENSIONS,
            remaining=likelihood.remaining if options.guard else None,
            sufficient=found and covariance is None,
        ),
        spread=(pair[0] - pair[1]) / 2,
        screen=screened.screen(pair.mean(0)),
    )
