"""A traced program run by NumPy, one operation after another.

On small data the estimate's programs run for a tenth of a second this way, and XLA would take seconds to
compile them. Each operation is tried once as it is translated. If one is unknown, has a parameter that is, or
gives another shape than JAX expects, the whole program is left to XLA.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from robabc_jax.jit.internals import flag
from robabc_jax.jit.jaxprs import is_literal, opened
from robabc_jax.jit.numpy_primitives import PRIMITIVES

# Parameters that change no value, or only the type of the result, which the trial checks.
_HINTS = frozenset({
    "accuracy", "indices_are_sorted", "out_dtype", "out_sharding", "precision", "preferred_element_type",
    "sharding", "unique_indices", "update_consts", "update_jaxpr", "weak_type",
})  # fmt: skip
# Primitives that only call a program, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Step(NamedTuple):
    function: Any
    parameters: dict[str, Any]
    inputs: tuple[int, ...]  # places among the program's values
    outputs: tuple[int, ...]
    several: bool  # it returns a list
    spent: tuple[int, ...] = ()  # values that are not needed again


@dataclass(frozen=True)
class _Program:
    """Its values begin with its arguments."""

    values: list[Any]  # the constants, in their places
    steps: list[_Step]
    outputs: list[int]
    # Of a loop's body: the steps that are the same in every pass.
    prelude: Sequence[_Step] = ()

    def __call__(self, *arguments: Any) -> list[Any]:
        values = _run(self.steps, [*arguments, *self.values[len(arguments) :]])
        return [values[place] for place in self.outputs]

    def given(self, shared: Sequence[Any]) -> Callable[..., list[Any]]:
        """A loop's body, as a function of its other arguments."""
        values = _run(self.prelude, [*shared, *self.values[len(shared) :]])
        return partial(_Program(values, self.steps, self.outputs), *shared)


def _run(steps: Sequence[_Step], values: list[Any]) -> list[Any]:
    for function, parameters, inputs, outputs, several, spent in steps:
        found = function(*[values[place] for place in inputs], **parameters)
        if several:
            for place, value in zip(outputs, found, strict=True):
                values[place] = value
        else:
            values[outputs[0]] = found
        for place in spent:
            values[place] = None
    return values


def _while(*operands: Any, going: _Program, body: _Program, counts: tuple[int, int]) -> Any:
    of_going, carry = operands[: counts[0]], operands[sum(counts) :]
    iterate = body.given(operands[counts[0] : sum(counts)])
    while going(*of_going, *carry)[0]:
        carry = tuple(iterate(*carry))
    return carry


def _scan(*operands: Any, body: _Program, counts: tuple[int, int], length: int) -> Any:
    carry, rows = operands[counts[0] : sum(counts)], operands[sum(counts) :]
    iterate, kept = body.given(operands[: counts[0]]), []
    for index in range(length):
        found = iterate(*carry, *(each[index] for each in rows))
        carry = tuple(found[: counts[1]])
        kept.append(found[counts[1] :])
    return [*carry, *map(np.stack, zip(*kept, strict=True))]


def _cond(index: Any, *operands: Any, branches: list[_Program]) -> Any:
    return branches[min(max(int(index), 0), len(branches) - 1)](*operands)


class _Translation:
    """Calls are written out, and an operation that stands twice is done once."""

    def __init__(self, arguments: int) -> None:
        self.values: list[Any] = [None] * arguments
        self.steps: list[_Step] = []
        self._places: dict[Any, Any] = {}

    @classmethod
    def of(cls, closed: Any, shared: int | None = None) -> _Program:
        """So many leading arguments of a loop's body are ``shared`` by all its passes."""
        translation = cls(len(opened(closed).invars))
        outputs = translation.call(closed, range(len(opened(closed).invars)))
        needed, steps = set(outputs), []
        for step in reversed(translation.steps):
            if needed.intersection(step.outputs):
                steps.append(step._replace(spent=tuple(set(step.inputs) - needed)))
                needed.update(step.inputs)
        varying = set(range(shared or 0, len(opened(closed).invars)))
        prelude, rest = [], []
        for step in reversed(steps):
            if shared is None or varying.intersection(step.inputs):
                varying.update(step.outputs)
                rest.append(step)
            else:
                prelude.append(step._replace(spent=()))
        return _Program(translation.values, rest, outputs, prelude)

    def call(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = opened(closed)
        if jaxpr.effects:
            raise NotImplementedError
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        places |= {
            own: self._constant(value, own) for own, value in zip(jaxpr.constvars, closed.consts, strict=True)
        }

        def read(atoms: Any) -> list[int]:
            return [self._constant(own.val, own) if is_literal(own) else places[own] for own in atoms]

        for equation in jaxpr.eqns:
            places.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _constant(self, value: Any, atom: Any) -> int:
        array = np.asarray(value, atom.aval.dtype)
        if (key := (array.shape, array.dtype, array.tobytes())) not in self._places:
            self._places[key] = len(self.values)
            self.values.append(array)
        return self._places[key]

    def _apply(self, equation: Any, inputs: list[int]) -> Sequence[int]:
        name, given = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.call(given[_CALLS[name]], inputs)
        if name == "custom_linear_solve":
            before, own, after = np.cumsum(given["const_lengths"])[1:]
            return self.call(given["jaxprs"].solve, inputs[before:own] + inputs[after:])
        key: Any = len(self.steps)
        if name == "while":
            function: Any = _while
            body = self.of(given["body_jaxpr"], given["body_nconsts"])
            loop = {"going": self.of(given["cond_jaxpr"]), "body": body}
            parameters: dict[str, Any] = loop | {"counts": (given["cond_nconsts"], given["body_nconsts"])}
            if given["cond_jaxpr"].out_avals[0].shape:
                raise NotImplementedError
        elif name == "cond" and not given.get("branches_platforms"):
            function, parameters = _cond, {"branches": list(map(self.of, given["branches"]))}
        elif name == "scan" and given["length"] and not given["reverse"]:
            # JAX's versions name these counts differently. What is scanned has one more axis outside.
            inner = opened(given["jaxpr"])
            whole, carried = (
                sum(a.aval.ndim == b.aval.ndim for a, b in zip(*pair, strict=True))
                for pair in ((equation.invars, inner.invars), (equation.outvars, inner.outvars))
            )
            counts = whole - carried, carried
            function, parameters = (
                _scan,
                {"body": self.of(given["jaxpr"], counts[0]), "counts": counts, "length": given["length"]},
            )
        else:
            function = PRIMITIVES[name]
            parameters = {own: value for own, value in given.items() if own not in _HINTS}
            if "impl" in parameters:
                parameters["impl"] = parameters["impl"].name
            if (key := (name, repr(parameters), *inputs)) in self._places:
                return self._places[key]
            _try(function, parameters, equation)
        self._places[key] = outputs = tuple(range(len(self.values), len(self.values) + len(equation.outvars)))
        self.values += [None] * len(outputs)
        self.steps.append(
            _Step(function, parameters, tuple(inputs), outputs, equation.primitive.multiple_results)
        )
        return outputs


def _layout(atom: Any) -> tuple[tuple[int, ...], Any]:
    if jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key):
        return (*atom.aval.shape, 2), np.dtype(np.uint32)
    return atom.aval.shape, atom.aval.dtype


def _try(function: Any, parameters: dict[str, Any], equation: Any) -> None:
    found = function(*(np.ones(*_layout(each)) for each in equation.invars), **parameters)
    found = found if equation.primitive.multiple_results else [found]
    if [(each.shape, each.dtype) for each in found] != list(map(_layout, equation.outvars)):
        raise NotImplementedError


@dataclass(frozen=True)
class Interpreted:
    """It stands in for a compiled program, and can be pickled."""

    program: _Program
    dtypes: list[np.dtype]  # of the arguments
    out_info: Any

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            found = self.program(*map(np.asarray, jax.tree.leaves(arguments), self.dtypes))
        return jax.tree.unflatten(jax.tree.structure(self.out_info), map(np.array, found))


def interpreted(traced: Any) -> Interpreted | None:
    """From what ``jit(...).trace`` returns. None if it cannot be translated."""
    if not flag("jax_threefry_partitionable", True):
        return None
    try:
        with np.errstate(all="ignore"):
            program = _Translation.of(traced.jaxpr)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), traced.out_info)
        return Interpreted(program, [each.dtype for each in traced.jaxpr.in_avals], shapes)
    except (NotImplementedError, AttributeError, LookupError, TypeError, ValueError):
        return None
