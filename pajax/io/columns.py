"""Tables whose first line names the columns."""

import csv
import dataclasses
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from pajax.io.text import Line, plain


def separator_of(header: Line) -> str | None:
    """None stands for white space."""
    return next((mark for mark in ";,\t" if mark in header.text.strip("\n ")), None)


def cells(line: Line, separator: str | None) -> list[str]:
    text = line.text.strip("\n").lstrip("#% ")
    if separator is None:
        return line.words or text.split()
    return [plain(cell).strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]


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


def selected(header: Line, line: Line, columns: Sequence[int]) -> Line:
    """The line with only these columns, in this order."""
    names, row = (cells(part, separator_of(header)) for part in (header, line))
    while names and not names[-1]:
        names.pop()
    if len(row) < len(names) or any(word and word[0] not in "#%!" for word in row[len(names) :][:1]):
        cure = "is the line cut short?" if len(row) < len(names) else "write decimals with a point"
        raise line.error(f"line {header.position} names {len(names)} columns, but this one has {len(row)}; {cure}")
    words = [re.split(r"\s[#%!]", row[column])[0].strip() for column in columns]
    if not all(words):
        raise line.error(f"the value of {names[columns[words.index('')]]!r} is missing")
    if any("," in word for word in words if re.fullmatch(r"[-+\d,.eE]+", word)):
        raise line.error("write decimals with a point, and no thousands separator")
    return dataclasses.replace(line, words=words, fault=None)
