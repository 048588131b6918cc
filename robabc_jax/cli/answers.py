"""The further questions that ``fit`` and ``show`` put to a posterior, and how the answers are printed."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from robabc_jax.base.errors import InputError, RobustABCWarning
from robabc_jax.base.json_values import strict_json
from robabc_jax.results.report import Report, number, terms_report

_MOST_PAIRS = 200


def add_answer_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("further answers")
    group.add_argument(
        "--means", metavar="FACTOR", help="marginal means and their pairs; a:b for combinations"
    )
    group.add_argument("--slopes", metavar="COLUMN", help="slopes in a numeric column, and their pairs")
    group.add_argument("--by", metavar="FACTOR", help="means or slopes for each of its levels")
    group.add_argument(
        "--at", metavar="COLUMN=A,B", action="append", help="values to hold a column at; may be repeated"
    )
    group.add_argument("--scale", choices=("link", "response"), help="of the means (default: link)")
    group.add_argument("--anova", action="store_true", help="a joint test of each term")
    group.add_argument(
        "--variances", action="store_true", help="sds, correlations and intraclass correlations"
    )
    group.add_argument("--predict", metavar="FILE", help="predictions for the rows of this file")
    group.add_argument("--population", action="store_true", help="predict with the random effects at 0")
    group.add_argument("--report", metavar="FILE", help="write the fit and its checks as one .html page")


def _at(args: argparse.Namespace) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in args.at or ():
        name, sign, values = text.partition("=")
        if not sign:
            raise InputError(f"--at takes a column and its values, such as x=1,2; not {text!r}")
        found.setdefault(name, []).extend(values.split(","))
    return found


def check_flags(args: argparse.Namespace) -> None:
    for flag, needs in (
        ("by", "means slopes"),
        ("at", "means slopes"),
        ("scale", "means"),
        ("population", "predict"),
    ):
        if getattr(args, flag) and not any(getattr(args, other) for other in needs.split()):
            raise InputError(f"--{flag} goes with --{' or --'.join(needs.split())}")
    if args.report is not None:
        if not args.report.lower().endswith((".html", ".htm")):
            raise InputError(f"Cannot write the report {args.report!r}: its name must end in .html.")
        if not Path(args.report).expanduser().parent.is_dir():
            raise InputError(f"Cannot write the report {args.report!r}: its folder does not exist.")


def check_questions(args: argparse.Namespace, model: Any) -> Any:
    """A slip is found before the fit is paid for. Returns the rows to predict."""
    from robabc_jax.results.questions import ask_means, ask_slopes

    encoder = model.reporter.design.encoder
    if args.means:
        ask_means(encoder, args.means, args.by, _at(args), args.scale or "link")
    if args.slopes:
        ask_slopes(encoder, args.slopes, args.by, _at(args))
    if args.variances and "variance" not in model.labels.kinds:
        raise InputError("--variances: this model has none")
    if (rows := rows_to_predict(args)) is not None and not args.population:
        encoder(rows)
    return rows


def rows_to_predict(args: argparse.Namespace) -> Any:
    from robabc_jax.tables.table import read_table

    return None if args.predict is None else read_table(args.predict)


class Answers(NamedTuple):
    """It is shown as a result is."""

    posterior: Any
    values: dict[str, Any]  # for JSON
    reports: list[Any]
    drawn: Any  # what --plot shows
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return self.posterior.to_dict() | self.values | {"warnings": self.warnings}

    def plot(self) -> Any:
        studies = self.drawn is self.posterior and self.posterior.model and self.posterior.settings.get("se")
        return self.drawn.plot("forest") if studies else self.drawn.plot()

    def __str__(self) -> str:
        if not self.reports:
            return str(self.posterior)
        *first, last = (replace(each, warnings=()) for each in (self.posterior._report(), *self.reports))
        return "\n\n".join(each.text() for each in (*first, replace(last, warnings=self.warnings)))


def answer(posterior: Any, args: argparse.Namespace, rows: Any) -> Answers:
    results, values, reports = {}, {}, []
    if args.means:
        results["means"] = posterior.means(args.means, by=args.by, at=_at(args), scale=args.scale or "link")
    if args.slopes:
        results["slopes"] = posterior.slopes(args.slopes, by=args.by, at=_at(args))
    drawn = next(iter(results.values()), posterior)
    for name, key in (("means", "pairs"), ("slopes", "slope_pairs")):
        if name in results and 0 < results[name]._pair_count <= _MOST_PAIRS:
            results[key] = results[name].pairs()
    if args.variances:
        results["variances"] = posterior.variances()
    for name, result in results.items():
        values[name] = result.to_dict()["parameters"]
        reports.append(
            replace(result._report(), title="Variances") if name == "variances" else result._report()
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RobustABCWarning)
        if args.anova:
            tests = posterior.anova()
            values["anova"] = tests.reset_index().to_dict("records")
            reports.append(terms_report(tests))
        if rows is not None:
            table = posterior.predict(rows, population=args.population)
            values["predictions"] = table.reset_index().to_dict("records")
            spreads = (table["mean_upper"] - table["mean_lower"]) / 4
            cells = [
                [str(label), *(number(x, sd) for x in row)]
                for label, row, sd in zip(table.index, table.to_numpy(), spreads, strict=True)
            ]
            reports.append(
                Report(title="Predictions", header=[rows.row_word, *table], rows=cells, rest="--json")
            )
    texts = [text for each in (posterior, *results.values()) for text in each.warnings]
    texts += [str(each.message) for each in caught if issubclass(each.category, RobustABCWarning)]
    return Answers(posterior, strict_json(values), reports, drawn, list(dict.fromkeys(texts)))
