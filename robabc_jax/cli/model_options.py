"""The options that define a model. Nothing heavy is imported until one is built."""

import argparse
from typing import Any


def _names(text: str) -> list[str]:
    return [each.strip() for each in text.split(",")]


def _levels(text: str) -> tuple[str, list[str]]:
    group, sign, levels = text.partition("=")
    if not (group and sign and levels):
        raise argparse.ArgumentTypeError(f"write the grouping and its levels, such as Rat=2,7, not {text!r}")
    return group.strip(), _names(levels)


_OPTIONS: dict[str, dict[str, Any]] = {
    "--family": {
        "metavar": "F",
        "help": "gaussian (the default), poisson, negative_binomial, binomial, beta_binomial, "
        "gamma, beta or ordinal",
    },
    "--zero": {"metavar": "TERMS", "help": 'the chance of an extra zero, such as "~ 1" or "~ arm"'},
    "--sigma": {"metavar": "TERMS", "help": 'how the residual variance differs, such as "~ arm"'},
    "--inverse-variance": {"metavar": "COLUMN", "help": "known weights of the rows, as in lme4"},
    "--residual": {"metavar": "FORM", "help": '"ar1(time | subject)" or "unstructured(visit | subject)"'},
    "--se": {"metavar": "COLUMN", "help": "known standard errors of the rows, as in a meta-analysis"},
    "--estimator": {"metavar": "E", "help": "huber (the default); or mm or s, for bad leverage points"},
    "--psi": {"metavar": "PSI", "help": "psi of mm and s: bisquare (the default) or hampel"},
    "--c1": {"metavar": "C", "type": float, "help": "psi's constant for coefficients (huber: 1.345)"},
    "--c2": {"metavar": "C", "type": float, "help": "psi's constant for variances (huber: 2.07)"},
    "--guard": {
        "choices": ("gross", "rows"),
        "help": "let the screen set aside only what is surely an error, or only rows and no group",
    },
    "--no-guard": {
        "dest": "guard",
        "action": "store_false",
        "help": "do not screen for outliers: the paper's equations unchanged",
    },
    "--keep": {
        "metavar": "LINES",
        "type": _names,
        "action": "extend",
        "help": "rows that are never set aside, as results name them, such as 12,40",
    },
    "--keep-groups": {
        "metavar": "GROUP=LEVELS",
        "type": _levels,
        "action": "append",
        "help": "levels that are never set aside, such as Rat=2,7; may be repeated",
    },
    "--leverage": {"action": "store_true", "help": "weight down rows with outlying covariates"},
    "--prior-fixed": {"metavar": "PRIOR", "help": 'prior of every coefficient, such as "Normal(0, 10)"'},
    "--prior-variance": {"metavar": "PRIOR", "help": 'prior of every variance, such as "HalfCauchy(7)"'},
    "--prior-correlation": {"metavar": "ETA", "type": float, "help": "LKJ concentration (default: 1)"},
}


def add_model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    for flag, settings in _OPTIONS.items():
        group.add_argument(flag, default=None, **settings)


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of ``from_formula`` that were given."""
    names = [settings.get("dest", flag[2:].replace("-", "_")) for flag, settings in _OPTIONS.items()]
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if pairs := given.get("keep_groups"):
        given["keep_groups"] = {
            group: [x for g, own in pairs if g == group for x in own] for group, _ in pairs
        }
    return given
