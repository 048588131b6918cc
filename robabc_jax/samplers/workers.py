"""Apply one pure function to many items on every core or every device."""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from robabc_jax.core.compiling import HOT_LOOP, Options, jitted
from robabc_jax.core.threads import cores
from robabc_jax.core.trees import on_host, take

_AXIS = "items"
_PIECES_A_CORE = 4

Function = Callable[[Any, Any], Any]

# Programs that span devices deadlock if two threads start them in different orders.
across_devices = threading.RLock()


def signature(tree: Any) -> Hashable:
    """Equal for trees that stack, and so share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "robabc")


def mapped(function: Function, platform: str, shared: Any, items: Any) -> Any:
    """``function(shared, item)`` along the leading axis of ``items``.

    An accelerator wants all items at once. A CPU takes them in turn, so that each stays in cache.
    """
    if platform == "cpu":
        return lax.map(partial(function, shared), items)
    return jax.vmap(partial(function, shared))(items)


def _sharded(function: Function, mesh: Mesh, shared: Any, items: Any) -> Any:
    local = partial(mapped, function, mesh.devices.flat[0].platform)
    split = PartitionSpec(_AXIS)
    outputs = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(outputs(shared, items), NamedSharding(mesh, PartitionSpec()))


class Workers:
    """Several devices get a shard of the items each. One CPU device gets a thread for each core, which
    needs no change to JAX's settings. An item's result does not depend on which of these happens.

    With a ``width``, every call gives a device that many items, so any number of them compiles once.
    """

    def __init__(self, devices: Sequence[Any], width: int | None = None) -> None:
        self.devices, self.width = list(devices), width
        self._mesh = Mesh(np.array(self.devices), (_AXIS,)) if len(self.devices) > 1 else None
        self._compiled: set[Any] = set()
        self._compiling = threading.Lock()

    def share(self, tree: Any) -> Any:
        """Put what every item needs on the devices, once."""
        return (
            jax.device_put(tree, self.devices[0])
            if self._mesh is None
            else self._spread(tree, PartitionSpec())
        )

    def _spread(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self._mesh, spec)  # type: ignore[arg-type]
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
        )

    def map(
        self,
        function: Function,
        shared: Any,
        items: Any,
        idle: Callable[[Any], Any] = lambda items: items,
        options: Options = HOT_LOOP,
    ) -> Any:
        """NumPy results for NumPy ``items``. ``function`` is hashable; ``idle`` makes items cheap to run."""
        count, device = len(jax.tree.leaves(items)[0]), self.devices[0]
        x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

        compiled = partial(jitted, options=options if device.platform == "cpu" else {}, static=(0, 1))

        def run(piece: Any) -> Any:
            if self._mesh is None:
                # JAX keeps these settings for each thread.
                with jax.enable_x64(x64), jax.default_device(device):
                    return on_host(compiled(mapped)(function, device.platform, shared, piece))
            with across_devices:
                outputs = compiled(_sharded)(
                    function, self._mesh, shared, self._spread(piece, PartitionSpec(_AXIS))
                )
                return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), outputs)

        threaded = self._mesh is None and device.platform == "cpu"
        if self.width is not None:
            size = self.width * len(self.devices)
        else:
            size = (
                max(1, count // (_PIECES_A_CORE * cores()))
                if threaded
                else count + -count % len(self.devices)
            )
        if spare := -count % size:
            filling = idle(take(items, np.zeros(spare, int)))
            items = jax.tree.map(lambda *leaves: np.concatenate(leaves), items, filling)
        pieces = [take(items, slice(low, low + size)) for low in range(0, count, size)]
        if threaded and (len(pieces) > 1 or self.width is not None):
            with self._compiling:  # Otherwise every thread would compile the same program.
                if (program := (function, signature((shared, pieces[0])))) not in self._compiled:
                    run(idle(pieces[0]))
                    self._compiled.add(program)
            outputs = list(_threads(cores()).map(run, pieces))
        else:
            outputs = list(map(run, pieces))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *outputs)
