"""The bytes of a file that may be compressed, within limits that hold after unpacking."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pajax._memory import host_memory, readable

MAX_UNPACKED_BYTES = 2 * 10**9
_CHUNK = 2**20
_BYTES_A_LINE, _BYTES_A_WORD = 160, 24  # at the peak of reading, beside the text


def plain_suffix(path: str | os.PathLike) -> str:
    suffixes = [s for s in Path(os.fspath(path).lower()).suffixes if s not in (".gz", ".xz", ".bz2", ".zst")]
    return suffixes[-1] if suffixes else ""


def _chunks(name: str) -> Iterator[bytes]:
    import xopen

    # Without a name the content alone says how it is packed: a browser may unpack a file and keep its suffix.
    with Path(name).open("rb") as named, open(named.fileno(), "rb", closefd=False) as nameless:
        try:
            with xopen.xopen(nameless, "rb", threads=0) as stream:
                yield from iter(lambda: stream.read(_CHUNK), b"")
        except MemoryError:
            raise
        except Exception as error:  # each format has an error of its own
            raise ValueError(f"{name} cannot be unpacked, so it is cut short or damaged: {error}") from None


def _within_limits(name: str) -> Iterator[bytes]:
    size, lines, words, free = 0, 0, 0, host_memory()
    for chunk in _chunks(name):
        size, lines = size + len(chunk), lines + max(map(chunk.count, b"\n\r"))
        words += sum(map(chunk.count, b" \t,;"))
        if size > MAX_UNPACKED_BYTES:
            raise ValueError(f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes")
        if 2 * size + _BYTES_A_LINE * lines + _BYTES_A_WORD * words > free:
            raise ValueError(
                f"{name} is too large: its first {lines:,} lines already need all the free memory, {readable(free)}"
            )
        yield chunk


def unpacked(path: str | os.PathLike) -> bytes:
    """A large file is unpacked to the disk first, so that one past a limit is refused before it fills the memory."""
    with tempfile.SpooledTemporaryFile(_CHUNK) as content:
        for chunk in _within_limits(os.fspath(path)):
            content.write(chunk)
        content.seek(0)
        return content.read()
