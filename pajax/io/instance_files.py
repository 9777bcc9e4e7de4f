"""`read_instance`: find a file's layout, and obey what it says about itself."""

import dataclasses
import itertools
import os
import re
import warnings

import numpy as np

from pajax._checks import one_of, whole_number
from pajax.io import matrix_files, named_files, term_lists
from pajax.io.instances import Instance, checked_format, interpret
from pajax.io.terms import MAX_TERMS, Terms
from pajax.io.text import Line, read_lines
from pajax.io.unpacking import plain_suffix
from pajax.models.constructors import spin_glass

_VARTYPE = re.compile(r"\W*vartype\s*[=:]\s*(?:vartype\.)?(\w+)", re.IGNORECASE)
_OFFSET = re.compile(r"\W*(?:c\s+)?(?:objective[ _]?offset[\s:=,;]*|offset\s*[:=]\s*)(\S*?)[\s,;\"]*$", re.IGNORECASE)
_QS_COUNTS = re.compile(r"\W*vars\W+non-?zeros", re.IGNORECASE)
_TRIANGLE_SUFFIXES = (".sparse", ".qs", ".bq")


def _declarations(remarks: list[Line], format: str) -> tuple[float, bool | None]:
    """The constant of the objective, and whether the lines are one triangle of a symmetric Q."""
    offsets, one_triangle = [], None
    for line in remarks:
        if vartype := _VARTYPE.match(line.text):
            one_triangle, kind = False, vartype[1].upper()
            if kind != ("BINARY" if format == "qubo" else "SPIN"):
                cure = {"BINARY": 'pass format="qubo"', "SPIN": 'pass format="ising"'}.get(
                    kind, "it must be SPIN or BINARY"
                )
                raise line.error(f"the file's vartype is {kind}, which clashes with format={format!r}: {cure}")
        elif offset := _OFFSET.match(line.text):
            offsets.append(dataclasses.replace(line, words=[offset[1]], fault=None).number(0))
            if offsets[-1] != offsets[0]:
                raise line.error(f"an earlier line gives the offset as {offsets[0]:g}")
        if one_triangle is None and (_QS_COUNTS.match(line.text) or "objectiveoffset" in line.text.lower()):
            one_triangle = True
    return offsets[0] if offsets else 0.0, one_triangle


def _in_text(
    lines: list[Line], format: str, index_base: int | None, number: int | None, drop_unused: bool | None
) -> Terms | np.ndarray | None:
    """The terms, or the couplings of a torus."""
    data = [line for line in lines if line.words]
    banner = next((line for line in lines[:100] if "%%matrixmarket" in line.text.lower()), None)
    header, rows = term_lists.Header(), data
    terms: Terms | None
    if banner:
        terms = matrix_files.matrix_market(banner, [line for line in data if line.position > banner.position])
    elif matrix := matrix_files.labelled_matrix(lines):
        terms = matrix
    elif named := named_files.by_column_names(lines):
        header, rows = term_lists.read_header(named[0][0]) if named[0] else header, named[1]
        terms = named_files.terms_with_labels(rows) if named_files.has_labels(rows) else None
    elif (terms := named_files.networkx_list(lines) or matrix_files.text_matrix(data, format)) is None:
        header, rows = term_lists.split_header(data)

    if collection := term_lists.is_collection(header, rows):
        header, rows = term_lists.one_of_collection(header, rows, number)
    elif number not in (None, 1):
        raise ValueError(f"number={number}, but the file holds one instance")
    if terms or (not rows and header.terms != 0):
        return terms
    qbsolv = header.line is not None and header.line.words[:2] == ["p", "qubo"]
    if header.line and qbsolv and format != "qubo":
        raise header.line.error(f'this is a QUBO file, but format={format!r}: pass format="qubo"')
    if format in ("ising", "spin_glass") and term_lists.is_torus(header, rows):
        return term_lists.torus_couplings(header, rows)
    terms = term_lists.listed_terms(header, rows, format, index_base, drop_unused)
    return dataclasses.replace(
        terms, one_triangle=collection or (False if qbsolv else None), counted=header.terms is not None
    )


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
            for more than 10⁷ spins.
    """
    checked_format(format, maximize)
    index_base = None if index_base is None else whole_number("index_base", index_base, 0, 1)
    number = None if number is None else whole_number("number", number, 1)
    mirrored = None if mirrored is None else one_of("mirrored", mirrored, ("add", "once"))
    if format != "qubo" and (symmetric or plain_suffix(path) == ".qs"):
        cause = "symmetric=True applies to a QUBO only" if symmetric else f"{os.fspath(path)} is a QUBO by its name"
        raise ValueError(f"{cause}, but format={format!r}")

    found: Terms | np.ndarray | None = matrix_files.numpy_matrix(path)
    offset, declared = 0.0, None
    if found is None:
        lines = list(itertools.islice(read_lines(path, comments=True), MAX_TERMS + 1))
        if len(lines) > MAX_TERMS:
            raise lines[-1].error(f"the limit is {MAX_TERMS} lines")
        offset, declared = _declarations(
            [line for line in lines if not line.words or line.words[0][0].isalpha()], format
        )
        found = _in_text(lines, format, index_base, number, drop_unused)
    if found is None:
        raise ValueError(f"{os.fspath(path)} has no lines of the form 'i j value': it is empty, or cut short")
    if isinstance(found, np.ndarray):
        model = spin_glass(found * (1 if format == "spin_glass" else -1))
        return Instance(model, offset, labels=list(np.ndindex(found.shape[1:])))
    terms = found.without_unused() if drop_unused else found
    terms = _whole_matrix(terms, symmetric, declared, path) if format == "qubo" else terms
    return interpret(terms, format, maximize, mirrored, offset)
