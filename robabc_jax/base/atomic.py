"""Writing a file so that a reader, or a crash, finds the old contents or the new, never a part."""

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from robabc_jax.base.errors import InputError


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], mode: int = 0o666) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` when the block ends without an error.

    A failing write raises ``InputError`` and leaves ``path`` as it was. A killed process can leave a
    hidden ``.robabc-*.tmp`` file beside it.
    """
    # Following a link replaces the file that it names, as an ordinary write would.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".robabc-{os.getpid()}-{uuid.uuid4().hex}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_directory(target.parent)


def remove_temporaries(folder: Path, pid: int | None = None, seconds: float = 0) -> None:
    """What a killed process left in a folder; without a ``pid``, what any did, so many ``seconds`` ago."""
    with contextlib.suppress(OSError):
        for path in folder.glob(".robabc-*.tmp" if pid is None else f".robabc-{pid}-*.tmp"):
            if not seconds or path.stat().st_mtime < time.time() - seconds:
                path.unlink(missing_ok=True)


def _sync_directory(directory: Path) -> None:
    """Make the rename survive a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
