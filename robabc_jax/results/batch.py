"""The fits of a batch: a summary and a status for each, and their posteriors on demand."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from robabc_jax.core.errors import InputError
from robabc_jax.core.escaping import listing
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.report import Displayed, Report

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("ok", "unreliable", "failed")
STATISTICS = ("estimate", "se", "median", "mean", "sd", "q2.5", "q97.5", "ess", "r_hat", "fbst")
COLUMNS = ("fit", "parameter", "kind", *STATISTICS, "n_obs", "status", "reason", "warnings")
_SHOWN = 10


def label_text(label: Any) -> str:
    """A label as it is stored. This text is the identity of a fit."""
    return " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How one fit ended. Every field but ``posterior`` is stored as it stands."""

    label: str
    status: str
    engine: str  # the versions that computed it
    reason: str = ""
    warnings: tuple[str, ...] = ()
    n_obs: int | None = None
    parameters: tuple[tuple[str, str], ...] = ()  # name and kind
    statistics: Any = ()  # (parameters, STATISTICS)
    identity: dict[str, Any] = field(default_factory=dict)
    posterior: Callable[[], Posterior] | None = None

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """``COLUMNS`` after the first. A failed fit has one row, with no parameter."""
        whole = self.n_obs, self.status, self.reason, " ".join(self.warnings)
        if not self.parameters:
            yield "", "", *[float("nan")] * len(STATISTICS), *whole
        for (name, kind), numbers in zip(self.parameters, self.statistics, strict=True):
            yield name, kind, *numbers.tolist(), *whole


class Batch(Displayed):
    """What ``batch`` returns. ``batch[label]`` is the posterior of one fit.

    Attributes:
        reduced: ``{label: reduce(posterior)}`` for every fit that did not fail.
        warnings: about the batch as a whole. Those of each fit are in ``summary()``.
    """

    def __init__(
        self,
        outcomes: Mapping[Any, Outcome],
        reduced: Mapping[Any, Any] | None = None,
        warnings: tuple[str, ...] = (),
    ) -> None:
        self._outcomes, self.reduced = dict(outcomes), dict(reduced or {})
        self.warnings = (*warnings, *self._doubts())

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Batch:
        """The fits that have finished in a batch folder, whichever release computed them."""
        from robabc_jax.storage.batch_folder import BatchFolder

        return BatchFolder(folder).load()

    @property
    def statuses(self) -> dict[Any, str]:
        """``{label: "ok" | "unreliable" | "failed"}``, in the order of the fits."""
        return {label: outcome.status for label, outcome in self._outcomes.items()}

    @property
    def reasons(self) -> dict[Any, str]:
        """Why, for each fit that is not "ok"."""
        return {label: each.reason for label, each in self._outcomes.items() if each.status != "ok"}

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

    def _doubts(self) -> Iterator[str]:
        for status, verb in (("failed", "failed"), ("unreliable", "cannot be relied on")):
            if labels := [label for label, each in self._outcomes.items() if each.status == status]:
                yield f"{len(labels):,} of {len(self):,} fits {verb}: {listing(labels)}. See the summary."
        if len(engines := sorted({each.engine for each in self._outcomes.values()})) > 1:
            yield f"These fits were computed by different versions: {'; '.join(engines)}."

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
