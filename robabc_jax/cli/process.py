"""Settings of the whole process, which a command may change and a library must not."""

import atexit
import gc
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from robabc_jax.jit.program_cache import switched_off

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class Terminated(KeyboardInterrupt):
    """SIGTERM, with which schedulers and containers ask a process to stop."""


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Where there is no supervisor: stop as on Ctrl-C, so that checkpoints are written first."""

    def stop(*_: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Imports and tracing make many objects that stay; looking through them costs a tenth of a short run."""
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextmanager
def caching(wanted: bool) -> Iterator[None]:
    """Switches off our cache of programs, and any that the user has given JAX."""
    import jax

    name = "jax_enable_compilation_cache"
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Error reading persistent compilation cache entry")
        if not wanted:
            stack.enter_context(switched_off())
            if hasattr(jax.config, name):
                stack.callback(jax.config.update, name, getattr(jax.config, name))
                jax.config.update(name, False)
        yield
