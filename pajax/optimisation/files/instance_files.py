"""`read_instance`: find a file's layout, and obey what it says about itself."""

import dataclasses
import os
import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pajax._checks import one_of, whole_number
from pajax.models.named_ising import spin_glass
from pajax.optimisation.files import foreign_files, matrix_files, named_files, term_lists
from pajax.optimisation.files.remarks import Declared, declared_by
from pajax.optimisation.instances import Instance, checked_format, interpret
from pajax.optimisation.terms import Terms
from pajax.reading.text import Line, Lines, lines_of
from pajax.reading.unpacking import plain_suffix, unpacked

_TRIANGLE_SUFFIXES = (".sparse", ".qs", ".bq")


class _Usage(NamedTuple):
    """How a file's lines are used. All others are remarks."""

    rows: Lines
    terms: Terms | None = None  # unless the rows are a list of terms between numbered sites
    header: term_lists.Header = term_lists.Header()
    names: Line | None = None


def _layout(lines: Lines, format: str) -> _Usage:
    data = lines.part(lines.widths > 0)
    foreign_files.refuse_other_formats(data)
    if banner := next((line for line in lines.part(slice(100)) if "%%matrixmarket" in line.text.lower()), None):
        return _Usage(data.after(banner), matrix_files.matrix_market(banner, data.after(banner)))
    if matrix := matrix_files.labelled_matrix(lines):
        return _Usage(*matrix[::-1])
    if table := named_files.by_column_names(lines):
        header = term_lists.read_header(table.counts) if table.counts else term_lists.Header()
        if not named_files.has_labels(table.rows):
            return _Usage(table.rows, None, header, table.names)
        header.require_terms(len(table.rows))
        return _Usage(table.rows, named_files.terms_with_labels(table.rows), header, table.names)
    if (edges := named_files.networkx_list(lines)) and edges.lines:
        return _Usage(edges.lines, edges)
    if matrix := matrix_files.text_matrix(data, format):
        return _Usage(*matrix[::-1])
    header, rows = term_lists.split_header(data)
    return _Usage(rows, None, header)


def _in_text(
    lines: Lines, format: str, maximize: bool, index_base: int | None, number: int | None, drop_unused: bool | None
) -> tuple[Terms | np.ndarray | None, Declared]:
    """The terms, or the couplings of a torus."""
    rows, terms, header, names = _layout(lines, format)
    qbsolv = header.line is not None and header.line.words[:2] == ["p", "qubo"]
    if not (terms or rows or header.terms == 0):
        return None, Declared(format, maximize, qbsolv)
    used = np.append(rows.positions, [line.position for line in (header.line, names) if line]).astype(np.int32)
    remarks = lines.part(~np.isin(lines.positions, used))
    declared = declared_by(remarks, int(rows.widths.max(initial=0)), format, maximize, qbsolv)
    foreign_files.refuse_thousands_points(rows)
    if collection := terms is None and term_lists.is_collection(header, rows):
        header, rows = term_lists.one_of_collection(header, rows, number)
    elif number not in (None, 1):
        raise ValueError(f"number={number}, but the file holds one instance")
    if terms:
        return terms, declared
    if header.line and qbsolv and format != "qubo":
        raise header.line.error(f'this is a QUBO file, but format={format!r}: pass format="qubo"')
    if format in ("ising", "spin_glass") and term_lists.is_torus(header, rows):
        return term_lists.torus_couplings(header, rows), declared
    terms = term_lists.listed_terms(header, rows, format, index_base, drop_unused)
    one_triangle = collection or (False if qbsolv else None)
    return dataclasses.replace(terms, one_triangle=one_triangle, counted=header.terms is not None), declared


def _whole_matrix(terms: Terms, symmetric: bool | None, declared: bool | None, path: str | os.PathLike) -> Terms:
    """A QUBO's terms, with those off the diagonal doubled where they are one triangle of a symmetric matrix."""
    proper = terms.sites[:, 0] != terms.sites[:, 1]
    pairs = terms.sites[proper] @ [len(terms.labels), 1], terms.sites[proper] @ [1, len(terms.labels)]
    both, stated = np.isin(*pairs), declared if terms.one_triangle is None else terms.one_triangle
    if symmetric and both.any():
        raise terms.error(
            np.flatnonzero(proper)[both.argmax()], "symmetric=True needs one triangle, but this pair is in both"
        )
    if symmetric and stated is False and not terms.matrix:
        raise ValueError(f"{os.fspath(path)} says that each term counts once, which clashes with symmetric=True")
    if stated is None and plain_suffix(path) in _TRIANGLE_SUFFIXES:
        stated = True
    if symmetric is None and stated is None and terms.counted and np.unique(np.sign(pairs[0] - pairs[1])).size == 1:
        warnings.warn(
            f"{os.fspath(path)} lists one triangle, and each line counts once. If it is half of a symmetric Q, as in "
            "Biq Mac's files, pass symmetric=True; else symmetric=False",
            stacklevel=3,
        )
    doubled = stated and not both.any() if symmetric is None else symmetric
    return dataclasses.replace(terms, values=np.where(proper, 2, 1) * terms.values) if doubled else terms


def _warn_of_similar_names(path: str | os.PathLike, labels: Sequence[Hashable]) -> None:
    first: dict[str, str] = {}
    for name in () if isinstance(labels, range) else (label for label in labels if isinstance(label, str)):
        if (other := first.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)) != name:
            warnings.warn(
                f"{os.fspath(path)} has the sites {other!r} and {name!r}, which differ only in letter case or width. "
                "They count as two: if they are one, spell them alike",
                stacklevel=3,
            )
            return


def read_instance(
    path: str | os.PathLike,
    format: str,
    *,
    maximize: bool = False,
    index_base: int | None = None,
    mirrored: str | None = None,
    symmetric: bool | None = None,
    number: int | None = None,
    drop_unused: bool | None = None,
) -> Instance:
    """Read a list of terms `i j value`, a graph or a matrix, packed or not. docs/instance-files.md has the layouts.

    Args:
        format: "maxcut" (maximise the cut), "qubo" (Σ value x_i x_j over the lines, with x = 0 or 1),
            "ising" (E = +Σ J s s + Σ h s) or "spin_glass" (H = -Σ J s s - Σ h s). `i i h` is a field.
        maximize: for a QUBO, seek the largest value.
        index_base: 0 or 1, for a file whose site numbers leave it open.
        mirrored: for a file that lists every pair in both orders: "add" them, or count them "once".
            A QUBO adds by default, and any other matrix counts once.
        symmetric: whether a QUBO's lines are one triangle of a symmetric matrix, so that those off the diagonal
            count twice. By default the file's name or header decides.
        number: which instance of an OR-Library file, from 1.
        drop_unused: leave out the sites that are in no term.

    Raises:
        ValueError: with the line and the cause, for anything ambiguous, cut short or not a number, and
            for more than 10⁷ spins or more lines than fit in memory.
    """
    checked_format(format, maximize)
    index_base = None if index_base is None else whole_number("index_base", index_base, 0, 1)
    number = None if number is None else whole_number("number", number, 1)
    mirrored = None if mirrored is None else one_of("mirrored", mirrored, ("add", "once"))
    if format != "qubo" and (symmetric or plain_suffix(path) == ".qs"):
        cause = "symmetric=True applies to a QUBO only" if symmetric else f"{os.fspath(path)} is a QUBO by its name"
        raise ValueError(f"{cause}, but format={format!r}")

    found: Terms | np.ndarray | None = matrix_files.numpy_matrix(path, data := unpacked(path))
    declared = Declared(format, maximize, False)
    if found is None:
        lines, data = lines_of(path, data), b""
        found, declared = _in_text(lines, format, maximize, index_base, number, drop_unused)
    if found is None:
        raise ValueError(
            f"{os.fspath(path)} has no lines of the form 'i j value': it is empty, or cut short. If its sites have "
            "names, begin it with a line that names the columns, such as source,target,weight"
        )
    offset, scale = declared.numbers.get("offset", 0.0), declared.numbers.get("scale", 1.0)
    if isinstance(found, np.ndarray):
        model = spin_glass(found * (1 if format == "spin_glass" else -1))
        return Instance(model, offset, labels=list(np.ndindex(found.shape[1:])))
    _warn_of_similar_names(path, found.labels)
    terms = found.without_unused() if drop_unused else found
    terms = _whole_matrix(terms, symmetric, declared.one_triangle, path) if format == "qubo" else terms
    return interpret(
        dataclasses.replace(terms, values=scale * terms.values), format, maximize, mirrored, scale * offset
    )
