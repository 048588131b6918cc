"""Records of JSON values and arrays in one ZIP file: checksummed, read one at a time, never pickled.

A record ``NAME`` is the members ``NAME.json`` and ``NAME.bin``. In the JSON, an array is the object
``{"$array": [dtype, shape, offset]}``, and its bytes start at that offset of the ``.bin``.
"""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError

_ARRAY = "$array"


class DamagedError(InputError):
    """A stored file is truncated, or fails its checksum."""


def pack(records: Mapping[str, Any]) -> bytes:
    image = io.BytesIO()
    with zipfile.ZipFile(image, "w") as file:
        for name, record in records.items():
            for suffix, content in zip(("json", "bin"), _encode(record), strict=True):
                file.writestr(zipfile.ZipInfo(f"{name}.{suffix}"), content)
    return image.getvalue()


def _encode(record: Any) -> tuple[bytes, bytes]:
    arrays = io.BytesIO()

    def store(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value.item() if isinstance(value, np.generic) else str(value)
        if value.dtype.kind not in "biuf":
            return value.tolist()
        place = [value.dtype.str, value.shape, arrays.tell()]
        arrays.write(value.tobytes())
        return {_ARRAY: place}

    return json.dumps(record, default=store).encode(), arrays.getvalue()


def unpack(source: bytes | os.PathLike[str], name: str) -> Any:
    """One record, with lists where tuples were."""
    with (
        _damage(source),
        zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source) as file,
    ):
        arrays = file.read(f"{name}.bin")

        def restore(found: dict[str, Any]) -> Any:
            # A user's label may be "$array" too, but never with this value.
            match found:
                case {"$array": [str(dtype), list(shape), int(offset)]}:
                    return np.frombuffer(arrays, dtype, math.prod(shape), offset).reshape(shape).copy()
            return found

        return json.loads(file.read(f"{name}.json"), object_hook=restore)


def check_sums(path: os.PathLike[str]) -> None:
    with _damage(path), zipfile.ZipFile(path) as file:
        if member := file.testzip():
            raise zipfile.BadZipFile(f"{member} fails its checksum")


@contextmanager
def _damage(source: Any) -> Iterator[None]:
    shown = "The stored data" if isinstance(source, bytes) else repr(os.fspath(source))
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {shown}: {error.strerror}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, ValueError, RuntimeError) as error:
        raise DamagedError(f"{shown} is truncated or damaged ({error}).") from error


def check_format(header: Any, kind: str, newest: int, path: os.PathLike[str]) -> None:
    """Refuse a header that is not of this ``kind``, or is from a later release."""
    shown = repr(os.fspath(path))
    if (
        not isinstance(header, dict)
        or header.get("format") != kind
        or not isinstance(header.get("version"), int)
    ):
        raise InputError(f"{shown} is not a {kind}.")
    if header["version"] > newest:
        raise InputError(
            f"{shown} has format version {header['version']}, and this robabc_jax reads up to {newest}: "
            "upgrade it."
        )
