"""A model with simulated equations, from a design: any but a Gaussian one or a plain regression of counts."""

from dataclasses import replace

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.core.problem import Extensions, Latent
from robabc_jax.models.assembly import Options, formula_model
from robabc_jax.models.counts.screening import screen_counts
from robabc_jax.models.counts.separation import separation_warnings
from robabc_jax.models.counts.standard import Standard
from robabc_jax.models.counts.start import count_leverage, position_units
from robabc_jax.models.designs.arrays import orthonormalise, padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.effects.nesting import finest_first, nestings
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.glmm import anchor as anchoring
from robabc_jax.models.glmm import equations, likelihood
from robabc_jax.models.glmm.data import MixedData
from robabc_jax.models.glmm.limits import (
    check_dispersion,
    check_variances,
    is_wasteful,
    rough_warnings,
    vague_zeros,
    widened,
)
from robabc_jax.models.glmm.matching import match
from robabc_jax.models.glmm.parameters import MixedParameters
from robabc_jax.models.glmm.priors import in_users_units, mixed_priors
from robabc_jax.models.glmm.reporter import MixedReporter
from robabc_jax.models.interface.model import Model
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


def _check_trials(design: Design) -> None:
    if design.family.can_be_outliers(design.response, design.trials).any():
        return
    if design.family.extra:
        raise InputError(
            'With one trial in each row, the dispersion cannot be estimated. Use family="binomial", with a '
            "random intercept for any groups."
        )
    for term in design.random:
        if len(term.levels) == len(design.response):
            raise InputError(
                f"The grouping {term.group!r} has one binary outcome in each group, so its variance cannot "
                "be estimated."
            )


def mixed_count_model(design: Design, options: Options) -> Model:
    rounded, c1, c2, count = options.pad, options.c1, options.c2, len(design.response)
    _check_trials(design)
    given, standard = count_leverage(design, options.leverage), Standard.of(design)
    screened = screen_counts(standard, given, options.guard, c1)
    anchor = anchoring.Anchor.of(design, screened.fit, screened.pair[0])
    check_dispersion(design, anchor.fit)
    infinite = list(check_variances(design, anchor, options.prior_variance))
    fit, effects, size = anchor.fit, anchor.effects(), design.fixed.shape[1]
    priors = mixed_priors(design, standard, anchor, options, not infinite)

    # A unit of a coefficient's position is about its standard error.
    plain = orthonormalise(design.fixed)[1]
    precision_root = np.linalg.inv(plain @ np.linalg.cholesky(anchor.system(fit.rows.fixed).covariance))
    own = list(priors.fixed.values())
    own = [own[size - 1], *own[: size - 1]] if design.levels else own[:size]
    change, held = position_units(precision_root, anchor.geometry, anchor.separated, own, standard.unit)
    change = change / np.sqrt(size * (2 if held else 1) or 1)
    fixed, rows = design.fixed @ change, rounded.rows(count)
    system = anchor.system(fixed)
    start, noises, errors = anchor.guides(system, len(design.parameters))
    in_units = in_users_units(design, standard, anchor, priors, plain @ fit.solution[0], change)
    gaps = len(fit.shape) if design.levels else 0
    parameters = MixedParameters(**vars(in_units), noise=noises, unsimulated=held, gaps=gaps)

    set_aside = set_aside_by(design, screened)
    reporter = MixedReporter(
        set_aside=set_aside,
        design=design,
        rows=fit.rows._replace(y=standard.design.response, offset=anchor.base, fixed=fixed, effects=effects),
        start=fit.predictor,
        parameters=parameters,
        kept=[1 - each for each in screened.set_aside],
        rare=screened.rare,
        constants=(c1, c2),
        dispersion=fit.dispersion,
        shape_units=anchor.shape_units,
        unit=standard.unit,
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
        laws=standard.laws.for_engine(rows),
        dispersion=fit.dispersion,
        shape=fit.shape,
        shape_units=anchor.shape_units,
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
    )
    pair = padded(screened.pair, rows, 1)
    matched = match(data, parameters, start, errors, pair)
    modes = reporter.modes(matched.position, robust=True, y=screened.pair[0])
    if (covariance := widened(matched.data.covariance, modes, fixed, held)) is not None:
        matched = matched._replace(data=replace(matched.data, covariance=covariance))
    found, vague = matched.found and not infinite, vague_zeros(design, fit)
    sufficient = found and covariance is None and vague.max() < 1
    if not isinstance(fit.counts, Counts):
        sufficient = sufficient and not held and not is_wasteful(matched.data.covariance, modes, fixed)

    shown = "a fit that gives them a few events" if isinstance(fit.counts, Counts) else "a penalised fit"
    warnings = in_order(
        (*infinite, *screened.warnings),
        *design.warnings,
        *separation_warnings(design, anchor.geometry, anchor.separated, shown),
        *([] if infinite else rough_warnings(design, matched.found, vague)),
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
            sufficient=bool(sufficient),
            continuous=bool(standard.laws.smooth and sufficient),
        ),
        spread=(pair[0] - pair[1]) / 2,
        screen=screened.screen(pair.mean(0)),
    )
