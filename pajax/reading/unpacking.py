"""Open a file that may be compressed, within limits that hold after unpacking."""

import bz2
import contextlib
import gzip
import lzma
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pajax._memory import host_memory, readable

MAX_UNPACKED_BYTES = 2 * 10**9
MAX_LINE = 10**6  # characters
_CHUNK = 2**20
_BYTES_A_LINE, _BYTES_A_WORD = 160, 24  # at the peak of reading, beside the text

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh": bz2.open}


def plain_suffix(path: str | os.PathLike) -> str:
    suffixes = [suffix for suffix in Path(os.fspath(path).lower()).suffixes if suffix not in (".gz", ".xz", ".bz2")]
    return suffixes[-1] if suffixes else ""


@contextlib.contextmanager
def unpacked(path: str | os.PathLike) -> Iterator[Any]:
    """A binary stream with `peek`. The file's first bytes say how it is packed."""
    with Path(path).open("rb") as file:
        opener = next((opener for mark, opener in _OPENERS.items() if file.peek(8).startswith(mark)), None)
        if opener is None:
            yield file
            return
        try:
            with opener(file) as stream:
                yield stream
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{os.fspath(path)} cannot be unpacked, so it is cut short or damaged: {error}") from None


def require_room(path: str | os.PathLike) -> None:
    """Refuse a file that cannot fit, before any of it is held. A pipe can be read only once, and is let through."""
    size, lines, words, free = 0, 0, 0, host_memory()
    if not Path(path).is_file():
        return
    with unpacked(path) as stream:
        while chunk := stream.read(_CHUNK):
            size, lines = size + len(chunk), lines + max(map(chunk.count, b"\n\r"))
            words += sum(map(chunk.count, b" \t,;"))
            if size > MAX_UNPACKED_BYTES:
                raise ValueError(f"{os.fspath(path)} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes")
            if 2 * size + _BYTES_A_LINE * lines + _BYTES_A_WORD * words > free:
                raise ValueError(
                    f"{os.fspath(path)} is too large: its first {lines:,} lines already need all the free memory, "
                    f"{readable(free)}"
                )
