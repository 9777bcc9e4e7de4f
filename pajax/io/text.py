"""Numbers from text files, however they were saved. Errors name the file and the line."""

import codecs
import dataclasses
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_COMMENT = re.compile(r"#|%|//|!|^\s*[cC](?:[\s,;]|$)")
_EMPTY_CELL = re.compile(r"[,;]\s*[,;]")
_NEWLINE = re.compile(r"\r\n|\r|\n")
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", '"': " ", "\ufeff": " ", "\u200b": " ", "\x1a": " "}
)
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


@dataclasses.dataclass(slots=True)
class Line:
    path: str
    position: int
    text: str
    words: list[str]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.position} ({self.text.strip()!r:.70}): {cause}")

    def expect(self, count: int, meaning: str) -> None:
        if len(self.words) == count:
            return
        cause = f"expected {count} values ({meaning}), found {len(self.words)}"
        if len(self.words) < count:
            cause += "; is the line cut short?"
        elif re.search(r"\d,\d", self.text):
            cause += "; a comma separates values, so write decimals with a point and no thousands separator"
        raise self.error(cause)

    def number(self, column: int) -> float:
        word = self.words[column]
        if not is_number(word):
            raise self.error(f"{word!r:.30} is not a number")
        value = float(word.replace("d", "e").replace("D", "e"))
        if not math.isfinite(value):
            raise self.error(f"{word:.30} is not finite")
        return value

    def count(self, column: int, meaning: str, limit: int) -> int:
        value = self.number(column)
        if value < 0 or not value.is_integer():
            raise self.error(f"{meaning} must be a whole number from 0 up, not {self.words[column]:.30}")
        if value > limit:
            raise self.error(f"{meaning} {self.words[column]:.30} is above the limit of {limit}")
        return int(value)


def _decoded(path: str, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKED_ENCODINGS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        # Without a mark, only comments and titles can hold anything but ASCII, so the code page is no matter.
        text = data.decode(encoding) if encoding else data.decode("utf-8", errors="replace")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is cut short, or is not text: {error.reason} in {encoding}") from None
    if "\0" in text or data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise ValueError(f"{path} is not a text file; if it is compressed, unpack it first")
    return text


def read_lines(path: str | os.PathLike) -> Iterator[Line]:
    """The lines that hold more than a comment, split at white space, commas and semicolons."""
    name = os.fspath(path)
    for position, text in enumerate(_NEWLINE.split(_decoded(name, Path(path).read_bytes())), start=1):
        content = _COMMENT.split(text.translate(_TYPOGRAPHY), maxsplit=1)[0].rstrip(" \t,;")
        line = Line(name, position, text, content.replace(",", " ").replace(";", " ").split())
        if not line.words or content.strip() == "sep=":
            continue
        if is_number(line.words[0]):
            if _EMPTY_CELL.search(content):
                raise line.error("a value is missing between two separators")
            # "1 2,5" could be a cut line with a decimal comma as well as three values.
            if "," in content and not all(len(cell.split()) == 1 and ";" not in cell for cell in content.split(",")):
                raise line.error(
                    "commas are mixed with other separators; write decimals with a point, and no thousands separator"
                )
        yield line


def is_title(line: Line) -> bool:
    """Words, as opposed to a line of data with a typing error in it."""
    numbers = sum(map(is_number, line.words))
    return not line.words[0].lstrip("+-.")[:1].isdigit() and (
        2 * numbers <= len(line.words) or (line.words[0].isalpha() and len(line.words[0]) > 3)
    )
