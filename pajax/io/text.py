"""Numbers from text files, however they were saved. Errors name the file and the line."""

import codecs
import dataclasses
import io
import math
import os
import re
from collections.abc import Iterator

from pajax.io.unpacking import MAX_LINE, unpacked

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_COMMENT = re.compile(r"#|%|//|!|^\s*[cC](?!\w)")
_SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_EMPTY_CELL = re.compile(r"[,;]\s*[,;]")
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
    text: str  # with its comment and its line break
    words: list[str]
    fault: str | None = None  # in the separators; it counts once a number is read

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.position} ({self.text.strip()!r:.70}): {cause}")

    def expect(self, count: int, meaning: str) -> None:
        if self.fault:
            raise self.error(self.fault)
        if len(self.words) == count:
            return
        cause = f"expected {count} values ({meaning}), found {len(self.words)}"
        if len(self.words) < count:
            cause += "; is the line cut short?"
        elif re.search(r"\d,\d", self.text):
            cause += "; a comma separates values, so write decimals with a point and no thousands separator"
        raise self.error(cause)

    def number(self, column: int) -> float:
        if self.fault:
            raise self.error(self.fault)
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


def _texts(name: str) -> Iterator[str]:
    with unpacked(name) as stream:
        start = stream.peek(4)[:4]
        encoding = next((name for mark, name in _MARKED_ENCODINGS if start.startswith(mark)), None)
        if encoding is None and 0 in start[:2]:
            encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
        # Without a mark, only comments and names can hold anything but ASCII, so the code page is no matter.
        with io.TextIOWrapper(stream, encoding or "utf-8-sig", "strict" if encoding else "replace") as file:
            try:
                while text := file.readline(MAX_LINE + 1):
                    if "\0" in text or start == b"PK\x03\x04":
                        raise ValueError(f"{name} is not a text file; if it is a zip or tar archive, unpack it first")
                    yield text
            except UnicodeDecodeError as error:
                raise ValueError(f"{name} is cut short, or is not text: {error.reason} in {encoding}") from None


def _fault(content: str) -> str | None:
    if _EMPTY_CELL.search(content):
        return "a value is missing between two separators"
    # "1 2,5" could be a cut line with a decimal comma as well as three values.
    if "," in content and not all(len(cell.split()) <= 1 and ";" not in cell for cell in content.split(",")):
        return "commas are mixed with other separators; write decimals with a point, and no thousands separator"
    return None


def plain(text: str) -> str:
    """A spreadsheet's error must not pass for a comment."""
    return _SPREADSHEET_ERROR.sub("NaN", text.translate(_TYPOGRAPHY))


def read_lines(path: str | os.PathLike, comments: bool = False) -> Iterator[Line]:
    """Split at white space, commas and semicolons. A line that is only a comment has no words, if it is wanted."""
    name = os.fspath(path)
    for position, text in enumerate(_texts(name), start=1):
        if len(text.rstrip("\n")) > MAX_LINE:
            raise Line(name, position, text[:80], []).error(
                f"the line is longer than the limit of {MAX_LINE:,} characters"
            )
        content, *comment = _COMMENT.split(plain(text), maxsplit=1)
        content = content.rstrip(" \t\n,;")
        words = content.replace(",", " ").replace(";", " ").split()
        if (words or (comments and comment)) and content.strip() != "sep=":
            yield Line(name, position, text, words, _fault(content))


def is_title(line: Line) -> bool:
    """Words, as opposed to a line of data with a typing error in it."""
    numbers = sum(map(is_number, line.words))
    return not line.words[0].lstrip("+-.")[:1].isdigit() and (
        2 * numbers <= len(line.words) or (line.words[0].isalpha() and len(line.words[0]) > 3)
    )
