"""The layouts of instance files: from lines to 0-based terms `i j value`."""

import os
from typing import NamedTuple

import numpy as np

from pajax.io.text import Line, is_title, read_lines
from pajax.models.constructors import MAX_SPINS

MAX_TERMS = 200_000_000


class Header(NamedTuple):
    line: Line | None = None
    spins: int | None = None
    terms: int | None = None
    index_base: int | None = None  # where the kind of header fixes it


class Terms(NamedTuple):
    num_spins: int
    sites: np.ndarray  # (terms, 2)
    values: np.ndarray
    lines: list[Line]


def _header(line: Line) -> Header:
    words = line.words

    def spins(column: int) -> int:
        return line.count(column, "the number of spins", MAX_SPINS)

    def terms(column: int) -> int:
        return line.count(column, "the number of terms", MAX_TERMS)

    if words[:2] == ["p", "qubo"]:
        line.expect(6, "p qubo target variables diagonals couplers")
        return Header(line, spins(3), terms(4) + terms(5), 0)
    if len(words) == 1:
        return Header(line, spins(0))
    return Header(line, spins(0), terms(1)) if len(words) == 2 else Header()


def split_file(path: str | os.PathLike) -> tuple[Header, list[Line]]:
    """The header, if there is one, and the lines of data. Titles before the data are dropped."""
    header = None
    data: list[Line] = []
    for line in read_lines(path):
        if not data and line.words[:2] != ["p", "qubo"] and is_title(line):
            continue
        if header is None:
            header = _header(line)
            if header.line:
                continue
        data.append(line)
    if header is None or (not data and header.terms != 0):
        raise ValueError(f"{os.fspath(path)} has no lines of the form 'i j value': it is empty, or cut short")
    return header, data


def _index_base(header: Header, lines: list[Line], sites: np.ndarray, usual: int | None) -> int:
    if len(sites) == 0 or sites.min() == 0:
        return 0
    if sites.max() >= (header.spins or MAX_SPINS + 1) or (header.spins is None and sites.min() == 1):
        return 1
    if usual is not None and header.terms is not None:
        return usual
    raise (header.line or lines[0]).error(
        f"it is ambiguous whether sites count from 0 or from 1, since they run from {sites.min()} to "
        f"{sites.max()}: pass index_base=0 or index_base=1"
    )


def edge_list(header: Header, lines: list[Line], index_base: int | None, usual_base: int | None) -> Terms:
    """`usual_base` is the format's custom for files with a header `n m`, and decides where the sites do not."""
    rows = []
    for line in lines:
        line.expect(3, "i j value")
        rows.append((line.count(0, "the site", MAX_SPINS), line.count(1, "the site", MAX_SPINS), line.number(2)))
    if header.line and header.terms not in (None, len(rows)):
        cause = "the file is cut short" if len(rows) < (header.terms or 0) else "the header is wrong"
        raise header.line.error(f"the header announces {header.terms} terms, but {len(rows)} follow: {cause}")
    table = np.array(rows).reshape(-1, 3)
    sites = table[:, :2].astype(np.int64)
    base = next((known for known in (index_base, header.index_base) if known is not None), None)
    base = _index_base(header, lines, sites, usual_base) if base is None else base
    num_spins = int(sites.max()) + 1 - base if header.spins is None else header.spins
    if num_spins == 0 and header.line:
        raise header.line.error("the header announces no spins")
    outside = ((sites < base) | (sites >= num_spins + base)).any(1)
    if outside.any():
        raise lines[outside.argmax()].error(f"with {num_spins} spins, sites run from {base} to {num_spins - 1 + base}")
    return Terms(num_spins, sites - base, table[:, 2], lines)


def is_torus(header: Header, lines: list[Line]) -> bool:
    return header.terms is not None and bool(lines) and len(lines[0].words) == 4 and lines[0].words[2].isalpha()


def torus_couplings(header: Header, lines: list[Line]) -> np.ndarray:
    """`(2, Lx, Ly)` from a header `Lx Ly` and lines `x y E|S J`: E leads to x + 1, and S to y + 1."""
    assert header.line and header.spins is not None and header.terms is not None
    shape = (header.spins, header.terms)
    if not 0 < shape[0] * shape[1] <= MAX_SPINS:
        raise header.line.error(f"a torus needs from 1 spin up to the limit of {MAX_SPINS}")
    if len(lines) < 2 * shape[0] * shape[1]:
        raise header.line.error(
            f"this torus has {2 * shape[0] * shape[1]} bonds, but {len(lines)} follow: the file is cut short"
        )
    couplings = np.full((2, *shape), np.nan)
    for line in lines:
        line.expect(4, "x y E|S J")
        if line.words[2].upper() not in ("E", "S"):
            raise line.error("the direction must be E or S")
        bond = ("ES".index(line.words[2].upper()), line.count(0, "x", shape[0] - 1), line.count(1, "y", shape[1] - 1))
        if not np.isnan(couplings[bond]):
            raise line.error("this bond is given twice")
        couplings[bond] = line.number(3)
    return couplings
