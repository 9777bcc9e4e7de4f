"""Tables of a few equally spaced values, as circuits on the codes' bits. Those vectorise, and look-ups do not."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import Constant
from pajax.models.terms import Form, Piece
from pajax.records.words import planes_for

MOST_LEVEL = 15
_MOST_GATES = 100
_MOST_INPUTS = 21
_ANY = -1  # the value for a code that no spin has

Code = Sequence[Array]  # a word for each plane of bits
Wire = Any  # False, True, or the number of an input or of a later gate


class Circuit(NamedTuple):
    gates: tuple[tuple[Wire, ...], ...]  # an exclusive or of two wires, or a choice by the first of three
    outputs: tuple[Wire, ...]

    def __call__(self, *codes: Code) -> list[Array]:
        """The binary digits of the level, bit by bit."""
        wires = [plane for planes in zip(*(code[::-1] for code in codes), strict=True) for plane in planes]

        def value(wire: Wire) -> Array:
            zero = jnp.zeros_like(wires[0]) if isinstance(wire, bool) else None
            return wires[wire] if zero is None else ~zero if wire else zero

        for gate in self.gates:
            wires.append(wires[gate[0]] ^ wires[gate[1]] if len(gate) == 2 else _chosen(wires, *gate))
        return list(map(value, self.outputs))


def _chosen(wires: list[Array], condition: int, if_clear: Wire, if_set: Wire) -> Array:
    on = wires[condition]
    if isinstance(if_clear, bool):
        return (
            (~on if if_clear else on)
            if isinstance(if_set, bool)
            else ~on | wires[if_set]
            if if_clear
            else on & wires[if_set]
        )
    if isinstance(if_set, bool):
        return on | wires[if_clear] if if_set else ~on & wires[if_clear]
    return wires[if_clear] ^ (on & (wires[if_clear] ^ wires[if_set]))


class _TooLarge(Exception):
    pass


def _merged(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """One table for both, if they agree wherever both matter."""
    return np.maximum(first, second) if ((first == second) | (first == _ANY) | (second == _ANY)).all() else None


@functools.lru_cache(maxsize=64)
def _circuit(levels: Constant) -> Circuit | None:
    """A decision diagram (Bryant 1986). It asks for the highest bit of each spin in turn, and then for the next."""
    table, planes = levels.array, planes_for(len(levels.array))
    if (inputs := planes * table.ndim) > _MOST_INPUTS:
        return None
    table = np.pad(table, (0, 2**planes - len(table)), constant_values=_ANY).reshape((2,) * inputs)
    table = table.transpose(np.arange(inputs).reshape(-1, planes).T.ravel())
    gates: dict[str, tuple[int, tuple]] = {}  # by their text, since False equals the wire 0
    built: dict[bytes, Wire] = {}

    def gate(*wires: Wire) -> int:
        if len(gates) > _MOST_GATES:
            raise _TooLarge
        return gates.setdefault(repr(wires), (inputs + len(gates), wires))[0]

    def build(values: np.ndarray) -> Wire:
        if not ((values == 0).any() and (values == 1).any()):
            return bool((values == 1).any())
        if (key := values.tobytes()) not in built:
            first = inputs - values.ndim
            if (either := _merged(values[0], values[1])) is not None:
                built[key] = build(either)
            elif values.ndim > 1 and (by_difference := _merged(values[0], values[1, ::-1])) is not None:
                built[key] = gate(gate(first, first + 1), *map(build, by_difference))
            else:
                built[key] = gate(first, *map(build, values))
        return built[key]

    try:
        digits = range(max(1, int(table.max()).bit_length()))
        outputs = tuple(build(np.where(table == _ANY, _ANY, table >> digit & 1).astype(np.int8)) for digit in digits)
    except _TooLarge:
        return None
    return Circuit(tuple(wires for _, wires in gates.values()), outputs)


class Levels(NamedTuple):
    """energy = lowest + unit · level, with one unit for all pieces of a term."""

    lowest: float
    unit: float
    table: np.ndarray
    circuit: Circuit


def levels_of(form: Form, piece: Piece) -> Levels | None:
    if form.table is None:
        return None
    values = np.unique(form.table)
    span = values[-1] - values[0] or 1.0
    steps = [(values - values[0]) * top / span for top in range(1, MOST_LEVEL + 1)]
    top = next((top for top, each in enumerate(steps, 1) if abs(each - each.round()).max() < 1e-11), None)
    if top is None or (form.penalty and abs(values[0]) > abs(values[-1])):  # its ordinary energy would be a difference
        return None
    found = values[0] + steps[top - 1].round() * span / top
    if (abs(found - values) > 1e-9 * np.maximum(abs(values), abs(values[0]))).any():  # a huge one has hidden the others
        return None
    table = np.round((piece.entries(form) - values[0]) * top / span).astype(np.int8)
    circuit = _circuit(Constant(table))
    return circuit and Levels(float(values[0]), float(span / top), table, circuit)
