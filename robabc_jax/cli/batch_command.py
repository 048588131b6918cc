"""What ``batch`` takes and does."""

import argparse
import json
import os
import sys
from collections import Counter

import robabc_jax as rabc
from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import plain
from robabc_jax.cli.model_options import model_options
from robabc_jax.cli.run_options import run_options
from robabc_jax.cli.table_options import table_from


def add_batch_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the batch", "give --by, --responses or both")
    group.add_argument("--by", metavar="COLUMN", help="one fit for each value of this column")
    group.add_argument(
        "--responses",
        metavar="PATTERN",
        action="append",
        help='one fit for each column that matches, such as "gene_*"; may be repeated',
    )
    group.add_argument(
        "--out", metavar="DIR", required=True, help="folder for summary.csv; the same command resumes it"
    )
    group.add_argument("--no-draws", action="store_true", help="keep the summary alone, not the posteriors")
    group.add_argument("--weights", action="store_true", help="store robustness weights with each posterior")
    group.add_argument(
        "--memory", metavar="GB", type=float, default=1.0, help="for the fits under way (default: 1)"
    )


def batch(args: argparse.Namespace) -> None:
    from robabc_jax.fitting.hosts import is_first
    from robabc_jax.results.batch import STATUSES

    summary = os.path.join(args.out, "summary.csv")
    result = rabc.batch(
        args.formula,
        table_from(args),
        by=args.by,
        responses=args.responses,
        out=args.out,
        draws=not args.no_draws,
        weights=args.weights,
        memory=args.memory,
        **model_options(args),
        **run_options(args),
    )
    counts = Counter(result.statuses.values())
    if is_first() and args.json:
        for warning in result.warnings:
            print(f"robabc: warning: {plain(warning)}", file=sys.stderr)
        whole = {"fits": len(result), "summary": summary, "warnings": result.warnings}
        print(json.dumps(whole | {status: counts[status] for status in STATUSES}, indent=2), flush=True)
    elif is_first():
        print(f"{result}\n\nThe results are in {plain(summary)}.", flush=True)
    if counts["failed"] == len(result):
        raise InputError(f"Every fit failed. The first: {next(iter(result.reasons.values()))}")
