"""The fits of a batch: a summary and a status for each, and their posteriors on demand."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind, Warned, WarningRecord
from robabc_jax.results.multiple_tests import tested
from robabc_jax.results.outcomes import COLUMNS, Outcome, finished_in
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.report import Displayed, Report
from robabc_jax.storage.batch_folder import BatchFolder

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

STATUSES = ("ok", "unreliable", "failed")
DISCOVERY_RATE = 0.05
_SHOWN, _EXAMPLES = 10, 3
_WARNINGS: dict[str, str] = {
    Kind.DATA: "rows or columns were dropped, or look wrong",
    Kind.DUPLICATES: "rows are duplicated",
    Kind.OVERDISPERSION: "the counts vary more than the family allows",
    Kind.MISFIT: "too many rows are impossible under the model",
    Kind.WRONG_MODEL: "the model looks wrong (skew, an unequal spread or a missing term)",
    Kind.PATTERN: "the outliers follow a column, a group or a value",
    Kind.CORRELATION: "neighbouring rows are correlated",
    Kind.SEPARATION: "the outcomes are separated",
    Kind.UNCHECKED_ROWS: "some rows cannot be checked against others",
    Kind.UNDETERMINED: "the data leave a parameter undetermined",
    Kind.FLOOR: "many values are tied",
    Kind.PRECISION: "the numbers are near the limits of floating point",
    Kind.GUARD: "outliers were set aside",
    Kind.HEAVY_TAILS: "the tails are heavy",
    Kind.BOUNDARY: "the estimate is singular",
    Kind.SCALE: "the residual sd is in doubt",
    Kind.RIVAL_FIT: "another fit is about as good",
    Kind.PRIOR: "a prior is far from the data",
    Kind.SCREENINGS: "the doubt about outliers limits the ESS",
    Kind.UNKNOWN: "there is a warning",
}


def label_text(label: Any) -> str:
    """A label as it is stored. This text is the identity of a fit."""
    return " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)


class Batch(Displayed, Warned):
    """What ``batch`` returns. ``batch[label]`` is the posterior of one fit.

    Attributes:
        reduced: ``{label: reduce(posterior)}`` for every fit that did not fail.
        warnings: about the batch as a whole. Those of each fit are in ``summary()``.
    """

    def __init__(
        self,
        outcomes: Mapping[Any, Outcome],
        reduced: Mapping[Any, Any] | None = None,
        warnings: Sequence[WarningRecord] = (),
    ) -> None:
        self._outcomes, self.reduced = dict(outcomes), dict(reduced or {})
        self._known_warnings = (*warnings, *self._own_warnings())
        self.warnings = tuple(each.text for each in self._known_warnings)

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Batch:
        """The fits that have finished in a batch folder, whichever release computed them."""
        stored = BatchFolder(folder)
        if (manifest := stored.manifest()) is None:
            raise InputError(f"{stored.shown} is not a batch folder: it has no batch.json.")
        (found, damaged), labels = finished_in(stored), manifest["labels"]
        notes = [f"fits/{path.name} is truncated or damaged, and was left out." for path in damaged]
        if missing := len(labels) - len(found):
            notes.append(f"{missing:,} of {len(labels):,} fits have not finished: run the batch again.")
        warnings = [WarningRecord(Kind.BATCH, os.fspath(folder), note) for note in notes]
        return Batch({label: found[label] for label in labels if label in found}, warnings=warnings)

    @property
    def statuses(self) -> dict[Any, str]:
        """``{label: "ok" | "unreliable" | "failed"}``, in the order of the fits."""
        return {label: outcome.status for label, outcome in self._outcomes.items()}

    @property
    def reasons(self) -> dict[Any, str]:
        """Why, for each fit that is not "ok"."""
        return {label: each.reason for label, each in self._outcomes.items() if each.status != "ok"}

    @property
    def routes(self) -> dict[Any, dict[str, str]]:
        """The ``route`` of each fit that did not fail."""
        return {label: each.route for label, each in self._outcomes.items() if each.status != "failed"}

    def summary(self) -> pd.DataFrame:
        """One row for each fit and parameter, with the columns of ``summary.csv``."""
        import pandas as pd

        rows = [(label, *row) for label, outcome in self._outcomes.items() for row in outcome.rows()]
        return pd.DataFrame(rows, columns=COLUMNS).astype({"n_obs": "Int64"})

    def test(self, term: str) -> pd.DataFrame:
        """For each fit, the ``fbst`` evidence that a term or a coefficient is 0, and its ``q_value``.

        Among the fits with a q-value of at most 0.05, about 5 % or fewer have no effect. ``coefficient`` is
        the term's largest, and ``median`` its posterior median. A fit that failed has NaN. ``warnings`` has
        the kinds of a fit's warnings.
        """
        return tested(self._outcomes, term)

    def plot(self, term: str, *, ax: Any = None) -> Figure:
        """Each fit's effect against its evidence, as ``test`` gives them."""
        from robabc_jax.plots.volcano import plot_volcano

        table = self.test(term)
        names = set(table["coefficient"]) - {""}
        effect = names.pop() if len(names) == 1 else f"the largest coefficient of {term}"
        found = (table["q_value"] <= DISCOVERY_RATE).to_numpy()
        titles = f"{effect}, posterior median", f"q ≤ {DISCOVERY_RATE}"
        return plot_volcano(
            table["median"].to_numpy(),
            table["fbst"].to_numpy(),
            found,
            list(map(label_text, self)),
            titles,
            ax,
        )

    @property
    def _warned(self) -> dict[str, list[Any]]:
        """The fits that have each kind of warning, the commonest first."""
        found = defaultdict(list)
        for label, each in self._outcomes.items():
            for kind in each.warned_of:
                found[kind].append(label)
        return dict(sorted(found.items(), key=lambda each: -len(each[1])))

    def __len__(self) -> int:
        return len(self._outcomes)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._outcomes)

    def __getitem__(self, label: Hashable) -> Posterior:
        outcome = self._outcomes.get(label) or self._outcomes.get(label_text(label))
        if outcome is None:
            raise InputError(f"There is no fit {label!r}, only {listing(self._outcomes)}.")
        if outcome.status == "failed":
            raise InputError(f"The fit {label!r} failed, so it has no posterior: {outcome.reason}")
        if outcome.posterior is None:
            raise InputError(
                "Only summaries are here: posteriors need draws=True, and with out the first host."
            )
        return outcome.posterior()

    def _own_warnings(self) -> Iterator[WarningRecord]:
        for status, verb in (("failed", "failed"), ("unreliable", "cannot be relied on")):
            if labels := [label for label, each in self._outcomes.items() if each.status == status]:
                text = f"{len(labels):,} of {len(self):,} fits {verb}: {listing(labels)}. See the summary."
                yield WarningRecord(Kind.BATCH, listing(labels), text)
        if len(engines := sorted({each.engine for each in self._outcomes.values()})) > 1:
            text = f"These fits were computed by different versions: {'; '.join(engines)}."
            yield WarningRecord(Kind.RESUMED, "", text)

    def _report(self) -> Report:
        counts, reasons = Counter(self.statuses.values()), list(self.reasons.items())
        notes = [f"{label}: {reason}" for label, reason in reasons[:_SHOWN]]
        for kind, labels in self._warned.items():
            fits = f"{len(labels):,} {'fit' if len(labels) == 1 else 'fits'}"
            shown = listing(map(label_text, labels), limit=_EXAMPLES)
            notes.append(f"In {fits}, {_WARNINGS.get(kind, 'there is another warning')}: {shown}.")
        if self._warned:
            notes.append("The summary has each fit's warnings in full.")
        return Report(
            title="Batch of fits",
            header=["status", "fits"],
            rows=[[status, f"{counts[status]:,}"] for status in STATUSES],
            notes=notes,
            warnings=self.warnings,
        )
