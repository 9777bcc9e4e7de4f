"""A term with parameters as a sum of a few plain terms with factors, for which the fast kernels are made.

The rows of `d @ cross(s, t)` span three tables, whatever their d. Those of `-j * s * t` span one.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pajax._arrays import Constant, is_traced
from pajax.models.energies import Multilinear, Table, in_row_entries, in_traced_table
from pajax.models.terms import Interaction
from pajax.records.sameness import small_size

_MOST_PARTS = 16  # all that two vectors of three components can have
_ROUNDING = 1e-11
_WIDEST_RANGE = 1e-4  # of a row's entries, beyond which parts that cancel would lose the small ones
_FAIR_PIVOT = 0.1  # of the largest. The first such is taken, so that other parameters give the same parts
_PART = "\0"


class Basis(NamedTuple):
    tables: Constant  # (parts, ...). Each is 1 at its own pivot, and 0 at the others
    pivots: tuple[int, ...]


Bases = tuple[tuple[str, Basis], ...]


def _basis(term: Interaction) -> Basis | None:
    """By Gauss-Jordan elimination, over all rows of all disorder samples."""
    if not term.form.by_row or term.form.energy not in (in_traced_table, in_row_entries) or is_traced(term.numbers):
        return None
    shape = term.numbers[-1].shape[-term.form.width :]
    rest = np.array(term.numbers[-1], float).reshape(-1, np.prod(shape))
    rest, coarse = rest[rest.any(1)], term.numbers[-1].dtype == np.float32
    rest /= abs(rest).max(1, keepdims=True)
    if small_size(rest) < _WIDEST_RANGE:
        return None
    most = 1 if term.form.energy is in_traced_table and shape[0] > 2 else _MOST_PARTS  # else one look-up is faster
    tables, pivots = rest[:0], list[int]()
    while (sizes := abs(rest).max(0)).max() > (1e-6 if coarse else _ROUNDING):
        if len(pivots) == most:
            return None
        pivots.append(pivot := int(np.argmax(sizes >= _FAIR_PIVOT * sizes.max())))
        table = rest[row := abs(rest[:, pivot]).argmax()] / rest[row, pivot]
        rest, tables = (part - np.outer(part[:, pivot], table) for part in (rest, tables))
        tables = np.vstack([tables, table])
    return Basis(Constant(tables[np.argsort(pivots)].round(12).reshape(-1, *shape) + 0.0), tuple(sorted(pivots)))


def bases_of(terms: Mapping[str, Interaction]) -> Bases:
    return tuple((name, basis) for name in sorted(terms) if (basis := _basis(terms[name])))


def expanded(terms: Mapping[str, Interaction], bases: Bases) -> dict[str, Interaction]:
    found = dict(terms)
    for name, (tables, pivots) in bases:
        term = found.pop(name)
        entries = term.numbers[-1].reshape(*term.numbers[-1].shape[: -term.form.width], -1)
        kind = Table if term.form.energy is in_traced_table else Multilinear
        for table, pivot in zip(tables.array, pivots, strict=True):
            form = dataclasses.replace(term.form, energy=kind(Constant(table)), by_row=False)
            found[f"{name}{_PART}{pivot}"] = Interaction(form, term.strength, term.each_factor() * entries[..., pivot])
    return found


def owner(part: str) -> str:
    """The name of the term that a part comes from."""
    return part.partition(_PART)[0]
