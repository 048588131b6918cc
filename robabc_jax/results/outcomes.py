"""How each fit of a batch ended, and those outcomes as the chunks of a batch folder."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from robabc_jax.base.warning_records import Kind
from robabc_jax.results.posterior import Posterior
from robabc_jax.storage.archive import DamagedError, check_sums, pack, unpack
from robabc_jax.storage.batch_folder import BatchFolder
from robabc_jax.storage.records import with_tuples

STATISTICS = ("estimate", "se", "median", "mean", "sd", "q2.5", "q97.5", "ess", "r_hat", "fbst")
COLUMNS = ("fit", "parameter", "kind", *STATISTICS, "n_obs", "status", "reason", "warnings")
_STORED = (
    *("label", "status", "engine", "reason", "warnings", "n_obs", "parameters", "statistics"),
    *("identity", "route", "kinds", "terms", "tests"),
)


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
    # A folder of an earlier release has none of these four.
    route: dict[str, str] = field(default_factory=dict)
    kinds: tuple[str, ...] = ()  # of the warnings
    terms: dict[str, tuple[str, ...]] = field(default_factory=dict)
    tests: dict[str, float] = field(default_factory=dict)  # as ``tails.tests_of`` gives them
    posterior: Callable[[], Posterior] | None = None

    @property
    def warned_of(self) -> list[str]:
        """The distinct kinds of its warnings."""
        return list(dict.fromkeys(self.kinds or [Kind.UNKNOWN.value] * len(self.warnings)))

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """``COLUMNS`` after the first. A failed fit has one row, with no parameter."""
        whole = self.n_obs, self.status, self.reason, " ".join(self.warnings)
        if not self.parameters:
            yield "", "", *[float("nan")] * len(STATISTICS), *whole
        for (name, kind), numbers in zip(self.parameters, self.statistics, strict=True):
            yield name, kind, *numbers.tolist(), *whole


def summary_rows(outcomes: Iterable[Outcome]) -> Iterator[Sequence[Any]]:
    """Those of ``summary.csv``, its header first."""
    yield COLUMNS
    yield from ((each.label, *row) for each in outcomes for row in each.rows())


def pack_chunk(outcomes: Sequence[Outcome], *, draws: bool) -> bytes:
    """The record ``fits`` lists the outcomes, and the record ``N`` is the posterior of the Nth."""
    records: dict[str, Any] = {"fits": []}
    for number, outcome in enumerate(outcomes):
        if draws and outcome.posterior is not None:
            records[str(number)] = outcome.posterior()._record()
        fields = {key: getattr(outcome, key) for key in _STORED}
        records["fits"].append(fields | {"draws": str(number) in records})
    return pack(records)


def unpack_chunk(source: bytes | Path) -> list[Outcome]:
    """The posteriors stay in ``source`` until they are asked for."""
    return [
        Outcome(
            **{key: with_tuples(fields[key]) for key in _STORED if key in fields},
            posterior=partial(_read_posterior, source, str(number)) if fields["draws"] else None,
        )
        for number, fields in enumerate(unpack(source, "fits"))
    ]


def _read_posterior(source: bytes | Path, name: str) -> Posterior:
    return Posterior._from_record(unpack(source, name))


def finished_in(folder: BatchFolder, *, verify: bool = False) -> tuple[dict[str, Outcome], list[Path]]:
    """The outcomes by label, and the files that are damaged. ``verify`` checks the draws too."""
    outcomes: dict[str, Outcome] = {}
    damaged = []
    for path in folder.finished():
        try:
            if verify:
                check_sums(path)
            outcomes |= {outcome.label: outcome for outcome in unpack_chunk(path)}
        except DamagedError:
            damaged.append(path)
    return outcomes, damaged
