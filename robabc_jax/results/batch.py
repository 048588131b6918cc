"""The fits of a batch: a summary and a status for each, and their posteriors on demand."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind, Warned, WarningRecord
from robabc_jax.results.outcomes import COLUMNS, Outcome, finished_in
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.report import Displayed, Report
from robabc_jax.storage.batch_folder import BatchFolder

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("ok", "unreliable", "failed")
_SHOWN = 10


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
        if noted := sum(bool(each.warnings) for each in self._outcomes.values()):
            notes.append(f"The summary has warnings on the data or the estimate for {noted:,} of the fits.")
        return Report(
            title="Batch of fits",
            header=["status", "fits"],
            rows=[[status, f"{counts[status]:,}"] for status in STATUSES],
            notes=notes,
            warnings=self.warnings,
        )
