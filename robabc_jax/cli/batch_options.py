"""The options that only ``batch`` takes."""

import argparse

from robabc_jax.cli.batch_answers import add_test_option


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
    add_test_option(group)
    group.add_argument(
        "--moderate", action="store_true", help="learn the residual variance's prior from all responses"
    )
    group.add_argument("--no-draws", action="store_true", help="keep the summary alone, not the posteriors")
    group.add_argument("--weights", action="store_true", help="store robustness weights with each posterior")
    group.add_argument(
        "--memory", metavar="GB", type=float, default=1.0, help="for the fits under way (default: 1)"
    )
