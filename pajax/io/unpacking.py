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

MAX_UNPACKED_BYTES = 2 * 10**9
MAX_LINE = 10**6  # characters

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
            # Measured first, since its lines would fill the memory long before the limit.
            with opener(file) as stream:
                too_large = stream.seek(MAX_UNPACKED_BYTES + 1) > MAX_UNPACKED_BYTES
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{os.fspath(path)} cannot be unpacked, so it is cut short or damaged: {error}") from None
        if too_large:
            raise ValueError(f"{os.fspath(path)} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes")
        file.seek(0)
        with opener(file) as stream:
            yield stream
