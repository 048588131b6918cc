"""A batch as ``batch`` and ``show`` print it, with its test of a term."""

import argparse
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

from robabc_jax.base.errors import InputError, quietly
from robabc_jax.base.escaping import plain
from robabc_jax.base.json_values import strict_json
from robabc_jax.results.report import Report, number

_SHOWN = 20


def add_test_option(parser: Any) -> None:
    parser.add_argument("--test", metavar="TERM", help="of a batch: each fit's evidence and q-value")


def check_test_flags(args: argparse.Namespace) -> None:
    if args.plot and not args.test:
        raise InputError("--plot of a batch goes with --test")


class BatchAnswers(NamedTuple):
    batch: Any
    summary: str  # its file
    term: str | None = None
    table: Any = None

    @classmethod
    def of(cls, batch: Any, summary: str, term: str | None) -> "BatchAnswers":
        with quietly():  # They are printed with the table.
            return cls(batch, summary, term, None if term is None else batch.test(term))

    @property
    def warnings(self) -> list[str]:
        return [*self.batch.warnings, *(() if self.table is None else self.table.attrs["warnings"])]

    def plot(self) -> Any:
        with quietly():
            return self.batch.plot(self.term)

    def to_dict(self) -> dict[str, Any]:
        from robabc_jax.results.batch import STATUSES, label_text

        counts = Counter(self.batch.statuses.values())
        whole = {"fits": len(self.batch), "summary": self.summary, "warnings": self.warnings}
        whole |= {status: counts[status] for status in STATUSES}
        whole["fits_with_warnings"] = {kind: len(labels) for kind, labels in self.batch._warned.items()}
        if self.table is not None:
            rows = self.table.rename(index=label_text).reset_index().to_dict("records")
            whole["test"] = {"term": self.term, "fits": rows}
        return strict_json(whole)

    def __str__(self) -> str:
        test = [] if self.table is None else [self._test().text()]
        return "\n\n".join([str(self.batch), *test, f"The results are in {plain(self.summary)}."])

    def _test(self) -> Report:
        from robabc_jax.results.batch import DISCOVERY_RATE, label_text

        table = self.table.dropna(subset="fbst").sort_values("fbst", kind="stable")
        found = int((table["q_value"] <= DISCOVERY_RATE).sum())
        rows = [
            [label_text(label), name, number(median, abs(median)), f"{fbst:.2g}", f"{q_value:.2g}", *rest]
            for label, name, median, fbst, q_value, *rest in table.head(_SHOWN).itertuples()
        ]
        report = Report(
            title=f"Test of {self.term}",
            header=["fit", "coefficient", "median", "FBST", "q-value", "status", "warnings"],
            rows=rows,
            notes=[f"{found:,} of {len(table):,} fits have a q-value of at most {DISCOVERY_RATE}."],
            warnings=self.table.attrs["warnings"],
        )
        more = f"These are the {_SHOWN} with most evidence of an effect; --json gives all."
        return replace(report, notes=[*report.notes, more]) if len(table) > _SHOWN else report
