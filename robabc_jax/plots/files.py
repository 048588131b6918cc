"""Figures as files."""

import os
from pathlib import Path
from typing import Any

from robabc_jax.base.atomic import atomic_write
from robabc_jax.base.errors import InputError
from robabc_jax.base.extras import require

_FORMATS = ("png", "pdf", "svg")


def check_figure_path(path: str) -> str:
    """The file's format. Called before a long computation, so that it is not lost to a slip."""
    require("matplotlib", extra="plot")
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot draw {path!r}: its name must end in .png, .pdf or .svg.")
    if not Path(os.path.expanduser(path)).parent.is_dir():
        raise InputError(f"Cannot draw {path!r}: its folder does not exist.")
    return kind


def save_figure(figure: Any, path: str) -> None:
    kind = check_figure_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=150)
