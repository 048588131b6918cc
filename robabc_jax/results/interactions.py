"""What the coefficients of a term mean where it is part of an interaction."""

import re
from collections.abc import Collection, Iterator

from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind, WarningRecord


def _partners(term: str, terms: Collection[str]) -> list[str]:
    """The other variables of the interactions that hold this term."""
    own, *others = (re.split(r":(?![^(]*\))", each) for each in (term, *terms))
    wider = (each for each in others if set(own) < set(each))
    return list(dict.fromkeys(name for each in wider for name in each if name not in own))


def conditional_test(term: str, terms: Collection[str]) -> Iterator[WarningRecord]:
    if term in terms and (partners := _partners(term, terms)):
        yield WarningRecord(
            Kind.CONDITIONAL_TEST,
            term,
            f"{term} is part of an interaction, so this tests it only at the reference level, or at 0, of "
            f"{listing(partners)}. For its effect on average, use anova() or means().",
        )


def interaction_notes(terms: Collection[str]) -> list[str]:
    if not (inside := [term for term in terms if _partners(term, terms)]):
        return []
    return [
        f"The coefficients of {listing(inside)} hold at the reference level, or at 0, of what they interact "
        "with. anova() and means() (--anova, --means) average over it."
    ]
