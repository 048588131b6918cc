"""Reading a traced program. Its parts are known by what they have, since JAX renames their classes."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def is_program(node: Any) -> bool:
    return hasattr(node, "eqns") and hasattr(node, "outvars")


def is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def opened(program: Any) -> Any:
    """Without its constants. From JAX 0.12, that is the program itself."""
    return getattr(program, "jaxpr", program)


def expanded(traced: Any) -> Any:
    """The program of ``jit(...).trace(...)``, with JAX's high-level operations written out."""
    return getattr(traced, "lojax", traced).jaxpr


def _programs_in(parameter: Any) -> Iterator[Any]:
    if is_program(parameter):
        yield parameter
    elif isinstance(parameter, tuple | list):
        for each in parameter:
            yield from _programs_in(each)


def nested(program: Any) -> list[Any]:
    """The program and all those inside it, each once."""
    found, seen = [program], {id(program)}
    for outer in found:
        for equation in outer.eqns:
            for inner in _programs_in(tuple(equation.params.values())):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    found.append(inner)
    return found


def constants(program: Any) -> Iterator[Any]:
    """Every number and array that is part of it, at any depth."""
    for each in nested(program):
        yield from getattr(each, "consts", ())
        for atoms in (*(equation.invars for equation in each.eqns), each.outvars):
            yield from (atom.val for atom in atoms if is_literal(atom))


def digest_of(value: Any) -> str:
    """Of one constant, with its shape and type."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return str(value.dtype) + digest_of(jax.random.key_data(value))
    array = np.asarray(value)
    if array.dtype.kind == "O":
        raise TypeError(f"a constant of type {type(value).__name__} cannot be read")
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
