"""The Blume-Capel model. A spin's two planes say whether it is down, and whether it is 0."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, float_dtype
from pajax._checks import finite_array
from pajax._xla import take_rows
from pajax.engines.xla.acceptance import binary_count, by_digits, choose
from pajax.engines.xla.block import BlockUpdate
from pajax.engines.xla.many_states import Code, proposing_update
from pajax.engines.xla.packing import count_set_bits, fill_word
from pajax.engines.xla.plan import Group
from pajax.geometry.graph import Graph, graph_of
from pajax.geometry.lattices import Lattice, as_lattice
from pajax.models.discrete import DiscreteModel
from pajax.models.observables import Observables, checked_observables
from pajax.models.on_graph import BUILT_IN, STATIC


def _accepted(
    downhill: Array, old: Code, new: Code, others: list[tuple[Code, Array]], with_cost: Callable[[int], Array]
) -> Array:
    """The count is that of the neighbours, plus their field along the spin. For a 0 it is that of the way back."""
    down, levels = old[0] | (old[1] & new[0]), 2 * len(others) + 1
    terms = [term for (other, zero), exists in others for term in (~(other | zero) & exists, ~(other & exists))]
    digits = binary_count([term ^ down for term in terms])
    turn = by_digits(digits, [None] * (len(others) + 1) + [with_cost(levels + step) for step in range(len(others))])
    uphill_accepted = by_digits(digits, [with_cost(count) for count in range(levels)])
    return choose(old[1] | new[1], turn, uphill_accepted | (old[1] ^ by_digits(digits, list(downhill))))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BlumeCapel(DiscreteModel):
    crystal_field: AnyArray
    _observables: dict[str, Any]
    _graph: Graph = dataclasses.field(metadata=STATIC)
    _structure_factor: bool = dataclasses.field(default=False, metadata=STATIC)

    _kind = "blume_capel"
    _states = 3

    def __repr__(self) -> str:
        return f"BlumeCapel({self._graph}, crystal field {self.crystal_field})"

    @property
    def sample_axes(self) -> tuple[int, ...]:
        return np.shape(self.crystal_field)

    def _valid(self) -> Array:
        return jnp.isfinite(self.crystal_field)

    def _strengths(self) -> tuple[AnyArray, AnyArray]:
        return 1.0 * np.not_equal(*self.edges.T), -self._on_site * np.ones(self.num_spins)

    @property
    def _on_site(self) -> AnyArray:
        """A bond from a site to itself is -s², and so lowers D. Every site has equally many."""
        return self.crystal_field - np.equal(*self.edges.T).sum() / self.num_spins

    def _single(self, spins: AnyArray) -> AnyArray:
        return spins * spins

    def _updates(self, beta: Array, replicas: int) -> list[BlockUpdate]:
        def update(group: Group) -> BlockUpdate:
            degree = group.bonds.shape[1]
            field = jnp.arange(-degree, degree + 1, dtype=beta.dtype)
            vanishing, turning = field - self._on_site, 2 * field[degree + 1 :]
            rule = functools.partial(_accepted, fill_word(vanishing < 0))
            return proposing_update(group, 3, beta * jnp.concatenate([jnp.abs(vanishing), turning]), rule)

        return list(map(update, self._graph.plan.groups))

    def _energies(self, slices: Array) -> Array:
        def vacant() -> Array:
            first, second = self._bond_ends(slices)
            return first[1] | second[1]

        def opposed() -> Array:
            first, second = self._bond_ends(slices)
            return (first[0] ^ second[0]) & ~vacant()

        zeros = count_set_bits(lambda: take_rows(slices, self._graph.plan.slot_of_site)[:, 1])
        bonds = 2 * count_set_bits(opposed) + count_set_bits(vacant) - len(self.edges)
        return (bonds + self.crystal_field * (self.num_spins - zeros)).astype(float_dtype())

    def _energy_bins(self) -> int:
        return max(128, super()._energy_bins())


def blume_capel(
    shape: Sequence[int] | Lattice, crystal_field: Any, *, observables: Observables | None = None
) -> BlumeCapel:
    """The Blume-Capel model, H = -Σ s s' + D Σ s², with spins 0 and ±1 and Metropolis sweeps.

    Args:
        shape, observables: as for `ferromagnet`.
        crystal_field: D.

    Example:
        >>> float(pajax.blume_capel((3,), 0.5).energy([1, 1, 0]))
        0.0
    """
    strength = finite_array("crystal_field", crystal_field)
    if strength.shape:
        raise ValueError(f"crystal_field must be one number, got shape {strength.shape}")
    return BlumeCapel(strength * 1.0, checked_observables(observables, BUILT_IN), graph_of(as_lattice(shape)))
