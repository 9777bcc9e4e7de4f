"""Measurements of discrete spins as the tallies of cpp/tallies.h: Σ weight · σ, where σ = ±1 is a circuit's wire."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from pajax._arrays import AnyArray, is_traced, tree_sum
from pajax.engines.circuits import Circuit, levels_of
from pajax.engines.native.rows import Tables
from pajax.geometry.patterns import Sums
from pajax.models.products import products
from pajax.models.terms import Interaction, pieces
from pajax.records.words import planes_for

_FIRST_INPUT = 2  # after the wires 0 and 1
Gates = Sequence[Sequence[int]]


def wired(circuit: Circuit, spins: int, planes: int) -> tuple[Gates, list[int]]:
    """A circuit's gates and outputs, with the wires numbered as cpp/circuit.h does."""

    def wire(old: int) -> int:
        if isinstance(old, bool):
            return int(old)
        return _FIRST_INPUT + (old % spins * planes + planes - 1 - old // spins if old < spins * planes else old)

    gates = [[wire(gate[0]), wire(gate[1]), wire(gate[-1])] for gate in circuit.gates]
    return gates, list(map(wire, circuit.outputs))


def _tally(
    sites: np.ndarray, weights: AnyArray, gates: Gates, shares: Sequence[tuple[int, int, float]]
) -> list[Tables]:
    """One tally. Each of its shares is a wire, the result that it adds to, and its coefficient."""
    wires, results, coefficients = zip(*shares, strict=True)
    sums = {"shares": np.column_stack([wires, results]), "coefficients": np.array(coefficients, float)}
    return [{"rows": sites, "weights": weights * 1.0, "gates": np.array(gates, int).reshape(-1, 3), **sums}]


def of_products(sites: np.ndarray, weights: AnyArray, result: int, coefficient: float) -> list[Tables]:
    """The tally of products of spins with two states."""
    order, gates = sites.shape[1], []
    product = _FIRST_INPUT if order else 0
    for spin in range(_FIRST_INPUT + 1, _FIRST_INPUT + order):
        gates.append((product, spin, spin))
        product = _FIRST_INPUT + order + len(gates) - 1
    return _tally(sites, weights, gates, [(product, result, coefficient)])


def is_measurable(term: Interaction) -> bool:
    """Whether tallies can measure a term. Levels are counted about a constant, in which a huge factor would swallow the
    rest.
    """
    if not len(term) or products(term.form) is not None:
        return True
    return term.uniform and all(levels_of(term.form, piece) for piece in pieces(term.form))


def of_term(term: Interaction, result: int) -> tuple[list[Tables], Callable[[Array], Array]]:
    """A term's tallies, and how its energy follows from their result. Levels are counted first, so a huge unit rounds
    nothing.
    """
    found: list[Tables] = []
    if (parts := products(term.form)) is not None or not len(term):
        for part in parts or ():
            found += of_products(part.sites, term.each_factor(part.rows), result, part.coefficient)
        return found, lambda energy: energy
    for piece in pieces(term.form):
        levels = levels_of(term.form, piece)
        assert levels is not None
        gates, digits = wired(levels.circuit, piece.sites.shape[1], planes_for(len(levels.table)))
        shares = [(wire, result, -(2**place) / 2) for place, wire in enumerate(digits)]
        constant = (0, result, -sum(coefficient for *_, coefficient in shares))
        found += _tally(piece.sites, term.each_factor(piece.rows), gates, [*shares, constant])
    unit, lowest, factors = levels.unit, levels.lowest, term.each_factor()  # type: ignore[union-attr]
    rows = tree_sum(factors) if is_traced(factors) else float(factors.sum())
    return found, lambda count: unit * count + lowest * rows


@functools.cache
def _decoder(states: int) -> tuple[Gates, list[int]]:
    """Gates with a wire for each code but 0, which is set where a spin has that code."""
    planes, gates, wires = planes_for(states), list[tuple[int, int, int]](), [1]
    if states == 2:
        return gates, [_FIRST_INPUT]
    for plane in range(planes):
        codes = range(min(2 << plane, states))
        gates += [(_FIRST_INPUT + plane, *(wires[c % 2**plane], 0)[:: -1 if c >> plane else 1]) for c in codes]  # type: ignore[misc]
        wires = [_FIRST_INPUT + planes + len(gates) - len(codes) + code for code in codes]
    return gates, wires[1:]


def of_codes(sums: Sums, states: int, first_result: int) -> list[Tables]:
    """For each sum, and in it for each code but 0: Σ weight · (-1 where a spin has that code, and else 1)."""
    found, (gates, wires) = [], _decoder(states)
    for number, (sites, weights) in enumerate(sums.one_by_one()):
        first = first_result + number * len(wires)
        found += _tally(sites[:, None], weights, gates, [(wire, first + i, 1) for i, wire in enumerate(wires)])
    return found
