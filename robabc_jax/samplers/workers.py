"""Apply one pure function to many items on every core or every device."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from robabc_jax.core.trees import on_host, take

_AXIS = "items"
_PIECES_A_CORE = 4

Function = Callable[[Any, Any], Any]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "robabc")


@partial(jax.jit, static_argnums=(0, 1))
def mapped(function: Function, platform: str, shared: Any, items: Any) -> Any:
    """``function(shared, item)`` along the leading axis of ``items``.

    An accelerator wants all items at once. A CPU takes them in turn, so that each stays in cache.
    """
    if platform == "cpu":
        return lax.map(partial(function, shared), items)
    return jax.vmap(partial(function, shared))(items)


@partial(jax.jit, static_argnums=(0, 1))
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
    """

    def __init__(self, devices: Sequence[Any]) -> None:
        self.devices = list(devices)
        self._mesh = Mesh(np.array(self.devices), (_AXIS,)) if len(self.devices) > 1 else None
        self._compiled: set[Any] = set()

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
        self, function: Function, shared: Any, items: Any, idle: Callable[[Any], Any] = lambda items: items
    ) -> Any:
        """NumPy results for NumPy ``items``. ``function`` is hashable; ``idle`` makes items cheap to run."""
        count = len(jax.tree.leaves(items)[0])
        if self._mesh is not None:
            filled = take(items, np.arange(count + -count % len(self.devices)) % count)
            outputs = _sharded(function, self._mesh, shared, self._spread(filled, PartitionSpec(_AXIS)))
            return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[:count], outputs)

        device, x64 = self.devices[0], jax.config.jax_enable_x64

        def run(piece: Any) -> Any:
            # JAX keeps these settings for each thread.
            with jax.enable_x64(x64), jax.default_device(device):
                return on_host(mapped(function, device.platform, shared, piece))

        size = max(1, count // (_PIECES_A_CORE * cores())) if device.platform == "cpu" else count
        if size == count:
            return run(items)
        pieces = [take(items, np.arange(low, low + size) % count) for low in range(0, count, size)]
        if (function, size) not in self._compiled:
            # Otherwise every thread would compile the same program.
            run(idle(pieces[0]))
            self._compiled.add((function, size))
        return jax.tree.map(
            lambda *leaves: np.concatenate(leaves)[:count], *_threads(cores()).map(run, pieces)
        )
