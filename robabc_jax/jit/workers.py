"""Apply one pure function to many items on every core or every device."""

import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from robabc_jax.base.trees import on_host, take
from robabc_jax.jit.compiling import BRIEF, HOT_LOOP, Options, jitted
from robabc_jax.jit.executables import Executable, stored_number
from robabc_jax.jit.hardware import local_device, memory_of, plan_for, running_on
from robabc_jax.jit.jaxprs import nested
from robabc_jax.jit.threads import cores, taking_turns

_AXIS = "items"
# A call's arrays may fill this share of a device's memory, and hold so many times the largest of them.
_MEMORY_SHARE, _LARGEST_ARRAYS = 0.35, 24
# So many items that what they share does not count.
_MANY = 2**13
_WORTH_SHARING = 2**21  # bytes

Function = Callable[[Any, Any], Any]
Signature = tuple[Any, tuple[tuple[Any, Any], ...]]

# Programs that span devices deadlock if two threads start them in different orders.
across_devices = threading.RLock()


def signature(tree: Any) -> Signature:
    """Equal for trees that stack, and so share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "robabc")


def mapped(function: Function, plan: str, shared: Any, items: Any) -> Any:
    """``function(shared, item)`` along the leading axis of ``items``.

    An accelerator wants all items at once. A CPU takes them in turn, so that each stays in cache.
    """
    if plan == "cpu":
        return lax.map(partial(function, shared), items)
    return jax.vmap(partial(function, shared))(items)


def _sharded(function: Function, plan: str, mesh: Mesh, shared: Any, items: Any) -> Any:
    local, split = partial(mapped, function, plan), PartitionSpec(_AXIS)
    outputs = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(outputs(shared, items), NamedSharding(mesh, PartitionSpec()))


def _sizes(program: Any) -> Iterator[int]:
    arrays = (each.aval for inner in nested(program) for step in inner.eqns for each in step.outvars)
    return (each.size * each.dtype.itemsize for each in arrays if hasattr(each, "dtype"))


@lru_cache(maxsize=64)
def bytes_an_item(function: Function, plan: str, shared: Signature, item: Signature) -> float:
    """About what one more item in a call holds on a device, found without compiling."""
    program = function, plan, shared, item
    return stored_number((_traced_bytes, program), partial(_traced_bytes, *program))


def _traced_bytes(function: Function, plan: str, shared: Signature, item: Signature) -> float:
    def shapes(structure: Any, leaves: Any, *leading: int) -> Any:
        return structure.unflatten(jax.ShapeDtypeStruct((*leading, *shape), dtype) for shape, dtype in leaves)

    program = jax.make_jaxpr(partial(mapped, function, plan))(shapes(*shared), shapes(*item, _MANY))
    return _LARGEST_ARRAYS * max(_sizes(program)) / _MANY


class Workers:
    """Several devices get a shard of the items each. One CPU device gets a thread for each core, which
    needs no change to JAX's settings. An item's result does not depend on which of these happens.

    Every call of a program gives a device as many items, so any number of them compiles once: ``width``, or
    else its share of the first call's. An accelerator gets fewer if its memory is short. With
    ``brief`` there are so few calls that compiling well would not pay.
    """

    def __init__(
        self, devices: Sequence[Any], width: int | None = None, plan: str | None = None, brief: bool = False
    ) -> None:
        self.brief = brief
        self.devices, self.width, self.plan = list(devices), width, plan or plan_for(devices[0])
        self._local = local_device(devices)
        self._mesh = Mesh(np.array(self.devices), (_AXIS,)) if len(self.devices) > 1 else None
        self._threaded = self._mesh is None and self.plan == "cpu"
        self._widths: dict[Hashable, int] = {}
        self._compiling: dict[Hashable, Executable | None] = {}
        self._planning = threading.Lock()

    @property
    def count(self) -> int:
        return cores() if self._threaded else len(self.devices)

    @cached_property
    def local(self) -> "Workers":
        """One device of this host."""
        return Workers([self._local])

    def share(self, tree: Any) -> Any:
        """Put what every item needs on the devices, once. A CPU takes small arrays sooner with each call."""
        if self._threaded and sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) < _WORTH_SHARING:
            return tree
        return (
            jax.device_put(tree, self._local) if self._mesh is None else self._spread(tree, PartitionSpec())
        )

    def _spread(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self._mesh, spec)  # type: ignore[arg-type]
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
        )

    def _tuned(self, options: Options) -> Options:
        return {**BRIEF, **options} if self.brief else options

    def _width_for(self, program: Any, count: int) -> int:
        share = self.width or (1 if self._threaded else math.ceil(count / len(self.devices)))
        if self.plan == "cpu" or share == 1:
            return share
        memory = memory_of(self._local)
        if len({each.process_index for each in self.devices}) > 1:
            # Hosts must agree, and their devices may have a little more or less to give.
            memory = 2 ** math.floor(math.log2(memory))
        most = max(int(_MEMORY_SHARE * memory / bytes_an_item(*program)), 1)
        return math.ceil(share / math.ceil(share / most))

    def prepare(self, function: Function, shared: Any, items: Any, options: Options = HOT_LOOP) -> Hashable:
        """Start to compile what ``map`` needs for such arguments. Returns the name of that program."""
        program = function, self.plan, signature(shared), signature(on_host(take(items, 0)))
        with self._planning, running_on(self._local, self.plan):
            if program not in self._widths:
                width = self._width_for(program, len(jax.tree.leaves(items)[0]))
                if self._mesh is None:
                    piece = take(items, np.zeros(width, int))
                    compiled = jitted(mapped, self._tuned(options), (0, 1))
                    self._compiling[program] = compiled.ahead(function, self.plan, shared, piece)
                self._widths[program] = width
        return program

    def map(
        self,
        function: Function,
        shared: Any,
        items: Any,
        idle: Callable[[Any], Any] = lambda items: items,
        options: Options = HOT_LOOP,
    ) -> Any:
        """NumPy results for NumPy ``items``. ``function`` is hashable; ``idle`` makes items cheap to run."""
        count, x64 = len(jax.tree.leaves(items)[0]), jax.dtypes.canonicalize_dtype(float) == np.float64
        options = self._tuned(options)

        def run(piece: Any) -> Any:
            with running_on(self._local, self.plan, x64):
                if self._mesh is None:
                    return jax.device_get(jitted(mapped, options, (0, 1))(function, self.plan, shared, piece))
                with across_devices:
                    outputs = jitted(_sharded, options, (0, 1, 2))(
                        function, self.plan, self._mesh, shared, self._spread(piece, PartitionSpec(_AXIS))
                    )
                    return jax.device_get(jax.tree.map(lambda leaf: leaf.addressable_data(0), outputs))

        size = self._widths[program := self.prepare(function, shared, items, options)] * len(self.devices)
        if spare := -count % size:
            filling = idle(take(items, np.zeros(spare, int)))
            items = jax.tree.map(lambda *leaves: np.concatenate(leaves), items, filling)
        pieces = [take(items, slice(low, low + size)) for low in range(0, count, size)]
        threaded = self._threaded and (len(pieces) > 1 or self.width is not None)
        with taking_turns(False):
            # Not in the pool, whose threads could run another caller's items meanwhile.
            if compiling := self._compiling.pop(program, None):
                compiling.wait()
            outputs = list(_threads(cores()).map(run, pieces) if threaded else map(run, pieces))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *outputs)
