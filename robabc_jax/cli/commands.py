"""What ``demo``, ``estimate``, ``fit``, ``show``, ``compare`` and ``batch`` do."""

import argparse
import contextlib
import json
import os
import sys
from typing import Any

import robabc_jax as rabc
from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import plain
from robabc_jax.cli.answers import answer, check_flags, check_questions, rows_to_predict
from robabc_jax.cli.batch_answers import BatchAnswers, check_test_flags
from robabc_jax.cli.model_options import model_options
from robabc_jax.cli.run_options import run_options
from robabc_jax.cli.table_options import table_from
from robabc_jax.plots.files import check_figure_path, save_figure

_DEMO = "effort ~ Type + (1 | Subject)"
_ABOUT_DEMO = """\
Nine people rated the effort of rising from four types of stool (Wretenberg, Arborelius and Lindberg 1993).
For your own data: robabc fit DATA.csv "y ~ x + (1 | group)"
"""


def demo(args: argparse.Namespace) -> None:
    from robabc_jax.tables.datasets import dataset_path

    if not args.json:
        print(_ABOUT_DEMO, flush=True)
    _show(rabc.fit(_DEMO, dataset_path("ergoStool"), **run_options(args)), args)


def estimate(args: argparse.Namespace) -> None:
    from robabc_jax.fitting.progress import progress_bar

    model = _model(args)
    with progress_bar(None, "estimating"):
        found = rabc.estimate(model, **run_options(args))
    _show(found, args)


def fit(args: argparse.Namespace) -> None:
    from robabc_jax.fitting.hosts import on_first

    checkpoint = None if args.out is None else os.path.expanduser(args.out) + ".checkpoint"

    def save() -> None:
        posterior.save(args.out)
        with contextlib.suppress(OSError):
            os.remove(str(checkpoint))

    check_flags(args)
    if checkpoint:
        on_first(lambda: _check_out(args))
    rows = check_questions(args, model := _model(args))
    posterior = rabc.sample(model, checkpoint=checkpoint, **run_options(args))
    try:
        if checkpoint:
            on_first(save)
    finally:
        _show(answer(posterior, args, rows), args)


def show(args: argparse.Namespace) -> None:
    check_flags(args)
    if args.plot:
        check_figure_path(args.plot)
    if os.path.isdir(os.path.expanduser(args.file)):
        check_test_flags(args)
        if asked := [
            name
            for name in ("means", "slopes", "anova", "variances", "predict", "report")
            if getattr(args, name)
        ]:
            raise InputError(f"--{asked[0]} is for one posterior, and {args.file!r} is a folder")
        return _show_batch(rabc.Batch.load(args.file), args.file, args.test, args)
    if args.test:
        raise InputError("--test is for the folder of a batch. For one posterior, use --anova.")
    posterior = rabc.load(args.file)
    if args.predict and not args.population and posterior._has_groups:
        raise InputError(
            "A saved posterior predicts only with --population. For its groups, use fit --predict."
        )
    _show(answer(posterior, args, rows_to_predict(args)), args)


def _check_out(args: argparse.Namespace) -> None:
    from robabc_jax.storage.checkpoint import check_writable

    check_writable(args.out)
    with contextlib.suppress(OSError):
        if os.path.samefile(os.path.expanduser(args.out), os.path.expanduser(args.data)):
            raise InputError(f"--out {args.out!r} is the data file, which it would overwrite")


def compare(args: argparse.Namespace) -> None:
    _show(rabc.compare(_model(args), **run_options(args)), args)


def batch(args: argparse.Namespace) -> None:
    check_test_flags(args)
    if args.plot:
        check_figure_path(args.plot)
    result = rabc.batch(
        args.formula,
        table_from(args),
        by=args.by,
        responses=args.responses,
        out=args.out,
        draws=not args.no_draws,
        weights=args.weights,
        moderate=args.moderate,
        memory=args.memory,
        **model_options(args),
        **run_options(args),
    )
    failed = set(result.statuses.values()) == {"failed"}
    _show_batch(result, args.out, None if failed else args.test, args)
    if failed:
        raise InputError(f"Every fit failed. The first: {next(iter(result.reasons.values()))}")


def _show_batch(result: Any, folder: str, term: str | None, args: argparse.Namespace) -> None:
    summary = os.path.join(folder, "summary.csv")
    try:
        answers = BatchAnswers.of(result, summary, term)
    except InputError as error:
        raise InputError(f"{error} The fits are kept: try robabc show {plain(folder)} --test TERM.") from None
    _show(answers, argparse.Namespace(json=args.json, plot=term and args.plot))


def _model(args: argparse.Namespace) -> Any:
    from robabc_jax.fitting.progress import progress_bar

    if args.plot:
        check_figure_path(args.plot)
    table = table_from(args)
    with progress_bar(None, "building the model"):
        return rabc.from_formula(args.formula, table, **model_options(args))


def _print_warnings(result: Any) -> None:
    for warning in result.warnings:
        print(f"robabc: warning: {plain(warning)}", file=sys.stderr)


def _show(result: Any, args: argparse.Namespace) -> None:
    from robabc_jax.fitting.hosts import is_first

    if not is_first():
        return
    if args.json:
        _print_warnings(result)
    # The figure comes first, as a reader may close the pipe; and a failure to draw must not cost the text.
    try:
        if getattr(args, "plot", None):
            save_figure(result.plot(), args.plot)
        if getattr(args, "report", None):
            result.posterior.report(args.report)
    finally:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else result, flush=True)
