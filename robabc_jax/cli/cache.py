"""The command's cache of compiled programs.

JAX writes an entry in place and never replaces one, so an entry that was cut short would stay for ever.
"""

import functools
import importlib
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_CACHE_BYTES = 500_000_000
_ENTRIES = "*-cache"
_UNREADABLE = "Error reading persistent compilation cache entry"
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def cache_folder() -> Path | None:
    """The user's folder for JAX, or else our own. None without a home."""
    if given := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(given)
    with suppress(RuntimeError):
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "robabc"
    return None


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Keep compiled programs between runs, and quietly rebuild any that cannot be read."""
    import jax

    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()):
        with suppress(OSError):  # Without a writable home the command only starts more slowly.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _trim(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning
    repair = functools.cache(lambda: remove_damaged(Path(jax.config.values["jax_compilation_cache_dir"])))

    def show_or_repair(message: Any, *args: Any, **kwargs: Any) -> None:
        # JAX warns, without naming the file, before it compiles the program and stores it again.
        if str(message).startswith(_UNREADABLE):
            repair()
        else:
            show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = show_or_repair
        yield


def remove_damaged(folder: Path, since: float = 0) -> None:
    """Delete the entries, among those written ``since`` that time, that do not decompress."""
    for path in folder.glob(_ENTRIES):
        with suppress(OSError):
            if path.stat().st_mtime >= since and _is_damaged(path.read_bytes()):
                path.unlink()


def _is_damaged(entry: bytes) -> bool:
    """JAX compresses with Zstandard where one of these modules has it, and otherwise with zlib."""
    codec: Any = zlib
    if entry.startswith(_ZSTANDARD_MARK):
        for name in ("zstandard", "compression.zstd"):
            with suppress(ImportError):
                codec = importlib.import_module(name)
    failure = zlib.error if codec is zlib else codec.ZstdError
    try:
        codec.decompress(entry)
    except failure:
        return True
    return False


def _trim(folder: Path) -> None:
    """Delete the oldest programs once the folder is over its size."""
    try:
        files = sorted(
            ((path.stat(), path) for path in folder.glob(_ENTRIES)), key=lambda each: -each[0].st_mtime
        )
        total = 0
        for status, path in files:
            total += status.st_size
            if total > _CACHE_BYTES:
                path.unlink(missing_ok=True)
    except OSError:
        pass  # Another run is trimming it.
