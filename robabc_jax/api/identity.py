"""What makes two runs the same run: named settings, and digests of what is too large to name."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from robabc_jax import __version__
from robabc_jax.api.hosts import exchange
from robabc_jax.core.errors import InputError
from robabc_jax.core.labels import Given
from robabc_jax.core.model import Model
from robabc_jax.data.tables import Table
from robabc_jax.models.priors import parse_prior
from robabc_jax.results.labels import listing
from robabc_jax.results.report import strict_json

# Kernels' states and JAX's random streams may change with any of these.
ENGINE = f"robabc_jax {__version__}, jax {jax.__version__}, numpyro {numpyro.__version__}"

# {"settings": {name: JSON value}, "digests": {description: digest}}, and in a checkpoint that went on
# under another engine, "origin": the first one.
Identity = dict[str, Any]


def _leaves(tree: Any) -> Iterator[Any]:
    """NumPyro flattens a distribution in the order of a set, which differs from process to process."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution)):
        if isinstance(leaf, Distribution):
            yield type(leaf).__name__
            yield from _leaves({name: vars(leaf).get(name) for name in leaf.gather_pytree_data_fields()})
        else:
            yield leaf


def digest(tree: Any) -> str:
    """Of the leaves of a pytree: arrays, numbers or text."""
    state = hashlib.sha256()
    for leaf in _leaves(tree):
        array = np.asarray(leaf)
        state.update(repr(array.shape).encode())
        numeric = array.dtype.kind in "biuf"
        state.update(array.astype("<f8").tobytes() if numeric else ascii(array.tolist()).encode())
    return state.hexdigest()[:24]


def column_digests(table: Table, names: Iterable[str]) -> dict[str, str]:
    """Of the cells as they were read, before any formula computes with them."""

    def of(name: str) -> str:
        try:
            column = table.column(name)
        except InputError:
            return "unreadable"  # Its fit fails, and says why.
        return digest((column.codes, column.distinct, column.values))

    return {f"the data of column {name!r}": of(name) for name in dict.fromkeys(names)}


def given_to_formula(table: Table, names: Iterable[str], priors: Iterable[Any], leverage: Any) -> Given:
    """The columns are digested at once, so that the model does not keep the table alive."""

    def read(prior: Any) -> Any:
        if isinstance(prior, Mapping):
            return [(name, read(prior[name])) for name in sorted(prior)]
        return parse_prior(prior) if isinstance(prior, str) else "default" if prior is None else prior

    weights = np.array(leverage if np.ndim(leverage) else (), float)
    options = {"the priors": list(map(read, priors)), "the leverage weights": weights}
    return Given(column_digests(table, names) | options)


def stream_of(seed: int, label: str) -> tuple[int, ...]:
    """The integers behind the random numbers of one fit in a batch."""
    words = np.frombuffer(hashlib.sha256(label.encode(errors="surrogatepass")).digest()[:16], "<u4")
    return seed, *words.tolist()


def identify(settings: Mapping[str, Any], digests: Mapping[str, str]) -> Identity:
    return {"settings": strict_json(settings, infinite=str), "digests": dict(digests)}


def identify_model(model: Model, settings: Mapping[str, Any]) -> Identity:
    problem, labels = model.problem, model.labels
    named = {"formula": labels.formula, "parameters": labels.names} | labels.options
    for name in ("estimating_function", "simulator"):
        function = getattr(problem.functions, name)
        named[name] = getattr(function, "__name__", type(function).__name__)
    # A built-in model is standardised, so the units of its data are in its parameters.
    units = [getattr(problem.parameters, name, None) for name in ("shift", "matrix")]
    digests = {
        "the data": digest((problem.y, problem.data, units)),
        "the priors": digest((problem.parameters, labels.priors)),
        "the start": digest(problem.start),
    }
    return identify(named | dict(settings), digests)


def differences(before: Identity, now: Identity, *, derived: bool = True) -> str:
    """What has changed, in words; empty if nothing has.

    Digests of a model's arrays are ``derived``: each may follow from a setting or from the one before it,
    so only the first cause is named.
    """
    old, new = (json.loads(json.dumps(each["settings"])) for each in (before, now))
    changed = [
        f"{name} ({_shown(old.get(name))} then, {_shown(new.get(name))} now)"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    old, new = before["digests"], now["digests"]
    other = [name for name in old | new if old.get(name) != new.get(name)]
    return listing((changed or other[:1]) if derived else changed + other)


def _shown(value: Any) -> str:
    return "the default" if value is None else repr(value)


def check_hosts_agree(identity: Identity, *, derived: bool = True) -> None:
    first, *others = map(json.loads, exchange(json.dumps(identity).encode()))
    for number, other in enumerate(others, 1):
        if changed := differences(first, other, derived=derived):
            changed = changed.replace(" then, ", " on host 0, ").replace(" now)", f" on host {number})")
            raise InputError(f"Hosts 0 and {number} were given different jobs. They differ in {changed}.")
