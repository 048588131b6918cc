"""The options that say how to sample, and where."""

import argparse
from typing import Any

_COMPUTING: dict[str, dict[str, Any]] = {
    "seed": {"metavar": "S", "type": int, "help": "seed of the random numbers (default: 0)"},
    "device": {"metavar": "KIND", "help": "cpu, gpu or tpu (default: the best that JAX finds)"},
    "precision": {"choices": ["float32", "float64"], "help": "use this throughout (default: mixed)"},
}
_SAMPLING: dict[str, dict[str, Any]] = {
    "method": {"metavar": "M", "help": "auto (default), exact, mcmc, adjusted, classical or empirical"},
    "ess": {
        "metavar": "N",
        "type": int,
        "help": "sample until every parameter has this bulk ESS (default: 4000 for the exact sampler on up "
        "to 5,000 rows; otherwise, and in a batch, 1000)",
    },
    "bandwidth": {"metavar": "H", "type": float, "help": "variance of Algorithm 1's kernel"},
    "acceptance": {"metavar": "R", "type": float, "help": "tune H to this rate (mcmc's default: 0.001)"},
    "chains": {"metavar": "N", "type": int, "help": "number of chains (default: by the ESS)"},
}


def add_run_options(parser: argparse.ArgumentParser, *, sampling: bool = True) -> None:
    group = parser.add_argument_group("the computation")
    for name, settings in (_SAMPLING | _COMPUTING if sampling else _COMPUTING).items():
        group.add_argument(f"--{name}", **settings)
    group.add_argument("--no-cache", action="store_true", help="do not keep compiled programs on disk")


def add_device_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", **_COMPUTING["device"])


def run_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of ``sample`` or ``estimate`` that were given."""
    return {
        name: getattr(args, name) for name in _SAMPLING | _COMPUTING if getattr(args, name, None) is not None
    }
