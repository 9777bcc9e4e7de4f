"""A term with parameters as a sum of a few plain terms with factors, for which the fast kernels are made.

The rows of `d @ cross(s, t)` span three tables, whatever their d. Those of `-j * s * t` span one.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pajax._arrays import Constant, is_traced
from pajax.models.energies import Combination, Multilinear, Table, in_row_entries, in_traced_table
from pajax.models.terms import Interaction
from pajax.records.sameness import small_size

_MOST_PARTS = 16  # all that two vectors of three components can have
_ROUNDING = 1e-11
_WIDEST_RANGE = 1e-4  # of a row's entries, beyond which parts that cancel would lose the small ones
_FAIR_PIVOT = 0.1  # of the largest. The first such is taken, so that other parameters give the same parts
_PART = "\0"


class Basis(NamedTuple):
    tables: Constant  # (parts, ...)
    pivots: tuple[int, ...]  # where each one's coefficient stands among a row's numbers


Bases = tuple[tuple[str, Basis], ...]


def basis_of(term: Interaction, most_parts: int = _MOST_PARTS) -> Basis | None:
    """A few tables of which every row's table, in all samples, is a combination.

    Gauss-Jordan elimination finds them.
    """
    if isinstance(energy := term.form.energy, Combination):
        return Basis(Constant(energy.tables), tuple(range(len(energy.parts))))
    if not term.form.by_row or energy not in (in_traced_table, in_row_entries) or is_traced(term.numbers):
        return None
    shape = term.numbers[-1].shape[-term.form.width :]
    rest = np.array(term.numbers[-1], float).reshape(-1, np.prod(shape))
    rest, coarse = rest[rest.any(1)], term.numbers[-1].dtype == np.float32
    rest /= abs(rest).max(1, keepdims=True)
    if small_size(rest) < _WIDEST_RANGE:
        return None
    tables, pivots = rest[:0], list[int]()
    while (sizes := abs(rest).max(0)).max() > (1e-6 if coarse else _ROUNDING):
        if len(pivots) == most_parts:
            return None
        pivots.append(pivot := int(np.argmax(sizes >= _FAIR_PIVOT * sizes.max())))
        table = rest[row := abs(rest[:, pivot]).argmax()] / rest[row, pivot]
        rest, tables = (part - np.outer(part[:, pivot], table) for part in (rest, tables))
        tables = np.vstack([tables, table])
    return Basis(Constant(tables[np.argsort(pivots)].round(12).reshape(-1, *shape) + 0.0), tuple(sorted(pivots)))


def bases_of(terms: Mapping[str, Interaction]) -> Bases:
    def worthwhile(term: Interaction) -> Basis | None:
        one_look_up_is_faster = term.form.energy is in_traced_table and term.numbers[-1].shape[-1] > 2
        return basis_of(term, 1 if one_look_up_is_faster else _MOST_PARTS)

    return tuple((name, basis) for name in sorted(terms) if (basis := worthwhile(terms[name])))


def parts_of(term: Interaction, basis: Basis) -> Iterator[Interaction]:
    energy, entries = term.form.energy, term.numbers[-1]
    if isinstance(energy, Combination):
        kind = type(energy.parts[0])
    else:
        kind = Table if energy is in_traced_table else Multilinear
        entries = entries.reshape(*np.shape(term.strength), len(term) if term.form.by_row else 1, -1)
    for table, pivot in zip(basis.tables.array, basis.pivots, strict=True):
        form = dataclasses.replace(term.form, energy=kind(Constant(table)), by_row=False)
        yield Interaction(form, term.strength, term.each_factor() * entries[..., pivot])


def part_name(name: str, part: object) -> str:
    return f"{name}{_PART}{part}"


def expanded(terms: Mapping[str, Interaction], bases: Bases) -> dict[str, Interaction]:
    found = dict(terms)
    for name, basis in bases:
        parts = zip(basis.pivots, parts_of(found.pop(name), basis), strict=True)
        found |= {part_name(name, pivot): part for pivot, part in parts}
    return found


def owner(part: str) -> str:
    """The name of the term that a part comes from."""
    return part.partition(_PART)[0]
