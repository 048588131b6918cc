"""A batch on disk. File names are fixed or hashed, so no label ever becomes a path.

``batch.json`` says what is being fitted, ``fits/*.zip`` hold the finished fits a chunk each,
``running/*.zip`` the chains under way, and ``summary.csv`` is written from the fits.
"""

import contextlib
import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from robabc_jax.base.atomic import atomic_write, remove_temporaries
from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import for_spreadsheet
from robabc_jax.storage.archive import check_format

FORMAT, FORMAT_VERSION = "robabc_jax batch folder", 3


def chunk_name(labels: Iterable[str]) -> str:
    return hashlib.sha256(json.dumps(list(labels)).encode()).hexdigest()[:20] + ".zip"


class BatchFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.shown = Path(os.path.abspath(os.path.expanduser(path))), repr(os.fspath(path))
        self.fits, self.running = self.path / "fits", self.path / "running"
        self._manifest, self._summary = self.path / "batch.json", self.path / "summary.csv"

    @contextlib.contextmanager
    def claim(self) -> Iterator[None]:
        """Create the folder and keep other runs out of it. The system drops the lock if this one dies."""
        with contextlib.ExitStack() as stack:
            try:
                if not self._manifest.exists() and (self._summary.exists() or any(self.fits.glob("*"))):
                    raise InputError(f"{self.shown} holds results but no batch.json. Choose another folder.")
                for folder in (self.path, self.fits, self.running):
                    folder.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context(open(self.path / ".lock", "ab"))
            except OSError as error:
                raise InputError(f"Cannot use {self.shown} as a folder: {error.strerror}.") from error
            try:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another batch is running in {self.shown}.") from None
            except (ImportError, OSError):
                pass  # Windows and some network file systems have no such lock.
            for folder in (self.path, self.fits, self.running):
                remove_temporaries(folder)
            yield

    def manifest(self) -> dict[str, Any] | None:
        try:
            found = json.loads(self._manifest.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            raise InputError(f"The batch.json of {self.shown} is truncated or damaged ({error}).") from error
        check_format(found, FORMAT, FORMAT_VERSION, self._manifest)
        return found

    def begin(self, identity: Mapping[str, Any], labels: Sequence[str]) -> None:
        """Start from nothing."""
        _remove([*self._chunks(self.fits), *self._chunks(self.running), self._summary])
        self._write_manifest(identity, labels)

    def upgrade(self, manifest: Mapping[str, Any]) -> None:
        """Before fits of this version join those of an earlier one."""
        if manifest["version"] < FORMAT_VERSION:
            self._write_manifest(manifest["identity"], manifest["labels"])

    def _write_manifest(self, identity: Mapping[str, Any], labels: Sequence[str]) -> None:
        manifest = {"format": FORMAT, "version": FORMAT_VERSION, "identity": identity, "labels": labels}
        with atomic_write(self._manifest) as file:
            file.write(json.dumps(manifest, indent=1).encode())

    @staticmethod
    def _chunks(folder: Path) -> list[Path]:
        return sorted(folder.glob("[0-9a-f]" * 20 + ".zip"))

    def finished(self) -> list[Path]:
        return self._chunks(self.fits)

    def unfinished(self) -> list[Path]:
        return self._chunks(self.running)

    def add(self, labels: Sequence[str], image: bytes) -> Path:
        """Store a packed chunk."""
        path = self.fits / chunk_name(labels)
        with atomic_write(path) as file:
            file.write(image)
        _remove([self.running / path.name])
        return path

    def write_summary(self, rows: Iterable[Sequence[Any]]) -> None:
        with atomic_write(self._summary) as file:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
            text.detach()

    def tidy(self) -> None:
        """Once every fit has finished."""
        _remove(self.unfinished())
        with contextlib.suppress(OSError):
            self.running.rmdir()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return for_spreadsheet(value)
    return "" if isinstance(value, float) and math.isnan(value) else value


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
