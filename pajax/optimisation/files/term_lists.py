"""Instance files that list terms between numbered sites, with or without a header."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from pajax.geometry.lattices import MAX_SPINS
from pajax.optimisation.terms import MAX_TERMS, Terms
from pajax.reading.text import Line, Lines, is_number, is_title

_PROBLEMS = ("qubo", "edge", "edges", "col")  # of a line that starts with p


class Header(NamedTuple):
    line: Line | None = None
    spins: int | None = None
    terms: int | None = None
    index_base: int | None = None  # where the kind of header fixes it

    def require_terms(self, count: int) -> None:
        if self.line and self.terms not in (None, count):
            cause = "the file is cut short" if count < (self.terms or 0) else "the header is wrong"
            raise self.line.error(f"the header announces {self.terms} terms, but {count} follow: {cause}")


def read_header(line: Line) -> Header:
    def spins(column: int) -> int:
        return line.count(column, "the number of spins", MAX_SPINS)

    def terms(column: int) -> int:
        return line.count(column, "the number of terms", MAX_TERMS)

    if line.words[:2] == ["p", "qubo"]:
        line.expect(6, "p qubo target variables diagonals couplers")
        return Header(line, spins(3), terms(4) + terms(5), 0)
    if line.words[0] == "p":
        if line.words[1] not in _PROBLEMS:
            raise line.error(f"the kind of problem must be one of {', '.join(_PROBLEMS)}")
        line.expect(4, "p edge vertices edges")
        return Header(line, spins(2), terms(3), 1)
    return Header(line, spins(0), terms(1) if line.words[1:] else None)


def _is_whole(word: str) -> bool:
    return is_number(word) and "d" not in word.lower() and float(word) >= 0 and float(word).is_integer()


def _starts_with_counts(first: Line, rest: Lines) -> bool:
    """Two numbers are `n m`, unless the file shows that they are an edge or a linear term like others."""
    if len(first.words) != 2:
        return len(first.words) == 1
    if not all(map(_is_whole, first.words)) or not float(first.words[0]):
        return not is_number(first.words[0])
    spins, count = map(float, first.words)
    pairs = rest.part(rest.widths == 2)
    if len(pairs) == len(rest) > 0:
        within = all(
            not is_number(word) or float(word.lower().replace("d", "e")) <= spins
            for line in rest
            for word in line.words
        )
        return within and count >= len(rest)
    if (
        count == len(rest)
        and pairs
        and not any(line.words[0].isdigit() and int(line.words[0]) > spins for line in rest)
    ):
        return True
    return (count == len(rest) and not pairs) or not any(line.text.endswith("\n") for line in pairs)


def split_header(lines: Lines) -> tuple[Header, Lines]:
    """Titles before the data are dropped."""

    def is_problem(line: Line) -> bool:
        return line.words[0] == "p" and len(line.words) > 2 and is_number(line.words[-1])

    def without_titles(lines: Lines) -> Lines:
        return lines.without_first(lambda line: is_title(line) and not is_problem(line))

    def edge(line: Line) -> Line:
        if line.words[0] != "e" or len(line.words) < 3:
            raise line.error("expected an edge 'e i j', or 'e i j weight'")
        return dataclasses.replace(line, words=line.words[1:])

    if not (lines := without_titles(lines)):
        return Header(), lines
    first, rest = lines[0], lines.part(slice(1, None))
    if is_problem(first):
        header, rest = read_header(first), rest.part(rest.mask(lambda line: line.words[0][0] not in "cC"))
        return header, without_titles(rest) if first.words[1] == "qubo" else rest.changed(edge, rest.widths - 1)
    rest = without_titles(rest)
    _refuse_empty_cells(lines)
    return (read_header(first), rest) if _starts_with_counts(first, rest) else (Header(), lines)


def _refuse_empty_cells(lines: Lines) -> None:
    """A term that lacks a cell would pass for a header or a linear term."""
    usual = lines[-1].gaps if lines.widths[-1] > 2 else lines[lines.widths.argmax()].gaps
    for line in lines.part(lines.widths < min(3, lines.widths.max())):
        if line.gaps > usual and not is_title(line):
            raise line.error("a value is missing before or between the separators")


def is_collection(header: Header, lines: Lines) -> bool:
    """OR-Library's layout: the number of instances, and then each with a header `n m`."""
    widths = lines.widths[:2].tolist()
    return bool(header.line) and header.terms is None and widths == [2, 3] and all(map(str.isdigit, lines[0].words))


def one_of_collection(header: Header, lines: Lines, number: int | None) -> tuple[Header, Lines]:
    assert header.line is not None and header.spins is not None
    starts = np.flatnonzero(lines.widths == 2).tolist()
    if len(starts) != header.spins:
        raise header.line.error(
            f"the header announces {header.spins} instances, but {len(starts)} follow: is it cut short?"
        )
    if (number is None and len(starts) > 1) or (number or 1) > len(starts):
        raise header.line.error(f"the file holds {len(starts)} instance(s): pass number= from 1 to {len(starts)}")
    start, end = [*starts, len(lines)][(number or 1) - 1 :][:2]
    return read_header(lines[start])._replace(index_base=1), lines.part(slice(start + 1, end))


def _index_base(header: Header, sites: np.ndarray, usual: int | None) -> int:
    if len(sites) == 0 or sites.min() == 0:
        return 0
    if header.line is None or header.spins is None:
        return int(sites.min() == 1)
    if sites.max() >= header.spins:
        return 1
    if usual is not None and header.terms is not None:
        return usual
    raise header.line.error(
        f"it is ambiguous whether sites count from 0 or from 1, since they run from {sites.min()} to "
        f"{sites.max()}: pass index_base=0 or index_base=1"
    )


def _rows(header: Header, lines: Lines, format: str) -> np.ndarray:
    """Two columns throughout are edges of weight 1. Among terms, and without a header `n m`, they are `i h`."""

    def site(line: Line, column: int) -> int:
        return line.count(column, "the site", MAX_SPINS)

    def term(line: Line) -> tuple[int, int, float]:
        # A last line that stops before its line break may have lost its value.
        if linear and len(line.words) == 2 and (line.text.endswith("\n") or short > 1):
            return site(line, 0), site(line, 0), line.number(1)
        line.expect(3, "i j value")
        return site(line, 0), site(line, 1), line.number(2)

    short, linear = np.count_nonzero(lines.widths == 2), format != "maxcut" and header.terms is None
    if short < len(lines) or (linear and not all(_is_whole(line.words[1]) for line in lines)):
        return np.fromiter(map(term, lines), (float, 3), len(lines))
    return np.fromiter(((site(line, 0), site(line, 1), 1) for line in lines), (float, 3), len(lines))


def listed_terms(header: Header, lines: Lines, format: str, index_base: int | None, drop_unused: bool | None) -> Terms:
    table = _rows(header, lines, format)
    header.require_terms(len(table))
    sites = table[:, :2].astype(np.int64)
    base = next((known for known in (index_base, header.index_base) if known is not None), None)
    if base is None and drop_unused:
        base = int(sites.min(initial=1) > 0)  # the labels are the same either way
    base = _index_base(header, sites, 1 if format == "maxcut" else None) if base is None else base
    num_spins = int(sites.max()) + 1 - base if header.spins is None else header.spins
    if num_spins == 0 and header.line:
        raise header.line.error("the header announces no spins")
    outside = ((sites < base) | (sites >= num_spins + base)).any(1)
    if outside.any():
        raise lines[outside.argmax()].error(f"with {num_spins} spins, sites run from {base} to {num_spins - 1 + base}")

    unused = num_spins - len(np.unique(sites))
    unannounced = header.spins is None and (unused > 2 or sites.min() > 1)
    if drop_unused is None and lines and (unannounced or (unused > 2 and 2 * unused > num_spins)):
        warnings.warn(
            f"{lines[0].path}: {unused} of the {num_spins} spins are in no term, and dilute every per-spin value. "
            "Pass drop_unused=True to leave them out, or drop_unused=False to keep them",
            stacklevel=2,
        )
    return Terms(range(base, base + num_spins), sites - base, table[:, 2].copy(), lines)


def is_torus(header: Header, lines: Lines) -> bool:
    return header.terms is not None and bool(lines) and len(lines[0].words) == 4 and lines[0].words[2].isalpha()


def torus_couplings(header: Header, lines: Lines) -> np.ndarray:
    """Reads couplings `(2, Lx, Ly)` from a header `Lx Ly` and lines `x y E|S J`. E leads to x + 1, and S to y + 1."""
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
