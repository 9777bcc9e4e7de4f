"""What TB2J's `exchange.out` says (He et al., Comput. Phys. Commun. 264, 107938, 2021)."""

import itertools
import os
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from pajax.reading.text import Line, is_number, lines_of, plain
from pajax.reading.unpacking import unpacked

_WORD = re.compile(r"[^\s,()\[\]]+")
_PAIR = re.compile(r"\s*\S+\s+\S+\s*\((\s*[-+]?\d+\s*,){2}\s*[-+]?\d+\s*\)")
_LABELS = {"dmi": ("DMI:", 3), "anisotropic": ("J_ani:", 9)}
_SINGLE_ION = "Single Ion Anisotropy"
_CUT = "the file is cut short or damaged"
_SAME_DISTANCE = 1e-3  # relative. Old files give the cell to three decimals


class Pair(NamedTuple):
    """Two atoms: one in the first cell, and one in the cell at an offset."""

    first: str
    second: str
    offset: tuple[int, ...]

    def reversed(self) -> "Pair":
        return Pair(self.second, self.first, tuple(-step for step in self.offset))


class Exchange(NamedTuple):
    cell: np.ndarray  # (3, 3), in Å
    atoms: dict[str, np.ndarray]  # the position, and then the moment as a vector
    couplings: dict[Pair, dict[str, np.ndarray]]  # in meV, by the names of the parts
    single_ion: dict[str, np.ndarray]  # in meV: each atom's matrix A, whose energy is -s A s
    merged: bool  # from calculations with the moments along three axes
    warns: bool  # its header says to disregard some of the anisotropic exchange and the DMI


def _words(line: Line) -> list[str]:
    return _WORD.findall(plain(line.text))


def _numbers(line: Line, words: list[str], counts: tuple[int, ...], meaning: str) -> np.ndarray:
    if len(words) not in counts:
        raise line.error(f"expected {meaning}, found {len(words)} values: {_CUT}")
    return np.array([Line(line.path, line.position, line.text, [word]).number(0) for word in words])


def _begins(line: Line, *titles: str) -> bool:
    return plain(line.text).strip().startswith(titles)


def _from_title(lines: list[Line], start: int) -> list[Line]:
    """One form of the single-ion anisotropy follows the atoms with no rule of its own."""
    return [lines[start], *itertools.takewhile(lambda line: not _begins(line, "===", _SINGLE_ION), lines[start + 1 :])]


def _section(lines: list[Line], title: str) -> list[Line]:
    starts = [place for place, line in enumerate(lines) if _begins(line, title)]
    if len(starts) > 1:
        raise lines[starts[1]].error("this section comes twice: give one exchange.out")
    if not starts:
        raise lines[-1].error(
            f"no section {title!r} comes before this last line: it is no exchange.out, or is cut short"
        )
    return _from_title(lines, starts[0])


def _atoms(lines: list[Line]) -> dict[str, np.ndarray]:
    """A collinear calculation gives one number for a moment."""
    found = {}
    for line in lines[1:]:
        name, *words = _words(line) or [""]
        if name != "Total" and any(map(is_number, words)):
            values = _numbers(line, words, (5, 7), "a position, a charge and a moment")
            found[name] = np.append(values[:3], np.pad(values[4:], (7 - len(values), 0)))
    return found


def _single_ion_rows(lines: list[Line]) -> Iterator[tuple[Line, str, np.ndarray]]:
    """Each atom has a constant with its axis in one line, or a matrix in three."""
    rows = iter(line for line in lines[1:] if any(map(is_number, _words(line))))
    for line in rows:
        name, *words = _words(line)
        values = _numbers(line, words, (3, 4), "a constant and its axis, or a row of a matrix")
        if len(values) == 3:
            further = [_numbers(row, _words(row), (3,), "a row of a matrix") for row in itertools.islice(rows, 2)]
            if len(further) < 2:
                raise line.error(f"this matrix lacks a row: {_CUT}")
            yield line, name, np.array([values, *further])
        elif (axis := values[1:]).any():
            yield line, name, values[0] * np.outer(axis, axis) / (axis @ axis)
        elif values[0]:
            raise line.error("this anisotropy has no axis")


def _single_ion(lines: list[Line], magnetic: Collection[str]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for start in (place for place, line in enumerate(lines) if _begins(line, _SINGLE_ION)):
        for line, name, matrix in _single_ion_rows(_from_title(lines, start)):
            if not matrix.any():
                continue
            if name not in magnetic:
                raise line.error(f"{name} has an anisotropy but no couplings: {_CUT}")
            if not np.allclose(found.setdefault(name, matrix), matrix, atol=1e-3 * abs(matrix).max() + 1e-4):
                raise line.error(f"{name} has another anisotropy further up: keep one of the two, or write their sum")
    return found


def _parts(lines: list[Line]) -> dict[str, np.ndarray]:
    """The isotropic exchange, the DMI and the anisotropic exchange in the lines of one pair."""
    found = {"isotropic": _numbers(lines[0], _words(lines[0])[2:], (8,), "R, J_iso, a vector and a distance")[3]}
    for (place, line), (part, (label, count)) in itertools.product(enumerate(lines), _LABELS.items()):
        if label in (words := _words(line)) and part not in found:
            own = lines[place : place + 1 + 3 * (count > 3)]
            words = words[words.index(label) + 1 :] + [word for each in own[1:] for word in _words(each)]
            if not own[-1].text.rstrip().endswith((")", "]]")):
                raise own[-1].error(f"{label[:-1]} does not end: {_CUT}")
            found[part] = _numbers(own[-1], words, (count,), f"{count} numbers for {label[:-1]}")
    return found


def _require_whole_shell(places: dict[Pair, Line], cell: np.ndarray, atoms: dict[str, np.ndarray]) -> None:
    """TB2J lists by distance the pairs in a box of cells, so only that box may leave out some of the furthest."""
    distances = {line.position: _numbers(line, _words(line)[-1:], (1,), "a distance")[0] for line in places.values()}
    furthest = max(distances.values())
    slack, box = _SAME_DISTANCE * (1 + furthest), abs(np.array([pair.offset for pair in places])).max(0)
    offsets = np.indices(2 * box + 3).reshape(3, -1).T - box - 1
    names, outside = sorted({pair.first for pair in places}), abs(offsets) > box
    lengths = {
        (one, other): np.linalg.norm(offsets @ cell + atoms[other][:3] - atoms[one][:3], axis=1)
        for one, other in itertools.product(names, repeat=2)
    }
    # The box is known to end along an axis if it has left out a shorter pair there.
    shorter = np.min(list(lengths.values()), axis=0) < furthest - slack
    ends = outside[shorter & (outside.sum(1) == 1)].any(0)
    for (one, other), own in lengths.items():
        for offset in offsets[(abs(own - furthest) <= slack) & ~outside[:, ends].any(1)].tolist():
            if Pair(one, other, tuple(offset)) not in places:
                raise list(places.values())[-1].error(
                    f"the pairs at the distance {furthest:g} lack {one} {other} {tuple(offset)}: the file is cut short "
                    "inside this shell, or its k-mesh is too coarse for it. Mend that, or delete the whole shell"
                )


def _couplings(lines: list[Line], cell: np.ndarray, atoms: dict[str, np.ndarray]) -> dict[Pair, dict[str, np.ndarray]]:
    starts = [place for place, line in enumerate(lines) if _PAIR.match(plain(line.text))]
    for rule, line in itertools.pairwise([*lines, None]):
        if rule and set(rule.text.strip()) == {"-"} and not (line and _PAIR.match(plain(line.text))):
            raise (line or rule).error(f"a pair of atoms must follow each row of dashes: {_CUT}")
    if not starts:
        raise lines[-1].error(f"no pair of atoms follows: {_CUT}")
    found, places = dict[Pair, dict[str, np.ndarray]](), dict[Pair, Line]()
    for start, end in itertools.pairwise([*starts, len(lines)]):
        first, second, *words = _words(line := lines[start])
        pair, parts = Pair(first, second, tuple(map(int, words[:3]))), _parts(lines[start:end])
        for name in {first, second} - atoms.keys():
            raise line.error(f"{name} is not among the atoms")
        if pair in found:
            raise line.error(f"this pair is in line {places[pair].position} already")
        for part in next(iter(found.values()), parts).keys() - parts.keys():
            raise lines[end - 1].error(f"this pair lacks the {_LABELS[part][0][:-1]} that the first has: {_CUT}")
        found[pair], places[pair] = parts, line
    for pair in [pair for pair in found if pair.reversed() not in found][:1]:
        raise places[pair].error(
            f"TB2J lists each pair both ways, but the way back is missing: {_CUT}. It ends in line {lines[-1].position}"
        )
    _require_whole_shell(places, cell, atoms)
    return found


def exchange_in(path: str | os.PathLike) -> Exchange:
    if not (lines := list(lines_of(path, unpacked(path)))):
        raise ValueError(f"{path} is empty")
    title, *rows = _section(lines, "Cell (Angstrom)")
    if len(rows) != 3:
        raise (rows or [title])[-1].error(f"a cell has three vectors: {_CUT}")
    cell = np.array([_numbers(row, _words(row), (3,), "a vector of the cell") for row in rows])
    atoms = _atoms(_section(lines, "Atoms:"))
    couplings = _couplings(_section(lines, "Exchange:"), cell, atoms)
    header = " ".join(line.text for line in lines if line.position < title.position)
    single_ion = _single_ion(lines, {pair.first for pair in couplings})
    return Exchange(cell, atoms, couplings, single_ion, "Merged from" in header, "disregarded" in header)
