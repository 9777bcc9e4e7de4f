"""Instance files with names in them: tables with a line of column names, and networkx's edge lists."""

import dataclasses
import itertools
import re

from pajax.io.columns import cells, find_columns, selected, separator_of
from pajax.io.terms import Terms, graph_terms, labelled_terms
from pajax.io.text import Line, is_number, is_title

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
_WITH_ATTRIBUTES = re.compile(r"\s*[^#%\s]\S*\s+\S+\s+\{.*\}\s*")


def _columns(header: Line) -> list[int] | None:
    """Of the two sites and any value. None if the line says nothing of them, as a title or a sentence."""
    names, separated = cells(header, separator_of(header)), separator_of(header) and header.words
    found = find_columns(names, _ROLES)
    if not separated:
        return (
            list(found.values()) if len(found) >= min(3, len(names)) > 1 and {"first", "second"} <= set(found) else None
        )
    others = [
        c
        for c, name in enumerate(names)
        if c not in found.values() and not re.fullmatch(r"|id|index|unnamed.*", name.lower())
    ]
    sites = [found[role] for role in ("first", "second") if role in found]
    if len(sites) < 2:
        unclaimed = sorted(sites + others)
        if "value" in found and len(unclaimed) == 2:
            return [*unclaimed, found["value"]]
        return unclaimed if not names[0] and len(unclaimed) in (2, 3) else None
    if "value" not in found and len(others) > 1:
        raise header.error('it is ambiguous which column holds the values: name it "weight"')
    return sites + ([found["value"]] if "value" in found else others)


def by_column_names(lines: list[Line]) -> tuple[list[Line], list[Line]] | None:
    """The lines `n m` or `N` around the names, and the rows as `i j` or `i j value`."""
    leading = list(itertools.takewhile(lambda line: len(line.words) < 3 or is_title(line), lines[:100]))
    for header in leading:
        if (not header.words or is_title(header)) and (columns := _columns(header)):
            # A row whose first label is "c" looks like a comment.
            rows = [
                line
                for line in lines
                if line.position > header.position and (line.words or re.match("[cC][,;]", line.text))
            ]
            counts = [line for line in leading if line.position < header.position and line.words and not is_title(line)]
            if (
                not counts
                and len(rows) > 1
                and 0 < len(rows[0].words) < min(3, len(rows[1].words))
                and rows[0].words[0].isdigit()
                and not rows[0].fault
            ):
                counts, rows = rows[:1], rows[1:]
            if rows and len(cells(rows[0], separator_of(header))) == 1 < len(rows[0].words):
                header = dataclasses.replace(header, text=" ".join(cells(header, separator_of(header))))
            if (
                not header.words
                and rows
                and len(cells(rows[0], separator_of(header))) != len(cells(header, separator_of(header)))
            ):
                continue  # a remark, and no line of names
            return counts, [selected(header, row, columns) for row in rows]
    return None


def has_labels(rows: list[Line]) -> bool:
    """Names, as opposed to numbers with a typing error among them."""
    return sum(not is_number(word) for row in rows for word in row.words[:2]) > len(rows)


def terms_with_labels(rows: list[Line]) -> Terms:
    terms = labelled_terms((row.words[0], row.words[1], row.number(2) if row.words[2:] else 1) for row in rows)
    return dataclasses.replace(terms, lines=rows)


def networkx_list(lines: list[Line]) -> Terms | None:
    """Lines `u v {attributes}`, or `u v [weight]` where no line has numbers for its labels."""
    lines = [line for line in lines if line.text.lstrip()[0] not in "#%"]
    rows = [dataclasses.replace(line, words=line.text.split(), fault=None) for line in lines]
    if not (lines and _WITH_ATTRIBUTES.fullmatch(lines[0].text)):
        alike = len({len(row.words) for row in rows}) == 1 and len(rows[0].words) in (2, 3) and len(rows) > 1
        named = alike and not any(is_number(word) or {",", ";"} & set(word) for row in rows for word in row.words[:2])
        return terms_with_labels(rows) if named and all(is_number(w) for row in rows for w in row.words[2:]) else None

    import networkx  # here, because it is slow to import

    numbered = all(word.isdigit() for row in rows for word in row.words[:2])
    graph = networkx.MultiDiGraph()
    graph.add_nodes_from(sorted({int(word) for row in rows for word in row.words[:2]}) if numbered else ())
    for line in lines:
        if not _WITH_ATTRIBUTES.fullmatch(line.text):
            raise line.error("expected two labels and a dict of attributes; is the line cut short?")
        try:
            text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", line.text)  # NumPy's numbers print with their type
            edge = networkx.parse_edgelist([text], None, None, networkx.DiGraph, int if numbered else None)
            graph_terms(edge)
        except (TypeError, ValueError) as error:
            raise line.error(str(error)) from None
        graph.add_edges_from(edge.edges(data=True))
    return graph_terms(graph)
