"""What rounding does to a Hamiltonian whose energies differ much in size.

A penalty is a term that is huge for some spins and ordinary for the rest, as a hard constraint is written. Its huge
part must be counted apart, and never be spread over parts that cancel. Where the lowest states themselves have huge
energies, no kernel can keep the ordinary ones beside them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pajax._arrays import AnyArray, float_dtype, is_traced, namespace
from pajax.models.energies import Combination, Monomial, OfVectors, in_traced_table
from pajax.models.spaces import Space
from pajax.models.terms import Interaction
from pajax.records.sameness import small_size
from pajax.records.status import MOST_SITE_ROUNDING

_HUGE = 256  # β times an energy. Its Boltzmann factor is 0 in any precision, and its rounding begins to show
_MOST_UNITS = 4096  # up to which sums of whole multiples of one energy are taken as exact
_SAMPLED_ROWS = 256
_MOST_EQUAL_ROWS = 32  # at a site


class _RowEnergies(NamedTuple):
    """The sizes of the energies of a term's rows, with its strength and factors."""

    levels: np.ndarray  # the least and the largest energy, without those
    largest: float
    lowest: float  # the size of the energy that a row has at its best
    smallest: float  # about the least change, or 0 if it has none
    each: np.ndarray | None  # all energies that a row can have, if they are few
    rows_a_site: float
    known: bool  # else some of its numbers are traced, and count as 1 here


def _some_of(values: AnyArray | None) -> np.ndarray:
    """Some of the values in order, with the extremes. A traced number counts as 1."""
    values = np.ravel(1.0 if values is None or is_traced(values) else values)
    return np.unique([values.min(), values.max(), *values[:: 1 + len(values) // _MOST_UNITS]])


def _rows_a_site(term: Interaction, num_spins: int) -> float:
    """The rows around a site. Where there are many, as with dipoles, each counts by its share of the largest."""
    rows = max(1, len(term) * term.form.width / num_spins)
    if rows <= _MOST_EQUAL_ROWS or is_traced((term.factors, term.numbers)):
        return rows
    sizes = abs(term.each_factor())
    if isinstance(term.form.energy, Combination):
        sizes = sizes * np.sqrt(np.einsum("...p,...p", *term.numbers * 2))
    sizes = sizes.reshape(-1, len(term)).max(0)
    at_each_site = sum(np.bincount(column, sizes, num_spins) for column in term.form.sites.array.T)
    return min(rows, np.max(at_each_site) / (sizes.max() or 1))


def _sizes(term: Interaction, strength: AnyArray, space: Space, num_spins: int) -> _RowEnergies:
    form, width = term.form, term.form.width
    discrete = term.tables is not None or isinstance(form.energy, Monomial)
    if discrete or isinstance(form.energy, Combination):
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
        levels[[0, -1]],
        abs(ends).max(),
        abs(ends.min(1)).max(),
        small_size(weights) * small_size(np.diff(levels)),
        np.outer(weights, levels).ravel() if discrete and len(weights) * len(levels) <= _MOST_UNITS else None,
        _rows_a_site(term, num_spins),
        not is_traced((strength, term.factors, term.numbers)),
    )


def _traced_lowest(term: Interaction, strength: AnyArray, sizes: _RowEnergies) -> AnyArray:
    """`_RowEnergies.lowest` of a term with traced numbers. That of a formula is unknown, and counts as 0."""
    if term.form.energy is in_traced_table:
        tables = term.numbers[0].reshape(-1, term.numbers[0].shape[-1] ** term.form.width)
        low, high = tables.min(1), tables.max(1)
    elif is_traced(term.numbers):
        return 0.0
    else:
        low, high = sizes.levels
    strengths, factors = (jnp.array([jnp.min(x), jnp.max(x)]) for x in (strength, term.each_factor()))
    weights = jnp.outer(strengths, factors)
    return lax.stop_gradient(abs(jnp.minimum(jnp.outer(weights, low), jnp.outer(weights, high))).max())


def _may_be_a_penalty(term: Interaction) -> bool:
    """Whether a term with a traced size could be a penalty. Whole levels of three or more states are always exact."""
    table = term.form.table
    if table is None or (len(table) > 2 and not (table % 1).any()):
        return False
    return bool(min(abs(table.min()), abs(table.max())) * _HUGE < abs(table).max())


class Scales:
    """The sizes of a Hamiltonian's terms, over all its samples and all the `strengths` that they move through."""

    def __init__(
        self, terms: Mapping[str, Interaction], strengths: Mapping[str, AnyArray], space: Space, num_spins: int
    ) -> None:
        self._terms, self._strengths = terms, strengths
        self._sizes = {
            name: _sizes(term, strengths.get(name, term.strength), space, num_spins)
            for name, term in terms.items()
            if len(term)
        }

    def _are_whole_multiples(self) -> bool:
        """Whether all energies are whole multiples of one. Sums then cancel exactly, and no smaller energy is lost."""
        each = [sizes.each for sizes in self._sizes.values()]
        if any(sizes.each is None or not sizes.known for sizes in self._sizes.values()):
            return False
        energies = abs(np.concatenate([[], *each]))  # type: ignore[list-item]
        units = energies / energies[energies > 0].min(initial=np.inf)
        return bool(units.max(initial=0) <= _MOST_UNITS and (units == units.round()).all())

    def require_visible_strengths(self, beta: float) -> None:
        """A strength in SI units can round to 0, although its product with the term's huge energies matters."""
        for name, sizes in self._sizes.items():
            strength = abs(_some_of(self._strengths.get(name, self._terms[name].strength))).max()
            if strength < np.finfo(float_dtype()).tiny and beta * sizes.largest > MOST_SITE_ROUNDING:
                raise ValueError(
                    f"the strength of {name!r}, {strength:.3g}, is too small for {float_dtype()}: choose units in "
                    "which the term's own energies are near 1, such as the distance of neighbours for lengths"
                )

    def penalties(self, beta: float | None) -> list[str]:
        """The terms that are penalties at this β. An unknown β is taken to be 1, or large enough for the smallest
        energies to matter.
        """
        if beta is None:
            beta = max([1, *(1 / sizes.smallest for sizes in self._sizes.values() if sizes.smallest)])
        found = [n for n, sizes in self._sizes.items() if max(1 / beta, sizes.lowest) * _HUGE < sizes.largest]
        unknown = [n for n, sizes in self._sizes.items() if not sizes.known and _may_be_a_penalty(self._terms[n])]
        return (found if found and not self._are_whole_multiples() else []) + unknown

    def rounding(self, beta: AnyArray) -> AnyArray:
        """`Traits.rounding`, from numbers that may be traced."""
        if self._are_whole_multiples():
            return 0.0
        around_a_site: AnyArray = 0.0
        for name, sizes in self._sizes.items():
            term, strength = self._terms[name], self._strengths.get(name, self._terms[name].strength)
            around_a_site += sizes.rows_a_site * (
                sizes.lowest if sizes.known else _traced_lowest(term, strength, sizes)
            )
        rounding = around_a_site * float(np.finfo(float_dtype()).epsneg)
        return namespace((beta, rounding)).where(beta * rounding > MOST_SITE_ROUNDING, rounding, 0.0)

    def doubt(self, beta: float) -> str | None:
        """A sentence, if rounding loses the smaller energies. Only the terms that are not traced are judged."""
        lowest = {name: sizes.lowest * sizes.rows_a_site for name, sizes in self._sizes.items() if sizes.known}
        rounding = sum(lowest.values()) * np.finfo(float_dtype()).epsneg
        if beta * rounding <= MOST_SITE_ROUNDING or self._are_whole_multiples():
            return None
        name = max(lowest, key=lowest.__getitem__)
        return (
            f"At the coldest step, {float_dtype()} loses the smaller energies beside the term {name!r}, whose rows "
            f"have an energy of size {self._sizes[name].lowest:.3g} even at their lowest. Take any constant out of it, "
            "and write a constraint as a Term that is 0 where it is met"
            f"{', or switch jax_enable_x64 on' * (float_dtype() == np.float32)}."
        )
