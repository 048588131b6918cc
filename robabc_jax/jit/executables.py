"""The compiled program for a call: from memory, from the cache on disk, or from XLA in a thread of its own.

So whoever asks for a program can go on, to trace the next one for instance, until it has to run.
"""

import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np

from robabc_jax.jit import rewriting
from robabc_jax.jit.hardware import default_device
from robabc_jax.jit.internals import flag, internal, safe_mode
from robabc_jax.jit.interpreting import Interpreted
from robabc_jax.jit.jaxprs import constants, digest_of, expanded
from robabc_jax.jit.program_cache import cache_folder, read_entry, write_entry
from robabc_jax.jit.program_keys import key_by_name, key_by_text

# Each holds memory mappings, and Linux allows a process 65,530 of them.
_MOST_IN_MEMORY = 128
_MOST_THREADS, _THREAD_NAME = 4, "robabc-compiler"
# Those of JAX's settings that a user may change between two calls, and that change a trace.
_SETTINGS = (
    "jax_enable_x64",
    "jax_threefry_partitionable",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
)
_SERIALIZING = "jax.experimental.serialize_executable"
# For programs that could not be rewritten: XLA then starts one batch of LAPACK's after the other.
_IN_SEQUENCE = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_COMPILED, _READ_BY_JAX = "/jax/core/compile/backend_compile_duration", "/jax/compilation_cache/cache_hits"

_in_memory: "OrderedDict[Hashable, Executable]" = OrderedDict()
_tracing: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()  # a lock for each program
_remembering = threading.Lock()
_running = threading.RLock()
_events = threading.local()  # those of JAX in a compiler's thread
_watchers: list[Callable[[bool], None]] = []


class Executable(NamedTuple):
    compiled: Future[Any]
    outputs: Any  # their shapes

    def wait(self) -> None:
        if not self.compiled.done():
            with _waiting():
                self.compiled.result()

    def __call__(self, *arguments: Any) -> Any:
        self.wait()
        if not rewriting.failed.is_set():
            return self.compiled.result()(*arguments)
        with _running:  # Batches of LAPACK's may be left in it, and two at once can deadlock.
            return jax.block_until_ready(self.compiled.result()(*arguments))

    @property
    def failed(self) -> bool:
        return self.compiled.done() and self.compiled.exception() is not None


@contextmanager
def watching(watcher: Callable[[bool], None]) -> Iterator[None]:
    """It is told True when any thread starts to wait for a program, and False when that thread goes on."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextmanager
def _waiting() -> Iterator[None]:
    watchers = list(_watchers)
    for watcher in watchers:
        watcher(True)
    try:
        yield
    finally:
        for watcher in watchers:
            watcher(False)


def in_the_background() -> bool:
    return threading.current_thread().name.startswith(_THREAD_NAME)


def forget() -> None:
    """Drop the programs in memory."""
    with _remembering:
        _in_memory.clear()


def executable(
    name: Hashable, options: tuple[tuple[str, Any], ...], trace: Callable[[], Any], arguments: tuple[Any, ...]
) -> Executable:
    """``name`` stands for the function and all that is static, and ``options`` are XLA's."""
    device, (leaves, structure) = default_device(), jax.tree.flatten((arguments, {}))
    kinds = tuple(_kind(leaf, device) for leaf in leaves)
    call = name, structure, options, kinds
    key = call, device, tuple(flag(each, None) for each in _SETTINGS)
    if found := _remembered(key):
        return found
    with _remembering:
        lock = _tracing.setdefault(key, threading.RLock())
    with _waiting(), lock:
        if not (found := _remembered(key)):
            placed = [each[-1] for each in kinds if each[-1] is not None]
            devices = _devices(max(placed, key=lambda each: each.num_devices)) if placed else [device]
            found = _obtain(call, trace, structure, devices)
            with _remembering:
                _in_memory[key] = found
                if len(_in_memory) > _MOST_IN_MEMORY:
                    _in_memory.popitem(last=False)
    return found


def _remembered(key: Hashable) -> Executable | None:
    with _remembering:
        if (found := _in_memory.get(key)) is None or found.failed:
            return None
        _in_memory.move_to_end(key)
        return found


def _kind(leaf: Any, device: Any) -> tuple[Any, ...]:
    """All of an argument that its program depends on. Last comes where it lies, unless on ``device``."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False, None
    found = leaf if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) else jax.typeof(leaf)
    sharding = leaf.sharding if isinstance(leaf, jax.Array) and leaf.sharding.device_set != {device} else None
    return found.shape, found.dtype, found.weak_type, sharding


def _devices(sharding: Any) -> list[Any]:
    return list(sharding.mesh.devices.flat if hasattr(sharding, "mesh") else sharding.device_set)


def _place(parts: Any, devices: list[Any]) -> tuple[Path | None, str | None]:
    """The cache's folder if there is one, and a key if the parts hold none of a user's code."""
    folder = cache_folder() if flag("jax_enable_compilation_cache", True) and not safe_mode() else None
    with suppress(Exception):  # The key is made of JAX's settings and the devices' versions.
        return folder, key_by_name(parts, devices) if folder else None
    return folder, None


def stored_number(parts: Any, find: Callable[[], float]) -> float:
    """What a trace tells of a program is kept beside it, so that a later process need not trace."""
    folder, key = _place(parts, [default_device()])
    if not (folder and key):
        return find()
    if (entry := read_entry(folder, key)) is None:
        write_entry(folder, key, entry := repr(float(find())).encode())
    return float(entry)


def _obtain(
    call: tuple[Any, ...], trace: Callable[[], Any], structure: Any, devices: list[Any]
) -> Executable:
    folder, key = _place(call, devices)
    if folder and key and (found := _load(folder, key, structure, devices, None)):
        return found
    traced, named = trace(), bool(key)
    if isinstance(traced, Interpreted):
        if folder and key:
            _keep(folder, key, traced, named)
        return _ready(traced)
    lowered, options = traced.lower(), dict(call[-2])
    if rewriting.failed.is_set():
        folder, options = None, options | _IN_SEQUENCE
    if folder and not named:
        key = _key_by_contents(traced, lowered, call[-2:], devices)
        if key and (found := _load(folder, key, structure, devices, lowered.out_tree)):
            return found
    compiled, x64 = Future[Any](), jax.dtypes.canonicalize_dtype(float) == np.float64

    def compile_and_keep() -> None:
        _events.seen = seen = set[str]()
        try:
            with jax.enable_x64(x64):
                compiled.set_result(_compile(lowered, options))
        except BaseException as error:
            compiled.set_exception(error)
        else:
            # A program that JAX took from a cache of its own would be written without its machine code.
            if folder and key and _COMPILED in seen and _READ_BY_JAX not in seen:
                _keep(folder, key, compiled.result(), named)

    try:
        _compilers().submit(compile_and_keep)
    except RuntimeError:  # The interpreter is shutting down.
        compile_and_keep()
    return Executable(compiled, lowered.out_info)


def _key_by_contents(traced: Any, lowered: Any, details: Any, devices: list[Any]) -> str | None:
    """The text leaves out unused arguments and, from JAX 0.12, large constants, which the stored code has."""
    with suppress(Exception):
        if "callback" not in (text := lowered.as_text()):  # That is an address in this process.
            values = list(map(digest_of, constants(expanded(traced))))
            return key_by_text(repr((text, values, details)), devices)
    return None


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Without any option that this XLA does not know."""
    try:
        return lowered.compile(options or None)
    except Exception as error:
        if (known := {name: each for name, each in options.items() if name not in str(error)}) == options:
            raise
        return _compile(lowered, known)


@cache
def _compilers() -> ThreadPoolExecutor:
    def note(event: str, *_: Any, **__: Any) -> None:
        getattr(_events, "seen", set[str]()).add(event)

    with suppress(AttributeError):  # Unless both kinds are heard, no compilation is, and nothing is stored.
        jax.monitoring.register_event_listener(note)
        jax.monitoring.register_event_duration_secs_listener(note)
    return ThreadPoolExecutor(_MOST_THREADS, _THREAD_NAME)


def _keep(folder: Path, key: str, compiled: Any, named: bool) -> None:
    with suppress(Exception):  # Not every backend can write its programs.
        if not isinstance(compiled, Interpreted):
            code, _, outputs = internal(_SERIALIZING, "serialize")(compiled)
            compiled = code, outputs if named else None
        write_entry(folder, key, pickle.dumps(compiled))


def _load(folder: Path, key: str, structure: Any, devices: list[Any], outputs: Any) -> Executable | None:
    """``outputs`` is their structure, if a trace has told it."""
    if (entry := read_entry(folder, key)) is None:
        return None
    try:
        if isinstance(contents := pickle.loads(entry), Interpreted):
            return _ready(contents)
        code, stored = contents
        if b"lapack_" in code:
            _bind_lapack()
        load = internal(_SERIALIZING, "deserialize_and_load")
        loaded = load(code, structure, outputs or stored, devices[0].client, devices)
    except Exception:  # A loader can raise anything, and a compilation is always the remedy.
        return None
    return _ready(loaded)


def _ready(program: Any) -> Executable:
    (compiled := Future[Any]()).set_result(program)
    return Executable(compiled, program.out_info)


@cache
def _bind_lapack() -> None:
    """jaxlib looks its routines up when it first lowers one. A loaded program would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky_p.bind).trace(np.eye(2, dtype=np.float32)).lower(
        lowering_platforms=("cpu",)
    )
