"""Bayesian inference that a few bad observations cannot ruin.

Names load on first use, so that importing the package is instant and changes nothing in JAX.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from robabc_jax.base.errors import ConvergenceError, InputError, RobustABCWarning
from robabc_jax.base.version import __version__ as __version__
from robabc_jax.jit import threads as _threads  # noqa: F401 (it must see a fork that precedes our first fit)

if TYPE_CHECKING:
    from robabc_jax import psi
    from robabc_jax.api.batching import batch
    from robabc_jax.api.estimating import estimate
    from robabc_jax.api.formulas import fit, from_formula
    from robabc_jax.api.numpyro_kernel import RobustABC
    from robabc_jax.api.sampling import compare, sample
    from robabc_jax.api.shifting import sensitivity
    from robabc_jax.api.validating import cross_validate
    from robabc_jax.models.from_numpyro.build import from_numpyro
    from robabc_jax.models.interface.model import Model
    from robabc_jax.models.location_scale import location_scale
    from robabc_jax.results.batch import Batch
    from robabc_jax.results.comparison import Comparison
    from robabc_jax.results.estimate import Estimate
    from robabc_jax.results.posterior import Posterior, load
    from robabc_jax.tables.datasets import dataset
    from robabc_jax.tables.table import read_table

_HOMES = {
    "Batch": "results.batch",
    "Comparison": "results.comparison",
    "Estimate": "results.estimate",
    "Model": "models.interface.model",
    "Posterior": "results.posterior",
    "RobustABC": "api.numpyro_kernel",
    "batch": "api.batching",
    "compare": "api.sampling",
    "cross_validate": "api.validating",
    "dataset": "tables.datasets",
    "estimate": "api.estimating",
    "fit": "api.formulas",
    "from_formula": "api.formulas",
    "from_numpyro": "models.from_numpyro.build",
    "load": "results.posterior",
    "location_scale": "models.location_scale",
    "read_table": "tables.table",
    "sample": "api.sampling",
    "sensitivity": "api.shifting",
}

__all__ = [
    "Batch",
    "Comparison",
    "ConvergenceError",
    "Estimate",
    "InputError",
    "Model",
    "Posterior",
    "RobustABC",
    "RobustABCWarning",
    "batch",
    "compare",
    "cross_validate",
    "dataset",
    "estimate",
    "fit",
    "from_formula",
    "from_numpyro",
    "load",
    "location_scale",
    "psi",
    "read_table",
    "sample",
    "sensitivity",
]


def __getattr__(name: str) -> Any:
    if name == "psi":
        return import_module(f"{__name__}.psi")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # The imports make many objects that stay, and looking through them takes a tenth of a short fit.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return __all__
