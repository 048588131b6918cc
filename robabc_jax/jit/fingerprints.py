"""A user's code, known by all that it computes.

A function's identity says nothing of the globals, attributes, helpers and arrays that it reads. So whatever
holds users' code also holds its ``Fingerprint``, as static data, and no cache can then serve one program for
another. It is taken when a model is built, and again whenever the model is run.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from enum import Enum
from functools import partial
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from robabc_jax.base.trees import is_traced
from robabc_jax.jit.hardware import on_the_host, tracing
from robabc_jax.jit.internals import internal
from robabc_jax.jit.jaxprs import constants, digest_of, expanded, is_literal, is_program, opened

# Part of the key of each of JAX's own caches, which know a jitted helper or a loop's body by its identity.
_context = (internal("jax", "make_user_context") or (lambda _: nullcontext))(None)
# Operations whose rules for derivatives are functions, which JAX traces only when it needs them.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_LIBRARIES = tuple(each.__path__[0] + os.sep for each in (jax, numpyro))
_PLAIN = (bool, int, float, complex, str, bytes, type(None), range, np.dtype, np.generic, Enum)


class Identity:
    """Stands for an object in a key: by its value if it is hashable, and otherwise by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = hash(value), value
        except TypeError:
            self._key = id(value), None

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Identity) and bool(self._key == other._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Identity, (self.value,)


@dataclass(frozen=True)
class Fingerprint:
    """Code with equal fingerprints may share its compiled programs."""

    inputs: str = ""  # the shapes and types for which it was traced
    digest: str = ""  # of every operation and constant
    # Where its NumPy arrays lie. A program may go on reading that memory, whatever is written there later.
    addresses: frozenset[int] = frozenset()
    # What a trace does not show, such as a callback.
    opaque: tuple[Identity, ...] = ()

    def differs_from(self, earlier: "Fingerprint") -> bool:
        """Whether the code is known to compute something else than it did."""
        return self.inputs == earlier.inputs and self.digest != earlier.digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Fingerprint, (self.inputs, self.digest, self.addresses, _unknown() if self.opaque else ())


def _unknown() -> tuple[Identity, ...]:
    """Equal to nothing else, so that the code is compiled again."""
    return (Identity(object()),)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """Of ``function(*arguments)``, traced afresh. Only the shapes and types of the arguments count."""
    # Single precision would hide small changes, but some code runs in no other.
    for x64 in (None,) if tracing() else (True, False):
        with on_the_host(x64):
            shapes = jax.tree.map(_shape, arguments)
            inputs = repr([(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)])
            with suppress(Exception):  # The fit meets the same error, and explains it.
                return _fingerprint(function, shapes, inputs)
    return Fingerprint(opaque=_unknown())


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = jnp.result_type(leaf)
    return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(float) if dtype.kind == "f" else dtype)


def _fingerprint(function: Callable[..., Any], shapes: tuple[Any, ...], inputs: str) -> Fingerprint:
    def afresh(function: Callable[..., Any]) -> tuple[Any, Any]:
        with _context(object()):
            traced = jax.jit(lambda *given: function(*given)).trace(*shapes)
            return expanded(traced), [path for path, _ in jax.tree.leaves_with_path(traced.out_info)]

    (program, names), reading = afresh(function), _Reading()
    parts = [*map(jax.tree_util.keystr, names), reading.program(program)]
    if reading.custom_derivatives:
        try:
            parts.append(reading.program(afresh(partial(_derivative, function, jax.jacrev))[0]))
        except (TypeError, ValueError, NotImplementedError):
            parts.append(reading.program(afresh(partial(_derivative, function, jax.jacfwd))[0]))
    # An array that the code makes as it runs lies elsewhere in a second trace.
    addresses = _addresses(program)
    addresses = addresses and addresses & _addresses(afresh(function)[0])
    return Fingerprint(inputs, _digest(parts), addresses, tuple(reading.opaque))


def _derivative(function: Callable[..., Any], mode: Any, *arguments: Any) -> Any:
    """In one direction, which brings every rule into the trace."""

    def is_real(leaf: Any) -> bool:
        return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)

    def total(shift: Any) -> Any:
        moved = jax.tree.map(lambda leaf: leaf + shift if is_real(leaf) else leaf, arguments)
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(function(*moved)) if is_real(leaf))

    return mode(total)(0.0)


def _addresses(program: Any) -> frozenset[int]:
    found = set()
    for value in constants(program):
        if isinstance(owner := value, np.ndarray) and value.ndim:
            while isinstance(owner.base, np.ndarray):
                owner = owner.base
            if owner.flags.writeable:
                found.add(value.ctypes.data)
    return frozenset(found)


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


class _Reading:
    """Digests programs, and keeps what it cannot read."""

    def __init__(self) -> None:
        self.opaque: list[Identity] = []
        self.custom_derivatives = False

    def program(self, whole: Any) -> str:
        digests: dict[int, str] = {}

        def digest(program: Any) -> str:
            if id(program) not in digests:
                digests[id(program)] = _digest(list(self._steps(program, digest)))
            return digests[id(program)]

        return digest(whole)

    def _steps(self, program: Any, inner: Callable[[Any], str]) -> Iterator[Any]:
        numbers = {each: i for i, each in enumerate((*program.constvars, *program.invars))}

        def read(atoms: Any) -> list[Any]:
            return [self._constant(each.val) if is_literal(each) else numbers[each] for each in atoms]

        yield [str(each.aval) for each in numbers], list(map(self._constant, getattr(program, "consts", ())))
        for equation in program.eqns:
            name, parameters = equation.primitive.name, equation.params
            if name in _CUSTOM_DERIVATIVES:
                self.custom_derivatives |= not _are_a_librarys(parameters)
                parameters = {key: value for key, value in parameters.items() if is_program(value)}
            named = [(key, self._parameter(parameters[key], inner)) for key in sorted(parameters)]
            yield name, read(equation.invars), named, [str(each.aval) for each in equation.outvars]
            for each in equation.outvars:
                numbers.setdefault(each, len(numbers))
        yield read(program.outvars)

    def _constant(self, value: Any) -> str:
        if is_traced(value):  # Of the user's own ``jit`` or ``vmap``.
            self.opaque.extend(_unknown())
            return "traced"
        return digest_of(value)

    def _parameter(self, value: Any, inner: Callable[[Any], str]) -> Any:
        if is_program(value):
            return inner(value)
        if isinstance(value, tuple | list):
            return [self._parameter(each, inner) for each in value]
        if isinstance(value, np.ndarray | jax.Array):
            return self._constant(value)
        if isinstance(value, _PLAIN):
            return repr(value)
        text = value.__qualname__ if isinstance(value, FunctionType) else repr(value)
        # A closure, an address or an ellipsis hides something, and any other callable may be the user's.
        whole = not any(sign in text for sign in ("<locals>", "<lambda>", " at 0x", "..."))
        wrapper = callable(value) and not isinstance(value, FunctionType | jax.sharding.Mesh)
        if whole and _is_of_jax(value) and not wrapper:
            return text
        self.opaque.append(Identity(value))
        return type(value).__name__


def _are_a_librarys(rules: dict[str, Any]) -> bool:
    """Whether JAX or NumPyro wrote the function and its derivatives, so that its own trace decides them."""
    parts = [opened(each) for each in rules.values() if is_program(each) or hasattr(each, "call_wrapped")]
    sources = [str(getattr(getattr(each, "debug_info", None), "func_filename", None)) for each in parts]
    # The last is where ``defjvps`` wraps anybody's rules.
    return len(sources) > 1 and all(
        each.startswith(_LIBRARIES) and not each.endswith("custom_derivatives.py") for each in sources
    )


def _is_of_jax(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] in ("jax", "jaxlib")


def fingerprints_in(part: Any) -> Iterator[Fingerprint]:
    """Those in static data, such as the structure of a pytree."""
    if isinstance(part, Fingerprint):
        yield part
        return
    inner: Any = ()
    if isinstance(part, jax.tree_util.PyTreeDef):
        inner = part.node_data(), part.children()
    elif isinstance(part, tuple | list):
        inner = part
    elif dataclasses.is_dataclass(part) and not isinstance(part, type):
        inner = [getattr(part, each.name) for each in dataclasses.fields(part) if each.compare]
    for each in inner:
        yield from fingerprints_in(each)


def tracing_for(static: Hashable) -> AbstractContextManager[Any]:
    """Within it, JAX reuses no trace that was made while the code in ``static`` computed something else."""
    found = frozenset(fingerprints_in(static))
    return _context(found) if found else nullcontext()
