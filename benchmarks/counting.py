"""Counts of what a device is asked to do while fits are sampled, taken from the programs as they run."""

import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from robabc_jax.base.trees import is_traced
from robabc_jax.batches import chunk
from robabc_jax.fitting import pooling, running, single
from robabc_jax.jit import compiling

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vmap_call")
_CONTROL = ("while", "scan", "cond")


class Tally:
    """XLA reads a condition on the host at every pass of a ``while``, and at every ``cond``. A ``scan`` has a
    known length and needs none. A call's NumPy arguments are one transfer, and its results another.
    """

    def __init__(self):
        self.calls = self.conditions = self.transfers = self.numbers_a_step = 0
        self._lock = threading.Lock()

    def add(self, name):
        with self._lock:
            setattr(self, name, getattr(self, name) + 1)

    def counts(self):
        jax.effects_barrier()
        waits = self.conditions + self.transfers
        return {"calls": self.calls, "host_waits": waits, "numbers_a_step": self.numbers_a_step}

    def counted(self, function):
        """The same function of arrays, jitted, which adds to this tally as it runs."""

        def traced(*arguments):
            program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
            results = self._evaluate(program, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        compiled = jax.jit(traced)

        def call(*arguments):
            self.add("calls")
            self.add("transfers")
            if any(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(arguments)):
                self.add("transfers")
            return compiled(*arguments)

        return call

    def _wait(self):
        jax.debug.callback(partial(self.add, "conditions"))

    def _evaluate(self, program, *arguments, waiting=False):
        jaxpr, constants = (
            (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, ())
        )
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atoms):
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        if waiting:
            self._wait()
        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation, operands):
        name, parameters = equation.primitive.name, dict(equation.params)
        if name in _CALLS:
            inner = next(parameters[key] for key in ("jaxpr", "call_jaxpr", "call") if key in parameters)
            return self._evaluate(inner, *operands)
        if name in ("threefry2x32", "random_bits"):
            self.numbers_a_step = max(self.numbers_a_step, sum(each.aval.size for each in equation.outvars))
        if name in _CONTROL:
            if name != "scan" and parameters.get("branches_platforms") is None:
                self._wait()
            for key in parameters.keys() & {"jaxpr", "body_jaxpr"}:
                parameters[key] = self._traced_again(parameters[key], waiting=name == "while")
            if name == "cond":
                parameters["branches"] = tuple(map(self._traced_again, parameters["branches"]))
        results = equation.primitive.bind(*operands, **parameters)
        return results if equation.primitive.multiple_results else [results]

    def _traced_again(self, program, waiting=False):
        return jax.make_jaxpr(partial(self._evaluate, program, waiting=waiting))(*program.in_avals)


@contextmanager
def counting(plan):
    """A tally of the programs that follow ``plan``, from a fit's first screening to its last check."""
    tally, sampling, programs, original, put = Tally(), [], {}, compiling._program, jax.device_put

    def counted(function, *arguments):
        sampling.append(None)
        try:
            function(*arguments)
        finally:
            sampling.pop()

    def program(function, static, own):
        if not sampling or own != plan:
            return original(function, static, own)

        def call(*arguments):
            if is_traced(arguments):
                return original(function, static, own)(*arguments)
            key = function, *arguments[: len(static)]
            if key not in programs:
                programs[key] = tally.counted(partial(original(function, static, own), *key[1:]))
            return programs[key](*arguments[len(static) :])

        return call

    def device_put(*arguments):
        if sampling:
            tally.add("transfers")
        return put(*arguments)

    with ExitStack() as stack:
        for owner, name, other in (
            (compiling, "_program", program),
            (compiling, "_left_to_jax", lambda _: True),
            (jax, "device_put", device_put),
            *((each, "run_fits", partial(counted, running.run_fits)) for each in (single, chunk)),
            *((each, "run_poolings", partial(counted, pooling.run_poolings)) for each in (pooling, chunk)),
        ):
            stack.enter_context(mock.patch.object(owner, name, other))
        yield tally
