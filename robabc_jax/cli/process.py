"""Settings of the whole process, which a command may change and a library must not."""

import atexit
import gc
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_CACHE_BYTES = 500_000_000
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class Terminated(KeyboardInterrupt):
    """SIGTERM, with which schedulers and containers ask a process to stop."""


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Stop as on Ctrl-C, so that checkpoints are written first."""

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


def use_compilation_cache(wanted: bool) -> None:
    """Keep compiled programs between runs, where the user has not already told JAX to."""
    import jax

    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "robabc"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # Without a writable home the command only starts more slowly.
        if os.access(folder, os.W_OK):
            _trim(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _trim(folder: Path) -> None:
    """Delete the oldest programs once the folder is over its size."""
    try:
        files = sorted(
            ((path.stat(), path) for path in folder.glob("*-cache")), key=lambda each: -each[0].st_mtime
        )
        total = 0
        for status, path in files:
            total += status.st_size
            if total > _CACHE_BYTES:
                path.unlink(missing_ok=True)
    except OSError:
        pass  # Another run is trimming it.
