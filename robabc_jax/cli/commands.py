"""What ``demo``, ``estimate``, ``fit`` and ``compare`` do."""

import argparse
import json
import sys
from typing import Any

import robabc_jax as rabc
from robabc_jax.cli.model_options import model_options
from robabc_jax.cli.run_options import run_options
from robabc_jax.cli.table_options import table_from
from robabc_jax.results.labels import plain

_DEMO = "effort ~ Type + (1 | Subject)"
_ABOUT_DEMO = """\
Nine people rated the effort of rising from four types of stool (Wretenberg, Arborelius and Lindberg 1993).
For your own data: robabc fit DATA.csv "{formula}"
"""


def demo(args: argparse.Namespace) -> None:
    from robabc_jax.data.datasets import dataset_path

    if not args.json:
        print(_ABOUT_DEMO.format(formula=_DEMO), flush=True)
    _show(rabc.fit(_DEMO, dataset_path("ergoStool"), **run_options(args)), args)


def estimate(args: argparse.Namespace) -> None:
    _show(rabc.estimate(_model(args), **run_options(args)), args)


def fit(args: argparse.Namespace) -> None:
    posterior = rabc.sample(_model(args), **run_options(args))
    _show(posterior, args)
    if args.out:
        posterior.save(args.out)


def compare(args: argparse.Namespace) -> None:
    _show(rabc.compare(_model(args), **run_options(args)), args)


def _model(args: argparse.Namespace) -> Any:
    _check_plot(args.plot)
    return rabc.from_formula(args.formula, table_from(args), **model_options(args))


def _check_plot(path: str | None) -> None:
    if path:
        from robabc_jax.results.figure_files import check_figure_path

        check_figure_path(path)


def _show(result: Any, args: argparse.Namespace) -> None:
    if args.json:
        for warning in result.warnings:
            print(f"robabc: warning: {plain(warning)}", file=sys.stderr)
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else result, flush=True)
    if getattr(args, "plot", None):
        from robabc_jax.results.figure_files import save_figure

        save_figure(result.plot(), args.plot)
