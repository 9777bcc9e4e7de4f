"""Files that pajax would misread, or blame for the wrong fault."""

import re

from pajax.reading.text import Line, Lines, is_number

_OTHER_FORMATS = (
    (r"<", "XML, such as GraphML or GEXF", "networkx.read_graphml or read_gexf"),
    (r"\{|\[\s*[\[{]|\[\s*$", "JSON", "json.load"),
    (r"(?:(?:Creator|Version)\s.*\s+)*graph\s*\[", "GML", "networkx.read_gml"),
    (r"(?i)\*(?:vertices|network)\s", "a Pajek network", "networkx.read_pajek"),
    (r"(?:strict\s+)?(?:di)?graph\b[^\n{]*\{", "a Graphviz graph", "networkx.nx_pydot.read_dot"),
)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:\.[0-9]{3})+")


def _is_metis(data: Lines) -> bool:
    """`n m [kind]`, and then a line for each vertex with its neighbours, each of which names it in turn."""
    head = data[0].words
    if not (2 <= len(head) <= 4 and all(map(str.isdecimal, head)) and int(head[0]) == len(data) - 1):
        return False
    kind = "".join(head[2:3]).zfill(3)
    skipped, step = int(kind[-3]) + int(kind[-2]) * int((head[3:] or "1")[0]), 1 + (kind[-1] == "1")
    rows = data.part(slice(1, None))
    if int(rows.widths.sum()) - skipped * len(rows) != 2 * step * int(head[1]):
        return False
    pairs = {(str(vertex), other) for vertex, row in enumerate(rows, 1) for other in row.words[skipped::step]}
    as_edges = {tuple(row.words[::order]) for row in rows for order in (1, -1)}
    return all(first != second and (second, first) in pairs for first, second in pairs) and pairs != as_edges


def refuse_other_formats(data: Lines) -> None:
    if not data:
        return
    start = "".join(line.text[:200] for line in data.part(slice(4))).lstrip()
    found = [(name, reader) for pattern, name, reader in _OTHER_FORMATS if re.match(pattern, start)]
    if found:
        raise ValueError(
            f"{data[0].path} is {found[0][0]}, which read_instance does not read: open it with {found[0][1]}, and "
            "pass the graph, matrix or dict to as_instance"
        )
    if _is_metis(data):
        raise ValueError(
            f"{data[0].path} is a METIS graph, which read_instance does not read: write each edge as a line 'i j'"
        )


def refuse_thousands_points(rows: Lines) -> None:
    """Semicolons separate the cells where a comma marks decimals, and there 1.500 is fifteen hundred."""
    if not rows or ";" not in rows[-1].text:
        return
    suspect: Line | None = None
    whole = False
    for row in rows:
        if any("." in word and is_number(word) and not _GROUPED.fullmatch(word) for word in row.words):
            return
        suspect = suspect or (row if any(map(_GROUPED.fullmatch, row.words)) else None)
        whole |= row.words[-1].lstrip("+-").isdigit()
    cause = "the point may separate thousands: leave it out if it does, and else add a fourth decimal"
    if suspect and whole:
        raise suspect.error(cause)
    if suspect:
        suspect.warn(cause)
