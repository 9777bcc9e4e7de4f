"""Numbers from text files, however they were saved. Errors name the file and the line."""

import array
import dataclasses
import io
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

MAX_LINE = 10**6  # characters
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_ONLY_NUMBERS = re.compile(r"[-+.0-9eE \t]*\n?")
_COMMENT = re.compile(r"#|(?<![0-9])%|//|!|^\s*[cC](?!\w)")
SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_EMPTY_CELL = re.compile(r"[,;]\s*[,;]")
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", '"': " ", "\ufeff": " ", "\u200b": " ", "\x1a": " "}
)
_NO_CONTENT = re.compile(r"sep=$|```")  # Excel's hint, and the fence of a block in Markdown


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


@dataclasses.dataclass(slots=True)
class Line:
    path: str
    position: int
    text: str  # with its comment and its line break
    words: list[str]
    fault: str | None = None  # in the separators; it counts once a number is read

    @property
    def gaps(self) -> int:
        """The empty cells before its last word."""
        return sum(not cell.strip(' "') for cell in re.split("[,;\t]", self.text.rstrip(' ,;\t\n"')))

    @property
    def why_short(self) -> str:
        """Only a file's last line can lack its line break."""
        return "a column is missing" if self.text.endswith("\n") else "a column is missing, or the file is cut short"

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.position} ({self.text.strip()!r:.70}): {cause}")

    def warn(self, cause: str) -> None:
        warnings.warn(str(self.error(cause)), stacklevel=2)

    def expect(self, count: int, meaning: str) -> None:
        if self.fault:
            raise self.error(self.fault)
        if len(self.words) == count:
            return
        cause = f"expected {count} values ({meaning}), found {len(self.words)}"
        if len(self.words) < count:
            cause += f"; {self.why_short}"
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


def _texts(name: str, data: bytes) -> Iterator[str]:
    """The lines of a file.

    Latin-1 is the last resort, since it has a letter for every byte, so different names still differ.
    """
    from bs4 import UnicodeDammit  # here, because it is slow to import

    found = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "cp1252", "latin-1"])
    file = io.TextIOWrapper(io.BytesIO(found.markup), found.original_encoding or "utf-8")
    while text := file.readline(MAX_LINE + 1):
        if "\0" in text:
            raise ValueError(
                f"{name} is not a text file, or is UTF-16 that is cut short; if it is a zip or tar archive, unpack it"
            )
        yield text


def _fault(content: str) -> str | None:
    if _EMPTY_CELL.search(content):
        return "a value is missing between two separators"
    # "1 2,5" could be a cut line with a decimal comma as well as three values.
    if "," in content and not all(len(cell.split()) <= 1 and ";" not in cell for cell in content.split(",")):
        return "commas are mixed with other separators; write decimals with a point, and no thousands separator"
    return None


def plain(text: str) -> str:
    """The text without typographic signs. A spreadsheet's error becomes NaN, so that it cannot pass for a comment."""
    return SPREADSHEET_ERROR.sub("NaN", text.translate(_TYPOGRAPHY))


def without_comment(text: str) -> str:
    """The line without its comment, and without the empty cells at its end."""
    return _COMMENT.split(plain(text), maxsplit=1)[0].rstrip(" \t\n,;")


def _split(path: str, position: int, text: str) -> Line:
    if _ONLY_NUMBERS.fullmatch(text):
        return Line(path, position, text, text.split())
    content = without_comment(text)
    return Line(path, position, text, content.replace(",", " ").replace(";", " ").split(), _fault(content))


@dataclasses.dataclass(frozen=True)
class Lines:
    """Some lines of a file. A `Line` takes ten times the room of its text, so each is made only when it is needed."""

    line_at: Callable[[int], Line]
    positions: np.ndarray  # in the file, from 1
    widths: np.ndarray  # the number of words in each

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator[Line]:
        return map(self.line_at, map(int, self.positions))

    def __getitem__(self, place: int | np.integer) -> Line:
        return self.line_at(int(self.positions[place]))

    def part(self, index: Any) -> "Lines":
        return Lines(self.line_at, self.positions[index], self.widths[index])

    def after(self, line: Line) -> "Lines":
        return self.part(slice(np.searchsorted(self.positions, line.position, "right"), None))

    def without_first(self, dropped: Callable[[Line], bool]) -> "Lines":
        return self.part(slice(next((place for place, line in enumerate(self) if not dropped(line)), len(self)), None))

    def mask(self, test: Callable[[Line], object]) -> np.ndarray:
        return np.fromiter((bool(test(line)) for line in self), bool, len(self))

    def changed(self, change: Callable[[Line], Line], widths: Any) -> "Lines":
        return Lines(lambda at: change(self.line_at(at)), self.positions, np.broadcast_to(widths, len(self)))


def lines_of(path: str | os.PathLike, data: bytes) -> Lines:
    """Split at white space, commas and semicolons. A line that is only a comment has no words."""
    name, content, ends, widths = os.fspath(path), bytearray(), array.array("q", [0]), array.array("i")
    for position, text in enumerate(_texts(name, data), start=1):
        if len(text.rstrip("\n")) > MAX_LINE:
            raise Line(name, position, text[:80], []).error(
                f"the line is longer than the limit of {MAX_LINE:,} characters"
            )
        words = _split(name, position, text).words
        wanted = not _NO_CONTENT.match(" ".join(words)) and (words or _COMMENT.search(plain(text)))
        content += text.encode()
        ends.append(len(content))
        widths.append(len(words) if wanted else -1)

    def line_at(position: int) -> Line:
        return _split(name, position, content[ends[position - 1] : ends[position]].decode())

    places = np.flatnonzero(np.asarray(widths) >= 0).astype(np.int32)
    return Lines(line_at, places + 1, np.asarray(widths)[places])


def is_title(line: Line) -> bool:
    """Words, as opposed to a line of data with a typing error in it."""
    numbers = sum(map(is_number, line.words))
    return not line.words[0].lstrip("+-.")[:1].isdigit() and (
        2 * numbers <= len(line.words) or (line.words[0].isalpha() and len(line.words[0]) > 3)
    )
