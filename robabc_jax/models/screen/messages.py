"""What the screen did, and what else it might be, in the user's words."""

from collections.abc import Iterator, Sequence

import numpy as np

from robabc_jax.base.lists import abridged
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.outlying import SURE
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.family import LOG
from robabc_jax.models.families.gaussian import Gaussian
from robabc_jax.models.interface.reporter import SetAside
from robabc_jax.models.screen.assumptions import Serial, Spread
from robabc_jax.models.screen.evidence import Setting, Suspects
from robabc_jax.models.screen.misfit import Finding
from robabc_jax.models.screen.patterns import FITTED, Pattern

_NAMED, _MANY, _MOST_ZERO_TERMS = 20, 1 / 3, 3
_AS_NUMPYRO = "write the model in NumPyro, with {}, and sample it with RobustABC"


def _with_probabilities(set_aside: SetAside, row_word: str) -> list[tuple[str, float]]:
    rows, groups = set_aside.row_probabilities, set_aside.group_probabilities
    found = [
        (f"{group} {level}", groups[group][level] if groups else 1.0) for group, level in set_aside.groups
    ]
    each = zip(set_aside.rows, set_aside.positions, strict=True)
    return found + [(f"{row_word} {row}", 1.0 if rows is None else float(rows[i])) for row, i in each]


def listed(touched: SetAside, row_word: str) -> str:
    return abridged([name for name, _ in _with_probabilities(touched, row_word)], _NAMED)


def screen_warnings(set_aside: SetAside, row_word: str) -> Iterator[WarningRecord]:
    """Where nothing is sure, the report has a note and there is no warning."""
    named = _with_probabilities(set_aside, row_word)
    sure = abridged([name for name, chance in named if chance > SURE], _NAMED)
    likely = abridged([f"{name} ({chance:.2f})" for name, chance in named if chance <= SURE], _NAMED // 2)
    rows = 0 if set_aside.row_probabilities is None else len(set_aside.row_probabilities)
    # The noun, how many are set aside, and how many there are.
    kinds = [("rows", len(set_aside.rows), rows)]
    for group, levels in set_aside.group_probabilities.items():
        kinds.append((f"levels of {group}", [own for own, _ in set_aside.groups].count(group), len(levels)))
    many = any(size > 10 and count > _MANY * size for _, count, size in kinds)
    if not (sure or many):
        return
    counts = " and ".join(f"{count:,} of the {size:,} {noun}" for noun, count, size in kinds if count)
    text = f"The screen set aside {counts}. "
    text += f"What looks like gross error: {sure}. Check these data. " if sure else ""
    text += f"Less sure, with their probabilities: {likely}. " if likely else ""
    if many:
        text += "That is so many that they may be a second population, which the model lacks."
    yield WarningRecord(Kind.GUARD, listed(set_aside, row_word), text.strip())


def in_order(of_the_screen: Sequence[WarningRecord], *others: WarningRecord) -> tuple[WarningRecord, ...]:
    """Correlated rows explain no outlier, so the ``others`` come before that warning."""
    last = [each for each in of_the_screen if each.kind is Kind.CORRELATION]
    return (*(each for each in of_the_screen if each not in last), *others, *last)


def _units(suspects: Suspects) -> str:
    return f"levels of {suspects.group}" if suspects.group else "rows"


def _values(suspects: Suspects, setting: Setting) -> str:
    return f"effects of {suspects.group}" if suspects.group else f"residuals of {setting.response}"


def pattern_warning(pattern: Pattern, suspects: Suspects, setting: Setting, stays: bool) -> WarningRecord:
    outlying, members, units = suspects.outlying, pattern.members, _units(suspects)
    inside, sizes = int((outlying & members).sum()), suspects.sizes[outlying & members]
    side = "above" if (sizes > 0).mean() > 0.8 else "below" if (sizes < 0).mean() > 0.8 else None
    share = f"all {inside:,}" if inside == outlying.sum() else f"{inside:,} of the {outlying.sum():,}"
    text = f"The outliers follow a pattern: {share} outlying {units} are among the {members.sum():,} where "
    zeros = not suspects.group and np.mean(setting.y[outlying & members] == 0) > 0.5
    how = (
        "most of them are zeros" if zeros and pattern.kind != "value" else side and f"they lie {side} the fit"
    )
    text += f"{pattern.where}" + (f", and {how}" if how else "") + ". "
    if pattern.kind == "group":
        text += "Check that group's records. If it really varies more than the others, name its rows in keep."
        return WarningRecord(Kind.PATTERN, pattern.subject, text)
    if pattern.far:
        text += "Their covariates lie far from those of the other rows, so check these values. If they are "
        text += "right, the model does not hold out there: take a log of the covariate, or add a curved term."
        return WarningRecord(Kind.PATTERN, pattern.subject, text)
    text += "The data cannot say whether that is a fault or a finding. "
    text += "So the screen leaves them in, with a bounded influence. " if stays and setting.formula else ""
    text += "So the screen leaves them in. " if stays and not setting.formula else ""
    text += "If they are real, " + _remedy(pattern, suspects, setting, side, bool(zeros))
    if setting.zero_chances is None:  # For counts, its intervals would be too narrow.
        text += ' For the effects on the mean of all the data, use method="classical".'
    return WarningRecord(Kind.PATTERN, pattern.subject, text + " If they are errors, drop them." * stays)


def _remedy(pattern: Pattern, suspects: Suspects, setting: Setting, side: str | None, zeros: bool) -> str:
    name = pattern.subject
    numeric = name in setting.predictors and setting.predictors[name].levels is None
    plain = setting.family is Gaussian
    if zeros or pattern.kind == "value":
        if setting.formula:
            return f"{_for_zeros(setting, name if name in setting.predictors else None)}."
        model = "a zero-inflated or a two-part law" if setting.limit is None else "a beta-binomial law"
    elif name == FITTED:
        return f"try another scale for {setting.response}, or a curved term."
    elif numeric and side and not suspects.group:
        few = len(np.unique(setting.predictors[name].values)) <= _NAMED
        term = f"factor({name})" if few else f"bs({name}, df=6)"
        return f"the effect of {name} is no straight line: " + (
            f"use {term}." if setting.formula else "give it a curve, or a level for each value."
        )
    elif side:
        model = f"a mixture whose share depends on {name}"
    elif plain and not suspects.group:
        return f'let the spread differ: sigma="~ {name}" (--sigma "~ {name}").'
    else:
        model = f"a spread that depends on {name}"
    return (_AS_NUMPYRO.format(model) if setting.formula else f"give the model {model}") + "."


def _for_zeros(setting: Setting, column: str | None) -> str:
    """The options that allow for them. Unless a ``column`` is known, they may follow any predictor."""
    terms = column or " + ".join(list(setting.predictors)[:_MOST_ZERO_TERMS]) or "1"
    zero, family = f'zero="~ {terms}" (--zero "~ {terms}")', setting.family
    if family.takes_zero:
        remedy = f"add {terms} to zero" if setting.zero else f"give the zeros a chance of their own: {zero}"
        either = ', or let all the chances vary: family="beta_binomial" (--family beta_binomial)'
        return remedy + either * (family.of_trials and not family.extra)
    if family is Gaussian and setting.y.min() >= 0:
        return f'use a hurdle model: family="gamma" (--family gamma) and {zero}'
    return _AS_NUMPYRO.format("a two-part law")


def tails_warning(suspects: Suspects, setting: Setting) -> WarningRecord:
    what = _values(suspects, setting)
    text = (
        f"The {what} have heavy tails: many {_units(suspects)} lie far out for the model's law, but they do "
        "not stand apart from the rest. So the screen sets aside only what would be gross under heavy tails "
        "too. "
    )
    if setting.formula:
        text += "The rest has a bounded influence, and predictions understate the tails."
    else:
        text += "The rest counts as the model says: consider a law with heavier tails, such as Student's t."
    return WarningRecord(Kind.HEAVY_TAILS, suspects.group or setting.response, text)


def group_spread_warning(spread: Spread, group: str, setting: Setting) -> WarningRecord:
    column, ratio, (least, most), _ = spread
    remedy = f"Give each level of {column} a variance of its own"
    if setting.formula:
        remedy += f": write (0 + {column} || {group}) in place of (1 | {group})"
    return WarningRecord(
        Kind.WRONG_MODEL,
        column,
        f"The model is probably wrong: the spread of the effects of {group} differs by {column}. Their sd is "
        f"{ratio:.1f} times as large where it is {most} as where it is {least}. {remedy}. Until then the "
        f"intervals for {column} can mislead, and ordinary groups can pass for outliers.",
    )


def zeros_warning(observed: int, expected: float, setting: Setting) -> WarningRecord:
    law = "a zero-inflated law" if setting.limit is None else "a zero-inflated or a beta-binomial law"
    remedy = f"To allow for them, {_for_zeros(setting, None) if setting.formula else f'use {law}'}"
    return WarningRecord(
        Kind.WRONG_MODEL,
        setting.response,
        f"The model is probably wrong: {setting.response} has too many zeros, {observed:,} where the fit "
        f"expects {f'{expected:,.0f}' if expected > 1 else 'at most one'}. They are not set aside. {remedy}. "
        "Until then the estimates describe neither the zeros nor the other counts.",
    )


def breakdown_warning(suspects: Suspects, setting: Setting) -> WarningRecord:
    return WarningRecord(
        Kind.WRONG_MODEL,
        suspects.group or setting.response,
        f"The {_values(suspects, setting)} fall into separate clusters. Either a column that tells them "
        "apart is missing from the model, or there are more outliers than the screen withstands. Do not rely "
        "on this fit: plot the data, and add that column or drop what is wrong.",
    )


def serial_warning(serial: Serial, setting: Setting) -> WarningRecord:
    along, within, correlation = serial
    order = f"along {along}" if along else "in the order of the rows"
    first = f"If {along}'s effect is curved, add that to the model. Otherwise "
    if along and within:
        slope = f"({along} | {within})" if setting.formula else "one"
        first = f"If each level has a trend of its own and the model has no random slope, add {slope}. "
        first += "Otherwise "
    if not along:
        first = "If that order is one of time or place, "
    law = "AR(1) errors"
    remedy = _AS_NUMPYRO.format(law) if setting.formula else f"give the model {law}"
    if setting.family is Gaussian:
        form = f"ar1({along or 'time'}{f' | {within}' if within else ''})"
        remedy = f'fit with residual="{form}" (--residual "{form}")'
        remedy += "" if along else ", where time is a column that numbers the rows"
    return WarningRecord(
        Kind.CORRELATION,
        along or within or "",
        f"The residuals are serially correlated {order}{f', within {within}' if within else ''}: by about "
        f"{min(correlation, 0.99):.2f} between neighbours. The model takes them for independent, so the "
        f"intervals of trends are too narrow. {first}{remedy}.",
    )


def _other_family(y: np.ndarray, to_the_left: bool) -> str:
    """The options for a skewed response that is not negative, if there are any."""
    if (y == np.round(y)).all() and not y.all() and not to_the_left:
        return 'family="negative_binomial" (--family negative_binomial)'
    if (name := "beta" if y.max() < 1 else "" if to_the_left else "gamma") and y.all():
        return f'family="{name}" (--family {name})'
    return name and f'family="{name}" with zero="~ 1" (--family {name} --zero "~ 1")'


def misfit_warning(
    findings: list[Finding], response: str, y: np.ndarray, design: Design | None = None
) -> WarningRecord:
    """On the first of them. Only a formula has a ``design``."""
    cause, subject, size, _, (least, greatest), _ = findings[0]
    if "(" in response or y.min() < 0:
        scale = f"another scale for {response}, such as a log or a root"
    else:
        scale = f"log({response})" if y.min() > 0 else f"sqrt({response}) or log1p({response})"
    plain, other = design is not None and design.family is Gaussian, ""
    if design and plain and "(" not in response and y.min() >= 0 and design.series is None:
        other = _other_family(y, cause == "skew" and size < 0)
    elif design and design.family.link:
        scale = f"the Gaussian family on the {'log' if design.family.link is LOG else 'logit'} of {response}"
    if cause == "log":
        subject, remedy = response, f"Use {scale}, which fits far better"
        finding = f"{response} is skewed, or its spread grows with its mean"
    elif cause == "skew":
        subject, side = response, "right" if size > 0 else "left"
        finding = f"the residuals of {response} are skewed to the {side}"
        remedy = (
            f"Try {scale}" if size > 0 else f"Try another scale for {response}, such as a power or a logit"
        )
        if design and not plain:
            remedy = (
                f"Try {scale}"
                if design.family.link
                else "Try another scale inside censored(), such as a log or a root"
            )
    elif cause == "mean":
        subject, change = response, "grows" if greatest == "high" else "shrinks"
        finding = f"the spread of {response} {change} with its mean, by a factor of {size:.1f}"
        remedy = f"Try {scale}" if greatest == "high" else f"Try another scale for {response}"
    elif cause == "spread":
        finding = (
            f"the spread differs by {subject}: the residual sd is {size:.1f} times as large where it is "
        )
        finding += f"{greatest} as where it is {least}"
        remedy = f"It needs a variance for each level of {subject}"
        if {least, greatest} == {"low", "high"}:
            remedy = f"It needs a variance that changes with {subject}"
        if design and design.sigma is not None and (design.sigma.names or design.sigma.levels[0]):
            remedy += f": add {subject} to sigma"
        elif design and not plain:
            remedy += f", which this family lacks: {_AS_NUMPYRO.format('such a variance')}"
        elif design:
            remedy += f': fit with sigma="~ {subject}" (--sigma "~ {subject}")'
        if any(each.cause == "mean" and each.ends[1] == "high" for each in findings):
            remedy += f"; or, as the spread also grows with the mean, {scale}"
    else:
        finding = (
            f"the residuals follow {subject}, which is missing from the {'formula' if design else 'model'}"
        )
        remedy = f"Add {subject}" + (f", unless it is derived from {response}" if cause == "column" else "")
    if design and design.se is not None and cause in ("skew", "mean", "spread"):
        remedy = "The true effects are not normal: look for a missing moderator, or for publication bias"
    elif other and cause in ("log", "skew", "mean"):
        remedy += f"; or, for effects on the mean itself, {other}"
    return WarningRecord(
        Kind.WRONG_MODEL,
        subject,
        f"The model is probably wrong: {finding}. {remedy}. Until then ordinary rows can pass for outliers, "
        "and estimates and intervals can mislead.",
    )
