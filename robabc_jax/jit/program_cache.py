"""Compiled programs on disk. This module needs no JAX.

An entry is machine code, so it is read only from a folder that nobody else can write to. Whatever goes wrong
here costs a compilation and nothing more.
"""

import hashlib
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from robabc_jax.base.atomic import atomic_write, remove_temporaries
from robabc_jax.base.errors import InputError

# A folder, or one of the words below.
CACHE_VARIABLE = "ROBABC_CACHE"
_OFF = ("off", "0", "false", "no")
MOST_BYTES = 500_000_000
# The second kind is what version 0.2.0 left.
_ENTRIES, _OLD_ENTRIES = "*.program", "*-cache"
_ABANDONED_SECONDS = 3600


def cache_folder() -> Path | None:
    """None if the cache is switched off, or there is no home."""
    with suppress(RuntimeError):
        if given := os.environ.get(CACHE_VARIABLE):
            return None if given.lower() in _OFF else Path(given).expanduser()
        for name in ("JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"):
            if (parent := os.environ.get(name)) and "://" not in parent:
                return Path(parent).expanduser() / "robabc"
        return Path.home() / ".cache" / "robabc"
    return None


@contextmanager
def switched_off() -> Iterator[None]:
    before = os.environ.get(CACHE_VARIABLE)
    os.environ[CACHE_VARIABLE] = _OFF[0]
    try:
        yield
    finally:
        del os.environ[CACHE_VARIABLE]
        os.environ.update({} if before is None else {CACHE_VARIABLE: before})


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes, and guards a user's home by other means."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _seal(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def read_entry(folder: Path, key: str) -> bytes | None:
    """None unless it is there, whole, and the user's own."""
    path = folder / _ENTRIES.replace("*", key)
    with suppress(OSError), path.open("rb") as file:
        if _is_private(folder.stat()) and _is_private(os.fstat(file.fileno())):
            seal, packed = file.read(32), file.read()
            if seal == _seal(key, packed):
                with suppress(OSError):
                    os.utime(path)  # What is in use is trimmed last.
                return zlib.decompress(packed)
    return None


def write_entry(folder: Path, key: str, contents: bytes) -> None:
    with suppress(OSError, InputError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            packed, path = zlib.compress(contents, 1), folder / _ENTRIES.replace("*", key)
            path.unlink(missing_ok=True)  # A damaged one would pass on its mode, or its link.
            with atomic_write(path, mode=0o600) as file:
                file.write(_seal(key, packed) + packed)
            _trim(folder)


def _trim(folder: Path) -> None:
    remove_temporaries(folder, seconds=_ABANDONED_SECONDS)
    files, total = [(path.stat(), path) for kind in (_ENTRIES, _OLD_ENTRIES) for path in folder.glob(kind)], 0
    for status, path in sorted(files, key=lambda each: -each[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
