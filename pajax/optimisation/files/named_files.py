"""Instance files with names in them: tables with a line of column names, and networkx's edge lists."""

import ast
import collections
import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pajax.optimisation.terms import Terms, edge_values, labelled_terms
from pajax.reading.columns import cells, column_names, find_columns, selecting, separator_of
from pajax.reading.text import Line, Lines, is_number, is_title

_NODES = ("node", "site", "vertex", "spin", "var", "qubit")
_ROLES = {
    "first": ("source", "src", "from", "i", "u", "row", *(f"{node}{mark}" for node in _NODES for mark in "1ai")),
    "second": (
        "target",
        "dst",
        "to",
        "j",
        "v",
        "col",
        "column",
        *(f"{node}{mark}" for node in _NODES for mark in "2bj"),
    ),
    "value": ("weight", "value", "coupling", "bias", "coefficient", "cost", "val", "w", "j", "jij", "q", "qij"),
}
_WITH_ATTRIBUTES = re.compile(r"\s*(\S+)\s+(\S+)\s+(\{.*\})\s*")
_UNNAMED = re.compile(r"|id|index|unnamed.*", re.IGNORECASE)
_MARKS = "#%!/"


def _columns(header: Line) -> list[int] | None:
    """The columns of the two sites and of any value. None if the line names none of them, as a title or a sentence."""
    names, separated = column_names(header), separator_of(header) and header.words
    found = find_columns(names, _ROLES)
    if not separated:
        return (
            list(found.values()) if len(found) >= min(3, len(names)) > 1 and {"first", "second"} <= set(found) else None
        )
    others = [c for c, name in enumerate(names) if c not in found.values() and not _UNNAMED.fullmatch(name)]
    sites = [found[role] for role in ("first", "second") if role in found]
    if len(sites) < 2:
        unclaimed = sorted(sites + others)
        if "value" in found and len(unclaimed) == 2:
            return [*unclaimed, found["value"]]
        return unclaimed if not names[0] and len(unclaimed) in (2, 3) else None
    if "value" not in found and len(others) > 1:
        raise header.error('it is ambiguous which column holds the values: name it "weight"')
    return sites + ([found["value"]] if "value" in found else others)


def has_labels(rows: Lines) -> bool:
    """Names, as opposed to numbers with a typing error among them."""
    return sum(not is_number(word) for row in rows for word in row.words[:2]) > len(rows)


def _rows(lines: Lines, as_row: Callable[[Line], Line], width: int) -> Lines:
    """The lines that are terms. One whose first name begins like a comment, as "c" or "#1" do, is among them."""

    def fits(line: Line) -> bool:
        try:
            return all(map(is_number, as_row(line).words[2:]))
        except ValueError:
            return bool(re.match(r"\s*[cC]\S*?[,;\t]", line.text))  # a faulty row, which is to be refused

    rows, is_data = lines.changed(as_row, width), lines.widths > 0
    unsure = np.flatnonzero(~is_data)
    unsure = unsure[lines.part(unsure).mask(fits)]
    marked = unsure[lines.part(unsure).mask(lambda line: line.text.lstrip(' "')[0] in _MARKS)]
    is_data[np.setdiff1d(unsure, marked)] = True
    if not len(marked) or (is_data.any() and not has_labels(rows.part(is_data))):
        return rows.part(is_data)
    known = {word for row in rows.part(is_data) for word in row.words[:2]}
    firsts = collections.Counter(row.words[0] for row in rows.part(marked))
    known |= {row.words[1] for row in rows.part(marked)}
    for place in marked:
        name = rows[place].words[0]
        quoted = lines[place].text.lstrip().startswith('"')
        is_data[place], bare = quoted or name in known, name.lstrip(_MARKS)
        if is_data[place] or not bare[:1].strip():
            continue
        is_data[place] = bare not in known
        if not (is_data[place] and firsts[name] > 1):
            taken = f"a term of the site {name!r}" if is_data[place] else "a comment"
            lines[place].warn(f"this is taken for {taken}. Put a name in quotes, and a space after a comment's mark")
    return rows.part(is_data)


def _warn_of_unused_numbers(header: Line, columns: list[int], lines: Lines) -> None:
    for column, name in enumerate(column_names(header)):
        if column in columns or _UNNAMED.fullmatch(name) or not len(lines):
            continue
        if all(is_number("".join(cells(line, separator_of(header))[column : column + 1])) for line in lines):
            header.warn(f"the numbers in the column {name!r} are not used. Remove it, or work it into the values")


class ValueTable(NamedTuple):
    names: Line
    counts: Line | None  # `n m` or `N`, before or after the names
    rows: Lines  # as `i j` or `i j value`


def by_column_names(lines: Lines) -> ValueTable | None:
    leading = list(itertools.takewhile(lambda line: len(line.words) < 3 or is_title(line), lines.part(slice(100))))
    for header in leading:
        if (header.words and not is_title(header)) or not (columns := _columns(header)):
            continue
        body = lines.after(header)
        first = list(body.part(body.widths > 0).part(slice(2)))
        before = (line for line in leading if line.position < header.position and line.words and not is_title(line))
        counts = next(before, None)
        if (
            not counts
            and len(first) > 1
            and len(first[0].words) < min(3, len(first[1].words))
            and all(map(str.isdigit, first[0].words))
            and not (first[0].fault or first[0].gaps or re.search("[#%!]", first[0].text))
        ):
            counts = first.pop(0)
            body = body.after(counts)
        found = len(cells(first[0], separator_of(header))) if first else None
        if found == 1 < len(first[0].words):
            header = dataclasses.replace(header, text=" ".join(column_names(header)))
        elif not header.words and first and len(column_names(header)) not in (found, len(first[0].words)):
            continue  # a remark, and no line of names
        rows = _rows(body, selecting(header, columns), len(columns))
        _warn_of_unused_numbers(header, columns, rows)
        return ValueTable(header, counts, rows)
    return None


def terms_with_labels(rows: Lines) -> Terms:
    terms = labelled_terms((row.words[0], row.words[1], row.number(2) if row.words[2:] else 1) for row in rows)
    return dataclasses.replace(terms, lines=rows)


def _with_attributes(line: Line) -> Line:
    if not (parts := _WITH_ATTRIBUTES.fullmatch(line.text)):
        raise line.error("expected two labels and a dict of attributes in braces")
    return Line(line.path, line.position, line.text, [parts[1], parts[2]])


def _attributes(row: Line) -> dict:
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", row.text.split(None, 2)[2])  # NumPy's numbers print with their type
    try:
        return dict(ast.literal_eval(text.strip()))
    except (SyntaxError, TypeError, ValueError, RecursionError):
        raise row.error("the attributes are not a dict of plain values") from None


def _edges_with_attributes(lines: Lines) -> Terms:
    rows = _rows(lines, _with_attributes, 2)
    numbered = all(word.isdecimal() for row in rows for word in row.words)
    label: Callable = int if numbered else str
    labels = sorted({int(word) for row in rows for word in row.words}) if numbered else ()
    edges = edge_values((*map(label, row.words), _attributes(row)) for row in rows)
    try:
        return dataclasses.replace(labelled_terms(edges, labels), lines=rows)
    except TypeError as error:
        raise ValueError(f"{rows[0].path}: {error}") from None


def networkx_list(lines: Lines) -> Terms | None:
    """Lines `u v {attributes}`, or `u v [weight]` where no line has numbers for its labels."""
    data = lines.part(lines.widths > 0)
    if not len(data):
        return None
    if _WITH_ATTRIBUTES.fullmatch(data[0].text):
        return _edges_with_attributes(lines)
    separator = "\t" if "\t" in data[0].text.strip() else None
    width = len(cells(data[0], separator))

    def is_named(line: Line) -> bool:
        row = cells(line, separator)
        plain_names = not any(is_number(word) for word in row[:2]) and not re.search("[,;]", line.text)
        return len(row) == width and plain_names and all(map(is_number, row[2:]))

    if width not in (2, 3) or not all(map(is_named, data)):
        return None
    names = ["source", "target", "weight"][:width]
    header = Line(data[0].path, data[0].position, (separator or " ").join(names), names)
    rows = _rows(lines, selecting(header, range(width)), width)
    return terms_with_labels(rows) if len(rows) > 1 else None
