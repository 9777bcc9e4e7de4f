"""What rounding does to a Hamiltonian whose energies differ much in size.

A penalty is a term that is huge for some spins and ordinary for the rest, as a hard constraint is written. Its huge
part must be counted apart, and never be spread over parts that cancel. Where the lowest states themselves have huge
energies, no kernel can keep the ordinary ones beside them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pajax._arrays import AnyArray, float_dtype, is_traced
from pajax.models.energies import Monomial, OfVectors
from pajax.models.spaces import Space
from pajax.models.terms import Interaction
from pajax.records.sameness import small_size

_HUGE = 256  # β times an energy. Its Boltzmann factor is 0 in any precision, and its rounding begins to show
_MOST_ROUNDING = 5e-4  # of β times the energy around a site, which is about the bias of a probability
_MOST_UNITS = 4096  # up to which sums of whole multiples of one energy are taken as exact
_SAMPLED_ROWS = 256


class _RowEnergies(NamedTuple):
    """Of a term's rows, with its strength and factors."""

    largest: float
    lowest: float  # the size of the energy that a row has at its best
    smallest: float  # about the least change, or 0 if it has none
    each: np.ndarray | None  # all energies that a row can have, if they are few
    rows_a_site: float


def _some_of(values: AnyArray | None) -> np.ndarray:
    """In order, with the extremes. A traced number counts as 1."""
    values = np.ravel(1.0 if values is None or is_traced(values) else values)
    return np.unique([values.min(), values.max(), *values[:: 1 + len(values) // _MOST_UNITS]])


def _sizes(term: Interaction, strength: AnyArray, space: Space, num_spins: int) -> _RowEnergies:
    form, width = term.form, term.form.width
    discrete = term.tables is not None or isinstance(form.energy, Monomial)
    if discrete:
        levels = term.levels
    elif isinstance(form.energy, OfVectors):
        levels = np.array(form.energy.span, float)
    elif is_traced(term.numbers):
        levels = np.array([-1.0, 1.0])
    elif form.by_row:
        levels = abs(term.numbers[-1]).max() * np.array([-1.0, 1.0])
    else:
        levels = np.sort(term.of_single_rows(space, space.fixed_states((_SAMPLED_ROWS, width))))[[0, -1]]
    strengths, factors = _some_of(strength), _some_of(term.factors)
    weights = np.outer(strengths[[0, -1]], factors).ravel()
    ends = np.outer(weights, levels[[0, -1]])
    if form.by_row and discrete:
        tables = np.reshape(term.tables, (-1, len(space) ** width))  # type: ignore[arg-type]
        ends = np.column_stack(
            [np.outer(weights[[weights.argmin(), weights.argmax()]], f(tables, 1)).ravel() for f in (np.min, np.max)]
        )
    return _RowEnergies(
        abs(ends).max(),
        abs(ends.min(1)).max(),
        small_size(weights) * small_size(np.diff(levels)),
        np.outer(weights, levels).ravel() if discrete and len(weights) * len(levels) <= _MOST_UNITS else None,
        max(1, len(term) * width / num_spins),
    )


class Scales:
    """The sizes of a Hamiltonian's terms, over all its samples and all the `strengths` that they move through."""

    def __init__(
        self, terms: Mapping[str, Interaction], strengths: Mapping[str, AnyArray], space: Space, num_spins: int
    ) -> None:
        self._sizes = {
            name: _sizes(term, strengths.get(name, term.strength), space, num_spins)
            for name, term in terms.items()
            if len(term)
        }

    def _are_whole_multiples(self) -> bool:
        """Then sums cancel exactly, and there is no smaller energy to lose."""
        each = [sizes.each for sizes in self._sizes.values()]
        if any(part is None for part in each):
            return False
        energies = abs(np.concatenate([[], *each]))  # type: ignore[list-item]
        units = energies / energies[energies > 0].min(initial=np.inf)
        return bool(units.max(initial=0) <= _MOST_UNITS and (units == units.round()).all())

    def penalties(self, beta: float | None) -> list[str]:
        """An unknown β is taken to be 1, or large enough for the smallest energies to matter."""
        if beta is None:
            beta = max([1, *(1 / sizes.smallest for sizes in self._sizes.values() if sizes.smallest)])
        found = [n for n, sizes in self._sizes.items() if max(1 / beta, sizes.lowest) * _HUGE < sizes.largest]
        return found if found and not self._are_whole_multiples() else []

    def doubt(self, beta: float) -> str | None:
        lowest = {name: sizes.lowest * sizes.rows_a_site for name, sizes in self._sizes.items()}
        rounding = sum(lowest.values()) * np.finfo(float_dtype()).epsneg
        if beta * rounding <= _MOST_ROUNDING or self._are_whole_multiples():
            return None
        name = max(lowest, key=lowest.__getitem__)
        return (
            f"At beta = {beta:.4g}, {float_dtype()} loses the smaller energies beside the term {name!r}, whose rows "
            f"have an energy of size {self._sizes[name].lowest:.3g} even at their lowest. Take any constant out of it, "
            "and write a constraint as a Term that is 0 where it is met"
            f"{', or switch jax_enable_x64 on' * (float_dtype() == np.float32)}."
        )
