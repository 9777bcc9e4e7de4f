"""The Potts model."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, add_all, float_dtype
from pajax._checks import whole_number
from pajax.engines.xla.acceptance import binary_count, by_digits
from pajax.engines.xla.block import BlockUpdate
from pajax.engines.xla.many_states import Code, differ, proposing_update
from pajax.engines.xla.packing import count_set_bits
from pajax.geometry.graph import Graph, graph_of
from pajax.geometry.lattices import Lattice, as_lattice
from pajax.models.discrete import DiscreteModel
from pajax.models.observables import Observables, checked_observables
from pajax.models.on_graph import BUILT_IN, IDENTIFYING, STATIC

MOST_STATES = 128  # so that a state is int8


def _accepted(old: Code, new: Code, others: list[tuple[Code, Array]], with_cost: Callable[[int], Array]) -> Array:
    """The neighbours that are like the old state, and those unlike the new one, number their count plus ΔE."""
    terms = [term for other, exists in others for term in (~differ(old, other) & exists, differ(new, other) | ~exists)]
    return by_digits(binary_count(terms), [*[None] * (len(others) + 1), *map(with_cost, range(len(others)))])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Potts(DiscreteModel):
    _observables: dict[str, Any]
    _graph: Graph = dataclasses.field(metadata=STATIC)
    states: int = dataclasses.field(metadata=IDENTIFYING)
    _structure_factor: bool = dataclasses.field(default=False, metadata=STATIC)
    _leaf: AnyArray = 0.0  # `vmap` needs one

    _kind = "potts"

    def __repr__(self) -> str:
        return f"Potts({self._graph}, {self.states} states)"

    @property
    def _states(self) -> int:  # type: ignore[override]
        return self.states

    def _strengths(self) -> tuple[AnyArray, None]:
        return np.ones(len(self.edges)), None

    def _pair(self, first: AnyArray, second: AnyArray) -> AnyArray:
        return first == second

    def _order_parameter(self, counts: list[Array]) -> list[Array]:
        mean = add_all(counts) / self.states
        return [(count - mean) * math.sqrt(self.states / (self.states - 1)) for count in counts]

    def _updates(self, beta: Array, replicas: int) -> list[BlockUpdate]:
        costs = [jnp.arange(1, group.bonds.shape[1] + 1) * beta for group in self._graph.plan.groups]
        return [
            proposing_update(g, self.states, c, _accepted) for g, c in zip(self._graph.plan.groups, costs, strict=True)
        ]

    def _energies(self, slices: Array) -> Array:
        broken = count_set_bits(lambda: differ(*self._bond_ends(slices)))
        return (broken - len(self.edges)).astype(float_dtype())


def potts(shape: Sequence[int] | Lattice, states: int, *, observables: Observables | None = None) -> Potts:
    """The Potts model, H = -Σ δ(s, s'), with spins from 0 to q - 1 and Metropolis sweeps.

    With shares n of the states, the magnetization m is given by m² = (q Σ n² - 1) / (q - 1).

    Args:
        shape, observables: as for `ferromagnet`.
        states: q, from 2 to 128.

    Example:
        >>> float(pajax.potts((2, 3), 10).energy([[7, 7, 7], [7, 7, 0]]))
        -8.0
    """
    own, graph = checked_observables(observables, BUILT_IN), graph_of(as_lattice(shape))
    return Potts(own, graph, whole_number("states", states, 2, MOST_STATES))
