"""Tables whose first line names the columns."""

import csv
import dataclasses
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

from pajax.reading.text import SPREADSHEET_ERROR, Line, is_number, plain

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\xad\x1a"))
# After the last cell. "Room #1" is a name.
_REMARK = re.compile(r"\s(?:[#%!]|//)(?:\s|$)|(?<=[0-9.])(?:\s*(?:[#!]|//)|\s+%)(?![0-9])")


def separator_of(header: Line) -> str | None:
    """The character between the header's cells, or None for white space."""
    return next((mark for mark in ";,\t" if mark in header.text.strip("\n ")), None)


def _tidied(cell: str) -> str:
    """Names that look the same are the same. A dash stays a dash, unless it is the sign of a number."""
    if is_number(number := plain(cell).strip()):
        return number
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())


def cells(line: Line, separator: str | None) -> list[str]:
    text = line.text.strip("\n")
    if separator is None:
        if line.words and re.search("[,;]", re.sub('"[^"]*"', "", text)):
            return line.words
        text, separator = text.replace("\t", " ").strip(), " "
    try:
        return list(map(_tidied, next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])))
    except csv.Error as error:
        raise line.error(str(error)) from None


def column_names(header: Line) -> list[str]:
    """The names in a header, which may be a comment."""
    separator, text = separator_of(header), header.text.lstrip("#% ")
    names = (
        header.words if separator is None and header.words else cells(dataclasses.replace(header, text=text), separator)
    )
    return names[: max((place + 1 for place, name in enumerate(names) if name), default=0)]


def _simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower().replace("β", "beta"))


def find_columns(names: Sequence[str], roles: Mapping[str, Collection[str]]) -> dict[str, int]:
    """For each role, the column with the earliest of its names that no earlier role has taken."""
    found: dict[str, int] = {}
    # Where "j" and "J" both appear, the small letter goes first.
    columns = sorted(range(len(names)), key=lambda column: names[column].isupper())
    for role, known in roles.items():
        matches = [c for name in known for c in columns if _simplified(names[c]) == name and c not in found.values()]
        if matches:
            found[role] = matches[0]
    return found


def selecting(header: Line, columns: Sequence[int]) -> Callable[[Line], Line]:
    """Gives a line with only these columns, in this order."""
    names, separator = column_names(header), separator_of(header)

    def selected(line: Line) -> Line:
        row = cells(line, separator)
        if len(row) >= len(names):
            row[len(names) - 1], *remark = _REMARK.split(row[len(names) - 1], maxsplit=1)
            row = row[: len(names)] if remark else row
        beyond = next(filter(None, row[len(names) :]), "#")
        if len(row) < len(names) or not beyond.startswith(("#", "%", "!", "//")):
            cure = line.why_short if len(row) < len(names) else "write decimals with a point"
            raise line.error(f"line {header.position} names {len(names)} columns, but this one has {len(row)}; {cure}")
        words = [row[column].strip() for column in columns]
        if not all(words):
            raise line.error(f"the value of {names[columns[words.index('')]]!r} is missing")
        for word in words:
            if SPREADSHEET_ERROR.fullmatch(word):
                raise line.error(f"{word} is a spreadsheet's error, and not a number or a name")
            if "," in word and re.fullmatch(r"[-+\d,.eE]+", word) and re.search(r"\d", word):
                raise line.error("write decimals with a point, and no thousands separator")
        return Line(line.path, line.position, line.text, words)

    return selected
