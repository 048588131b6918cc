"""What makes two runs the same run: what the user gave.

Settings are named, and inputs too large to name are digested. What is computed from them rounds differently
on another machine, so it is never digested: it is kept as numbers, and compared with a tolerance.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.json_values import strict_json
from robabc_jax.base.version import __version__
from robabc_jax.jit.ordering import as_given
from robabc_jax.models.interface.model import Model
from robabc_jax.models.interface.specification import Given
from robabc_jax.models.interface.users_functions import computed_by_users_code
from robabc_jax.models.priors.given import parse_prior
from robabc_jax.tables.table import Table

# Kernels' states and JAX's random streams may change with any of these.
ENGINE = f"robabc_jax {__version__}, jax {jax.__version__}, numpyro {numpyro.__version__}"

# {"settings": {name: JSON value}, "digests": {description: digest}, "default_priors": their edition}, and
# for a model also "numbers": {description: [number]}. A checkpoint that went on under another engine adds
# "origin", the first one, and "unchecked".
Identity = dict[str, Any]
# The editions of the default priors. Releases up to 0.3 had the first, and did not say so.
EARLIER_DEFAULTS, _DEFAULTS = 1, 2
# Relative. A setting may be a constant that was solved for; a user's code may compute in float32.
_SETTING_TOLERANCE, _NUMBER_TOLERANCE = 1e-9, 1e-5


def _leaves(tree: Any) -> Iterator[Any]:
    """NumPyro flattens a distribution in the order of a set, which differs from process to process."""
    for leaf in jax.tree.leaves(as_given(tree), is_leaf=lambda node: isinstance(node, Distribution)):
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
    named = strict_json(settings, infinite=str)
    return {"settings": named, "digests": dict(digests), "default_priors": _DEFAULTS}


def has_earlier_defaults(identity: Identity) -> bool:
    return identity.get("default_priors", EARLIER_DEFAULTS) == EARLIER_DEFAULTS


def identify_model(model: Model, settings: Mapping[str, Any]) -> Identity:
    problem, labels, specification = model.problem, model.labels, model.specification
    named = {"formula": labels.formula, "parameters": labels.names} | specification.options
    if specification.given is None:
        for name in ("estimating_function", "simulator"):
            function = getattr(problem.functions, name)
            named[name] = getattr(function, "__name__", type(function).__name__)
    given = specification.given or _given_as_arrays(model)
    identity = identify(named | dict(settings), {name: digest(each) for name, each in given.inputs.items()})
    numbers = {name: np.ravel(each).astype(float) for name, each in given.probe().items()}
    numbers |= computed_by_users_code(problem) if given.current is None else {}
    return identity | {"numbers": strict_json(numbers)}


def _given_as_arrays(model: Model) -> Given:
    """A prior's matrices may have been factorised, and the start is mapped to the real line."""
    problem, leaves = model.problem, list(_leaves(model.problem.parameters))
    priors = [np.shape(leaf) if np.ndim(leaf) > 1 else leaf for leaf in leaves]
    matrices = np.concatenate([[], *(np.ravel(leaf) for leaf in leaves if np.ndim(leaf) > 1)])
    return Given(
        {"the data": (problem.y, problem.data), "the priors": priors},
        lambda: {"the priors": matrices, "the start": problem.start},
    )


def differences(before: Identity, now: Identity) -> str:
    """What has changed, in words; empty if nothing has."""
    old, new = (json.loads(json.dumps(each["settings"])) for each in (before, now))
    changed = [
        f"{name} ({_shown(old.get(name))} then, {_shown(new.get(name))} now)"
        for name in old | new
        if not _same_setting(old.get(name), new.get(name))
    ]
    old, new = before["digests"], now["digests"]
    changed += [name for name in old | new if old.get(name) != new.get(name)]
    old, new = before.get("numbers", {}), now.get("numbers", {})
    # These follow from the rest, so they are named only when nothing else explains them. An earlier release
    # kept fewer of them.
    return listing(changed or [name for name in old if name in new and not _close(old[name], new[name])])


def _same_setting(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=_SETTING_TOLERANCE)
    return old == new


def _close(old: Any, new: Any) -> bool:
    old, new = np.array(old, float), np.array(new, float)
    floor = 1e-7 * np.nanmax(np.abs(old), initial=0)  # An entry that should be 0 is rounded like the largest.
    return old.shape == new.shape and np.allclose(old, new, _NUMBER_TOLERANCE, floor, equal_nan=True)


def model_differences(before: Identity, now: Identity, model: Model) -> str:
    """``differences`` from a model's stored identity, which may be of the first form.

    That form has digests of the model's arrays. Only in a user's own model are those what was given.
    """
    if "numbers" in before:
        return differences(before, now)
    # Then a regression had no screen, whatever was asked for. The chains themselves tell if it matters.
    shared = before["settings"].keys() & now["settings"].keys() - {"guard"}
    digests = _array_digests(model) if model.specification.given is None else {}
    return differences(
        identify(
            {name: value for name, value in before["settings"].items() if name in shared},
            {name: before["digests"][name] for name in digests},
        ),
        identify({name: value for name, value in now["settings"].items() if name in shared}, digests),
    )


def is_comparable(before: Identity, model: Model) -> bool:
    """Whether finding no difference shows that the data and priors are the same."""
    return "numbers" in before or _array_digests(model).items() <= before["digests"].items()


def _array_digests(model: Model) -> dict[str, str]:
    problem = model.problem
    units = [getattr(problem.parameters, name, None) for name in ("shift", "matrix")]
    return {
        "the data": digest((problem.y, problem.data, units)),
        "the priors": digest((problem.parameters, model.specification.priors)),
    }


def _shown(value: Any) -> str:
    return "the default" if value is None else repr(value)
