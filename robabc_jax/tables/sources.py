"""From a path or standard input to bytes, and from bytes to text."""

import codecs
import gzip
import io
import os
import sys
import zlib
from pathlib import Path

from robabc_jax.base.errors import InputError
from robabc_jax.tables import limits
from robabc_jax.tables.phrases import closest, option

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(source: str | os.PathLike[str]) -> tuple[bytes, str]:
    """The content, unpacked if it is gzip, and what to call it in messages."""
    if source == "-":
        name = "Standard input"
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError('"-" reads the table from standard input, but nothing is piped in.')
        content = sys.stdin.buffer.read(limits.MAX_FILE_BYTES + 1)
    else:
        name = os.fspath(source)
        content = _read_file(Path(os.path.expanduser(name)), name)
    limits.check_bytes(len(content), name)
    return (_gunzip(content, name) if content.startswith(b"\x1f\x8b") else content), name


def _read_file(path: Path, name: str) -> bytes:
    try:
        limits.check_bytes(path.stat().st_size, name)
        with path.open("rb") as file:
            return file.read() if path.is_file() else file.read(limits.MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        near = closest(path.name, (other.name for other in path.parent.glob("*")))
        hint = f" Did you mean {str(path.with_name(near))!r}?" if near else ""
        raise InputError(f"There is no file {name!r}.{hint}") from None
    except OSError as error:
        raise InputError(f"Cannot read {name[:200]!r}: {error.strerror}.") from error


def _gunzip(content: bytes, name: str) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}.") from error
    limits.check_bytes(len(content), name)
    return content


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text, and a note if its encoding had to be assumed."""
    declared = next((codec for mark, codec in _MARKS if content.startswith(mark)), encoding)
    notes: tuple[str, ...] = ()
    advice = f"name its encoding with {option('encoding', 'NAME')}."
    try:
        text = content.decode(declared or _unmarked_encoding(content))
    except LookupError:
        raise InputError(f"There is no text encoding called {encoding!r}; try cp1252 or utf-16.") from None
    except UnicodeDecodeError as error:
        line = len((content[: error.start] + b".").splitlines())
        text = content.decode("cp1252", errors="replace")
        # A file that is UTF-8 but for a damaged byte would have all its other accents garbled by a code page.
        damaged = not content[: error.start].isascii() or _is_mostly_utf8(content)
        if "\0" not in text and (declared or damaged or "\ufffd" in text):
            problem = f"Line {line} of {name} is not valid {error.encoding}"
            raise InputError(f"{problem}. Save the file as UTF-8, or {advice}") from None
        sample = content.splitlines()[line - 1].decode("cp1252", errors="replace")[:60]
        notes = (
            f"The file is not UTF-8 and was read as Windows-1252. "
            f"If {sample!r} (line {line}) is wrong, {advice}",
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name} has a zero byte in line {line}, so it is damaged or not a CSV, TSV, Excel (.xlsx) or "
            f"Parquet file. If it is text, {advice}"
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


def _is_mostly_utf8(content: bytes) -> bool:
    """Whether most of what is not ASCII is valid UTF-8, which in a code page happens only by rare chance."""
    text = content.decode(errors="replace")
    return len(text) - len(text.encode("ascii", errors="ignore")) > 2 * text.count("\ufffd")


def _unmarked_encoding(content: bytes) -> str:
    """UTF-16 without a byte-order mark shows as a zero in every other byte."""
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > min(len(content), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
