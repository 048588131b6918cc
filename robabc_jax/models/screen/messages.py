"""What the screen did, and what else it might be, in the user's words."""

from collections.abc import Iterator

import numpy as np

from robabc_jax.core.lists import abridged
from robabc_jax.core.reporter import Guarded
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.design import Design
from robabc_jax.models.screen.misfit import Finding

_NAMED = 20
# Less certain outliers are a note in the report, and no warning.
SURE = 0.99
_MANY, _HEAVY = 1 / 3, 0.2


def listed(touched: Guarded, row_word: str) -> str:
    groups = [f"{group} {level}" for group, level in touched.groups]
    return abridged(groups + [f"{row_word} {row}" for row in touched.rows], _NAMED)


def guard_warnings(guarded: Guarded, row_word: str) -> Iterator[WarningRecord]:
    every = [] if guarded.row_probabilities is None else [guarded.row_probabilities]
    every += [np.array(list(each.values())) for each in guarded.group_probabilities.values()]
    many = any(np.mean(each > 0.5) > _MANY and len(each) > 10 for each in every)
    if many or any(each.max() > SURE for each in every):
        names = listed(guarded, row_word)
        text = f"The guard set aside what looks like gross error: {names}. Check these data."
        if many:
            text += " That is so many that they may be a second population, which the model lacks."
        elif every[0].mean() > _HEAVY and np.mean(every[0] > SURE) < every[0].mean() / 3:
            text += (
                f" With the doubtful ones that is {every[0].mean():.0%} of the rows, so the errors may just "
                "have heavy tails. The residual variance then describes only their centre."
            )
        yield WarningRecord(Kind.GUARD, names, text)


def misfit_warning(
    findings: list[Finding], response: str, y: np.ndarray, design: Design | None = None
) -> WarningRecord:
    """On the first of them. Only a formula has a ``design``."""
    cause, subject, size, _, (least, greatest), _ = findings[0]
    if "(" in response or y.min() < 0:
        scale = f"another scale for {response}, such as a log or a root"
    else:
        scale = f"log({response})" if y.min() > 0 else f"sqrt({response}) or log1p({response})"
    if cause == "log":
        subject, remedy = response, f"Use {scale}, which fits far better"
        finding = f"{response} is skewed, or its spread grows with its mean"
    elif cause == "skew":
        subject, finding = (
            response,
            f"the residuals of {response} are skewed to the {'right' if size > 0 else 'left'}",
        )
        remedy = (
            f"Try {scale}" if size > 0 else f"Try another scale for {response}, such as a power or a logit"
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
        elif design:
            remedy += f': fit with sigma="~ {subject}" (--sigma "~ {subject}")'
        if any(each.cause == "mean" and each.ends[1] == "high" for each in findings):
            remedy += f"; or, as the spread also grows with the mean, {scale}"
    else:
        finding = (
            f"the residuals follow {subject}, which is missing from the {'formula' if design else 'model'}"
        )
        remedy = f"Add {subject}" + (f", unless it is derived from {response}" if cause == "column" else "")
    return WarningRecord(
        Kind.WRONG_MODEL,
        subject,
        f"The model is probably wrong: {finding}. {remedy}. Until then ordinary rows can pass for outliers, "
        "and estimates and intervals can mislead.",
    )
