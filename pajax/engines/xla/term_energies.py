"""The energy of each term of a tile, without its strength, by the cheapest way that the term allows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import add_all, is_traced, tree_sum
from pajax._xla import sum_over_rows, take_rows
from pajax.engines.circuits import Levels, levels_of
from pajax.engines.xla.dense_bonds import coupling_matrix, dense_energy
from pajax.engines.xla.dense_terms import dense_total
from pajax.engines.xla.lookup import looking_up
from pajax.engines.xla.packing import by_replica, codes_of, count_broken_bonds, count_set_bits, fill_word
from pajax.engines.xla.plan import Plan
from pajax.engines.xla.real_bonds import real_energy
from pajax.geometry.graph import Graph
from pajax.models.energies import Monomial
from pajax.models.observables import flattened
from pajax.models.products import Products, products
from pajax.models.terms import Interaction, Piece, pieces
from pajax.records.words import WORD

# A function that gives a term's energy, from slices `(slots, planes, lanes)` and each code's count `(q, replicas)`.
Measure = Callable[[Array, Array], Array]


class Factors(NamedTuple):
    """What is known of a term's factors before the program is compiled."""

    uniform: bool
    equal: bool  # all but 0 have one size
    diluted: bool

    @classmethod
    def of(cls, term: Interaction) -> "Factors":
        if term.form.dense:
            return cls(False, False, False)
        if term.factors is None or term.form.signs or is_traced(term.factors):
            return cls(term.uniform, term.factors is None or term.form.signs, False)
        sizes = abs(term.factors)
        equal = bool(((sizes == sizes.max(-1, keepdims=True, initial=0)) | (sizes == 0)).all())
        return cls(term.uniform, equal, equal and not sizes.all())


def _of_products(term: Interaction, part: Products, known: Factors, plan: Plan, dense: bool) -> Measure:
    couplings, ends, ghost = (
        flattened(-part.coefficient * term.each_factor(part.rows)),
        plan.slots_of(part.sites.T),
        plan.slots - 1,
    )
    if not part.order:
        return lambda slices, counts: -tree_sum(couplings)
    if dense and part.order == 2:
        matrix = coupling_matrix(part.sites, couplings, ghost)
        return lambda slices, counts: dense_energy(slices[:, 0], matrix)
    if not known.equal:
        return lambda slices, counts: real_energy(slices[:, 0], ends, couplings)
    present = jnp.where(couplings[None] == 0, ghost, ends) if known.diluted else ends
    size, signs = jnp.abs(couplings).max(), fill_word(couplings < 0)
    bonds = jnp.count_nonzero(couplings) if known.diluted else len(couplings)
    return lambda slices, counts: (
        size * (2 * count_broken_bonds(slices[:, 0], present, signs, ghost) - bonds).astype(size.dtype)
    )


def _by_levels(factor: Array, levels: Levels, ends: np.ndarray) -> Measure:
    def measure(slices: Array, counts: Array) -> Array:
        def count(place: int) -> Array:
            return count_set_bits(
                lambda: levels.circuit(*(jnp.unstack(take_rows(slices, end), axis=1) for end in ends))[place]
            )

        total = add_all([count(place) << place for place in range(len(levels.circuit.outputs))])
        return factor * (levels.unit * total.astype(factor.dtype) + levels.lowest * ends.shape[1])

    return measure


def _of_piece(term: Interaction, piece: Piece, known: Factors, plan: Plan) -> Measure:
    factors, ends = flattened(term.each_factor(piece.rows)), plan.slots_of(piece.sites.T)
    if known.uniform and (levels := levels_of(term.form, piece)):
        return _by_levels(factors[0], levels, ends)
    lowest, unit, energy = looking_up(term, piece)
    tables = [ends[0], ends[1:].T] if isinstance(term.form.energy, Monomial) else list(ends)

    def measure(slices: Array, counts: Array) -> Array:
        codes = codes_of(slices)
        return by_replica(
            sum_over_rows(
                lambda rows, *slots: lowest + unit * energy(rows[:, None], *(take_rows(codes, s.T) for s in slots)),
                factors,
                piece.rows.astype(np.int32),
                *tables,
            )
        )

    return measure


def measuring(term: Interaction, known: Factors, graph: Graph, plan: Plan, dense: bool) -> Measure:
    if term.form.dense:
        slots = plan.slot_of_site[: graph.num_spins]
        return lambda slices, counts: by_replica(dense_total(term, codes_of(take_rows(slices, slots))))
    table = term.form.table
    if table is not None and known.uniform and term.form.sites == graph.each_site:
        by_code = flattened(term.each_factor(np.zeros(1, int)) * table)
        return lambda slices, counts: tree_sum(counts * by_code[:, None], axis=0)
    if not len(term):
        parts = []
    elif (found := products(term.form)) is not None:
        parts = [_of_products(term, part, known, plan, dense) for part in found]
    else:
        parts = [_of_piece(term, piece, known, plan) for piece in pieces(term.form)]
    return lambda slices, counts: sum((part(slices, counts) for part in parts), jnp.zeros(slices.shape[-1] * WORD))
