"""The ``robabc`` command: its arguments and exit statuses. JAX is imported only after they are parsed."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from robabc_jax import __version__
from robabc_jax.base.atomic import remove_temporaries
from robabc_jax.base.errors import ConvergenceError, InputError, PriorWarning, RobustABCWarning
from robabc_jax.base.escaping import plain
from robabc_jax.cli import commands
from robabc_jax.cli.answers import add_answer_options
from robabc_jax.cli.batch_answers import add_test_option
from robabc_jax.cli.batch_options import add_batch_options
from robabc_jax.cli.doctor import doctor
from robabc_jax.cli.host_options import add_host_options, join_hosts
from robabc_jax.cli.model_options import add_model_options
from robabc_jax.cli.process import Terminated, caching, collecting_seldom, stopping_on_sigterm
from robabc_jax.cli.run_options import add_device_option, add_run_options
from robabc_jax.cli.supervisor import can_supervise, listen, supervise
from robabc_jax.cli.table_options import add_table_options
from robabc_jax.jit.program_cache import cache_folder

_UNUSABLE_INPUT, _INTERRUPTED, _CLOSED_PIPE, _TERMINATED = 2, 130, 141, 143


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robabc",
        description="Bayesian inference that a few bad observations cannot ruin.",
        epilog='Example: robabc fit ergoStool.csv "effort ~ Type + (1 | Subject)"',
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"robabc {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, run, about in (
        ("demo", commands.demo, "fit a mixed model to bundled real data"),
        ("estimate", commands.estimate, "the robust estimate and its standard errors"),
        ("fit", commands.fit, "the robust posterior"),
        ("show", commands.show, "a saved posterior or batch, and further answers from it"),
        ("compare", commands.compare, "robust beside classical: do outliers drive the result?"),
        ("batch", commands.batch, "one model for many responses or subsets"),
        ("doctor", doctor, "check and time this machine's devices, in a report for an issue"),
    ):
        command = subparsers.add_parser(name, help=about, description=about, allow_abbrev=False)
        command.set_defaults(run=run)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        if name == "doctor":
            add_device_option(command)
            command.set_defaults(no_cache=True)
            continue
        if name != "demo":
            command.add_argument("--plot", metavar="FILE", help="draw the result: a .png, .pdf or .svg file")
        if name in ("fit", "show"):
            add_answer_options(command)
        if name == "show":
            command.add_argument(
                "file", metavar="FILE", help="what fit --out, batch --out or Posterior.save wrote"
            )
            add_test_option(command)
            command.set_defaults(no_cache=True)
            continue
        add_run_options(command, sampling=name != "estimate")
        if name == "demo":
            continue
        command.add_argument(
            "data",
            metavar="DATA",
            help="CSV, TSV, Excel or Parquet file, or a bundled one like ergoStool.csv; - is standard input",
        )
        command.add_argument("formula", metavar="FORMULA", help='in lme4\'s notation: "y ~ x + (1 | group)"')
        if name == "batch":
            add_batch_options(command)
        if name == "fit":
            command.add_argument(
                "--out", metavar="FILE", help="save the posterior as NetCDF; the same command resumes it"
            )
        add_model_options(command)
        add_table_options(command)
        if name != "estimate":
            add_host_options(command)
    return parser


@collecting_seldom()
def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(arguments)
    if arguments is not None or not can_supervise():
        return _run(args, supervised=False)  # The process is the caller's.
    if (ended := supervise()) is None:
        return _run(args, supervised=True)
    for name in filter(None, (getattr(args, flag, None) for flag in ("out", "plot", "report"))):
        for path in (name, f"{name}.checkpoint"):
            target = Path(os.path.realpath(os.path.expanduser(path)))
            for folder in (target.parent, target, target / "fits", target / "running"):
                remove_temporaries(folder, ended.pid)
    if not args.no_cache and (cache := cache_folder()):
        remove_temporaries(cache, ended.pid)
    if ended.status in (_INTERRUPTED, _TERMINATED):
        _say_interrupted(args)
    return ended.status


def _say_interrupted(args: argparse.Namespace) -> None:
    advice = "; the same command resumes" if getattr(args, "out", None) else ""
    over_the_progress_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{over_the_progress_bar}robabc: interrupted{advice}", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, category: type[Warning], *place: Any) -> None:
    if issubclass(category, PriorWarning):
        print(f"robabc: before sampling: {plain(message)}", file=sys.stderr, flush=True)
    else:
        sys.stderr.write(warnings.formatwarning(message, category, *place[:2]))


def _leave_accelerators_alone() -> None:
    """Merely starting a TPU locks it, and a GPU's driver takes memory."""
    import jax

    jax.config.update("jax_platforms", "cpu")


def _run(args: argparse.Namespace, *, supervised: bool) -> int:
    joined = False
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            # Each result carries its warnings, and they are printed with it.
            warnings.simplefilter("ignore", RobustABCWarning)
            warnings.simplefilter("always", PriorWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            stack.enter_context(caching(not args.no_cache))
            if supervised and getattr(args, "device", None) == "cpu":
                _leave_accelerators_alone()
            joined = join_hosts(args)  # It takes over SIGTERM.
            if supervised:
                listen()
            else:
                stack.enter_context(stopping_on_sigterm())
            return args.run(args) or 0
    except (InputError, ConvergenceError, ModuleNotFoundError) as error:
        print(f"robabc: error: {plain(error)}", file=sys.stderr)
        return _UNUSABLE_INPUT
    except KeyboardInterrupt as signal:
        _say_interrupted(args)
        status = _TERMINATED if isinstance(signal, Terminated) else _INTERRUPTED
        if joined:
            os._exit(status)  # An orderly exit would wait for hosts that are still at work.
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or the flush at exit fails too.
        return _CLOSED_PIPE
