"""The bundled data sets. ``bundled/CREDITS.md`` says whose they are."""

from pathlib import Path
from typing import TYPE_CHECKING

from robabc_jax.base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FOLDER = Path(__file__).parent / "bundled"


def dataset_path(name: str) -> Path:
    """The CSV file of a bundled data set, such as ``"ergoStool"``. Case does not matter."""
    paths = {path.stem.lower(): path for path in _FOLDER.glob("*.csv")}
    key = str(name).lower().removesuffix(".csv")
    if key not in paths:
        known = ", ".join(paths[stem].stem for stem in sorted(paths))
        raise InputError(f"There is no bundled data set {name!r}. Choose from: {known}.")
    return paths[key]


def bundled_file(name: str) -> Path | None:
    """The bundled file that has exactly this name, such as ``"ergoStool.csv"``."""
    return next((path for path in _FOLDER.glob("*.csv") if path.name == name), None)


def dataset(name: str) -> "pd.DataFrame":
    """A bundled data set, such as ``"ergoStool"`` or ``"sleepstudy"``, as a new pandas frame."""
    import pandas as pd

    return pd.read_csv(dataset_path(name))
