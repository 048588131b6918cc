"""What the hosts of a ``jax.distributed`` run tell each other. With one host, each call is a plain one."""

import hashlib
import json
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import on_host
from robabc_jax.jit.ordering import as_given, in_order
from robabc_jax.jit.workers import across_devices
from robabc_jax.storage.archive import pack, unpack
from robabc_jax.storage.identity import Identity, differences

T = TypeVar("T")


def is_first() -> bool:
    """The first host alone writes results, so hosts need no common file system."""
    return jax.process_index() == 0


def exchange(message: bytes) -> list[bytes]:
    """Every host's message, on every host."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental.multihost_utils import process_allgather

    with across_devices, jax.enable_x64(False):
        sizes = process_allgather(np.array(divmod(len(message), 2**30), np.int32)).astype(int) @ [2**30, 1]
        # Few distinct lengths, so few compilations.
        room = max(1 << int(sizes.max()).bit_length(), 1 << 16)
        gathered = process_allgather(np.frombuffer(message.ljust(room), np.uint8))
    return [row[:size].tobytes() for row, size in zip(gathered, sizes, strict=True)]


def on_each(action: Callable[[], bytes | None]) -> list[bytes]:
    """What ``action`` gives on every host. If one host refuses, all do, and none is left waiting."""
    if jax.process_count() == 1:
        return [action() or b""]
    try:
        message = b"+" + (action() or b"")
    except InputError as error:
        message = b"!" + json.dumps(str(error)).encode()
    messages = exchange(message)
    for refusal in (each for each in messages if each.startswith(b"!")):
        raise InputError(json.loads(refusal[1:]))
    return [each[1:] for each in messages]


def on_first(action: Callable[[], bytes | None]) -> bytes:
    """Run ``action`` on the first host, and give every host its result or its refusal."""
    return on_each(action if is_first() else lambda: None)[0]


def as_on_first(tree: T) -> T:
    """A pytree of arrays with the first host's numbers. They are sent only if the hosts' differ."""
    if jax.process_count() == 1:
        return tree
    leaves, structure = jax.tree.flatten(on_host(in_order(tree)))
    image = pack({"leaves": leaves})
    if len(set(exchange(hashlib.sha256(image).digest()))) == 1:
        return tree
    if len(set(exchange(repr([(leaf.shape, leaf.dtype.str) for leaf in leaves]).encode()))) > 1:
        raise InputError("The hosts built models of different shapes. Install the same versions on each.")
    return as_given(jax.tree.unflatten(structure, unpack(on_first(lambda: image), "leaves")))


def check_hosts_agree(identity: Identity) -> None:
    first, *others = map(json.loads, exchange(json.dumps(identity).encode()))
    for number, other in enumerate(others, 1):
        if changed := differences(first, other):
            changed = changed.replace(" then, ", " on host 0, ").replace(" now)", f" on host {number})")
            raise InputError(f"Hosts 0 and {number} were given different jobs. They differ in {changed}.")
