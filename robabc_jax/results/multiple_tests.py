"""One term, tested in every fit of a batch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from robabc_jax.base.errors import InputError, warn
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.results.interactions import conditional_test
from robabc_jax.results.outcomes import STATISTICS, Outcome
from robabc_jax.results.tails import evidence_of, q_values

if TYPE_CHECKING:
    import pandas as pd

_MEDIAN = STATISTICS.index("median")


def tested(outcomes: Mapping[Any, Outcome], term: str) -> pd.DataFrame:
    import pandas as pd

    if not isinstance(term, str):
        raise InputError(f"Name one term or coefficient to test, not {term!r}.")
    rows = [_row(each, term) for each in outcomes.values()]
    index = pd.Index(list(outcomes), name="fit", tupleize_cols=False)
    table = pd.DataFrame(
        [row or ("", math.nan, math.nan) for row in rows], index, ["coefficient", "median", "fbst"]
    )
    fitted = [each for each in outcomes.values() if each.status != "failed"]
    terms = {name: None for each in fitted for name in each.terms}
    if not any(rows):
        names = terms | {name: None for each in fitted for name in list(each.tests) or dict(each.parameters)}
        known = f"They have {listing(names, limit=20)}." if names else "Every fit failed."
        raise InputError(f"No fit has a term or a coefficient {term!r}. {known}")
    table["q_value"] = q_values(table["fbst"].to_numpy())
    table["status"] = [each.status for each in outcomes.values()]
    table["warnings"] = [" ".join(each.warned_of) for each in outcomes.values()]
    warnings = list(conditional_test(term, terms))
    if len(left := table.index[table["fbst"].isna()]):
        text = (
            f"{len(left):,} of {len(table):,} fits have no test of {term}, and do not count: {listing(left)}."
        )
        warnings.append(WarningRecord(Kind.BATCH, term, text))
    warn(warnings)
    table.attrs["warnings"] = [each.text for each in warnings]
    return table


def _row(outcome: Outcome, term: str) -> tuple[str, float, float] | None:
    """The term's largest coefficient, its median, and the evidence."""
    if outcome.status == "failed":
        return None
    medians = {
        name: row[_MEDIAN] for (name, _), row in zip(outcome.parameters, outcome.statistics, strict=True)
    }
    names = outcome.terms.get(term, (term,))
    evidence = outcome.tests.get(names[0] if len(names) == 1 else term)
    if evidence is None and (not outcome.terms or term in medians):
        if outcome.posterior is None:
            if outcome.tests and term not in medians:
                return None
            raise InputError(
                f"The fit {outcome.label!r} was stored without draws, and without a test of {term!r}. Run "
                "the batch again in a new folder, with draws."
            )
        posterior = outcome.posterior()
        if term in medians or term in posterior.terms or term in posterior.draws:
            evidence = evidence_of(posterior, names := tuple(posterior._select(term)))
    if evidence is None:
        return None
    largest = names[int(np.argmax([abs(medians[name]) for name in names]))]
    return largest, float(medians[largest]), evidence
