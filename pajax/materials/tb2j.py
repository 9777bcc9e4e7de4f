"""What TB2J's `exchange.out` says (He et al., Comput. Phys. Commun. 264, 107938, 2021)."""

import itertools
import os
import re
from typing import NamedTuple

import numpy as np

from pajax.reading.text import Line, is_number, lines_of, plain
from pajax.reading.unpacking import unpacked

_WORD = re.compile(r"[^\s,()\[\]]+")
_PAIR = re.compile(r"\s*\S+\s+\S+\s*\((\s*[-+]?\d+\s*,){2}\s*[-+]?\d+\s*\)")
_LABELS = {"dmi": ("DMI:", 3), "anisotropic": ("J_ani:", 9)}
_CUT = "the file is cut short or damaged"


class Pair(NamedTuple):
    """From an atom of the first cell to one of the cell at an offset."""

    first: str
    second: str
    offset: tuple[int, ...]

    def reversed(self) -> "Pair":
        return Pair(self.second, self.first, tuple(-step for step in self.offset))


class Exchange(NamedTuple):
    cell: np.ndarray  # (3, 3), in Å
    atoms: dict[str, np.ndarray]  # the position, and then the moment as a vector
    couplings: dict[Pair, dict[str, np.ndarray]]  # in meV, by the names of the parts


def _words(line: Line) -> list[str]:
    return _WORD.findall(plain(line.text))


def _numbers(line: Line, words: list[str], counts: tuple[int, ...], meaning: str) -> np.ndarray:
    if len(words) not in counts:
        raise line.error(f"expected {meaning}, found {len(words)} values: {_CUT}")
    return np.array([Line(line.path, line.position, line.text, [word]).number(0) for word in words])


def _section(lines: list[Line], title: str) -> list[Line]:
    starts = [place for place, line in enumerate(lines) if plain(line.text).strip().startswith(title)]
    if len(starts) > 1:
        raise lines[starts[1]].error("this section comes twice: give one exchange.out")
    if not starts:
        raise lines[-1].error(
            f"no section {title!r} comes before this last line: it is no exchange.out, or is cut short"
        )
    return list(itertools.takewhile(lambda line: not line.text.strip().startswith("==="), lines[starts[0] :]))


def _atoms(lines: list[Line]) -> dict[str, np.ndarray]:
    """A collinear calculation gives one number for a moment."""
    found = {}
    for line in lines[1:]:
        name, *words = _words(line) or [""]
        if name != "Total" and any(map(is_number, words)):
            values = _numbers(line, words, (5, 7), "a position, a charge and a moment")
            found[name] = np.append(values[:3], np.pad(values[4:], (7 - len(values), 0)))
    return found


def _parts(lines: list[Line]) -> dict[str, np.ndarray]:
    """Of one pair."""
    found = {"isotropic": _numbers(lines[0], _words(lines[0])[2:], (8,), "R, J_iso, a vector and a distance")[3]}
    for (place, line), (part, (label, count)) in itertools.product(enumerate(lines), _LABELS.items()):
        if label in (words := _words(line)) and part not in found:
            own = lines[place : place + 1 + 3 * (count > 3)]
            words = words[words.index(label) + 1 :] + [word for each in own[1:] for word in _words(each)]
            if not own[-1].text.rstrip().endswith((")", "]]")):
                raise own[-1].error(f"{label[:-1]} does not end: {_CUT}")
            found[part] = _numbers(own[-1], words, (count,), f"{count} numbers for {label[:-1]}")
    return found


def _couplings(lines: list[Line], atoms: dict[str, np.ndarray]) -> dict[Pair, dict[str, np.ndarray]]:
    starts = [place for place, line in enumerate(lines) if _PAIR.match(plain(line.text))]
    for rule, line in itertools.pairwise([*lines, None]):
        if rule and rule.text.lstrip().startswith("---") and not (line and _PAIR.match(plain(line.text))):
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
    return found


def exchange_in(path: str | os.PathLike) -> Exchange:
    if not (lines := list(lines_of(path, unpacked(path)))):
        raise ValueError(f"{path} is empty")
    title, *rows = _section(lines, "Cell (Angstrom)")
    if len(rows) != 3:
        raise (rows or [title])[-1].error(f"a cell has three vectors: {_CUT}")
    cell = np.array([_numbers(row, _words(row), (3,), "a vector of the cell") for row in rows])
    atoms = _atoms(_section(lines, "Atoms:"))
    return Exchange(cell, atoms, _couplings(_section(lines, "Exchange:"), atoms))
