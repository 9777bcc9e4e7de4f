"""XY and Heisenberg spins."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, add_all, tree_sum
from pajax._checks import whole_number
from pajax._threefry import random_words
from pajax._xla import map_in_batches, take_rows, unfused
from pajax.engines.xla.rotations import dot, rotating_update
from pajax.engines.xla.sweeps import Sweeps, sweep_slices
from pajax.engines.xla.tiles import Packed
from pajax.engines.xla.waves import structure_factors
from pajax.geometry.graph import Graph, graph_of
from pajax.geometry.lattices import Lattice, as_lattice
from pajax.models.observables import Observables, checked_observables
from pajax.models.on_graph import BUILT_IN, IDENTIFYING, STATIC, GraphModel
from pajax.records.system import TWIST

_NUMBERS_AT_ONCE = (2**17, 2**28)  # on a CPU and elsewhere
_LANES = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class VectorModel(GraphModel):
    _observables: dict[str, Any]
    _graph: Graph = dataclasses.field(metadata=STATIC)
    components: int = dataclasses.field(metadata=IDENTIFYING)
    _structure_factor: bool = dataclasses.field(default=False, metadata=STATIC)
    _leaf: AnyArray = 0.0  # `vmap` needs one

    _kind = "vector"
    log_z0 = 0.0

    def __repr__(self) -> str:
        return f"VectorModel({self._graph}, {self.components} components)"

    def energy(self, spins: AnyArray) -> AnyArray:
        """The total energy of states with any leading axes, in float64 unless something is traced."""
        spins = self._by_site(spins, (self.components,))[1]
        return -(spins[..., self.edges[:, 0], :] * spins[..., self.edges[:, 1], :]).sum((-2, -1))

    @property
    def twists(self) -> np.ndarray:
        assert self._graph.lattice is not None
        return self._graph.lattice.twists[: None if self.components == 2 and len(self.edges) else 0]

    def _measured_shapes(self) -> dict[str, tuple[int, ...]]:
        return super()._measured_shapes() | ({TWIST: (2,)} if len(self.twists) else {})

    def _directions(self, normal: Array) -> Array:
        """A normal vector can be exactly zero, once in 10¹⁴ draws."""
        length = jnp.sqrt(tree_sum(normal**2))[..., None]
        return jnp.where(length > 0, normal / length, self.components**-0.5)

    def _initial(self, key: Array, count: int) -> Packed:
        normal = jax.random.normal(key, (count, *self._graph.state_shape, self.components))
        return self._restore(self._directions(normal))

    def _probe_states(self) -> Array:
        normal = np.random.RandomState(0).randn(3, *self._graph.state_shape, self.components)
        return self._directions(jnp.asarray(normal))

    def _restore(self, stored: Array) -> Packed:
        return self._unmeasured(stored, len(stored))

    def _take(self, replicas: Packed, indices: Array) -> Array:
        return take_rows(replicas.words, indices)

    def _measured(self, slices: Array) -> dict[str, Array]:
        plan, lattice = self._graph.plan, self._graph.lattice

        def over_bonds(term: Callable[..., Array], weights: np.ndarray) -> Array:
            if not weights.any():
                return jnp.zeros(slices.shape[-1], slices.dtype)
            ends, used = plan.bond_slots[:, weights != 0], weights[weights != 0, None].astype(slices.dtype)
            terms = unfused(lambda: used * term(*(jnp.unstack(take_rows(slices, end), axis=1) for end in ends)))
            return tree_sum(terms, axis=0)

        def summed(sites: np.ndarray) -> Array:
            return tree_sum(unfused(lambda: take_rows(slices, plan.slot_of_site[sites])), axis=0)

        measured = {"energy": -over_bonds(dot, np.ones(len(self.edges)))}
        measured |= self._of_order(summed(np.arange(self.num_spins)))
        if len(twists := self.twists):
            currents = [over_bonds(lambda a, b: a[0] * b[1] - a[1] * b[0], twist) ** 2 for twist in twists]
            measured[TWIST] = jnp.stack([over_bonds(dot, (twists**2).mean(0)), add_all(currents) / len(twists)], axis=1)
        if self._structure_factor and lattice:
            measured["structure_factor"] = structure_factors(lattice.waves, summed)
        return measured

    def _propagate(self, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        plan, key_words = self._graph.plan, list(random_words(key, 4))
        updates = [rotating_update(group, self.components, beta) for group in plan.groups]

        def work(batch: tuple[Array, Array]) -> Packed:
            copies = self._take(replicas, batch[0])
            by_site = unfused(lambda: copies.reshape(len(copies), -1).T).reshape(self.num_spins, self.components, -1)
            slices = sweep_slices(take_rows(by_site, plan.site_of_slot), plan, updates, sweeps, key_words, batch[1][0])
            by_site = unfused(lambda: take_rows(slices, plan.slot_of_site[: self.num_spins]))
            return Packed(by_site.reshape(-1, len(copies)).T.reshape(copies.shape), self._measured(slices))

        on_cpu, elsewhere = (max(_LANES, numbers // (self.num_spins * self.components)) for numbers in _NUMBERS_AT_ONCE)
        return map_in_batches(work, (parents, jnp.arange(len(parents))), on_cpu, elsewhere, _LANES)

    def _seconds_per_sweep(self) -> float:
        return 1e-9 * self.num_spins * self.components


def vector_model(
    shape: Sequence[int] | Lattice, components: int, *, observables: Observables | None = None
) -> VectorModel:
    """Unit vectors with H = -Σ s·s'. Z is 1 at β = 0, and the magnetization is |Σ s| / N.

    A sweep gives each spin a Metropolis rotation, and then reflects it about its local field (over-relaxation).

    Args:
        shape, observables: as for `ferromagnet`. A state's last axis holds the components.
        components: 2 for XY spins, which also give `Estimates.helicity_modulus`, or 3 for Heisenberg spins.

    Example:
        >>> float(pajax.vector_model((3,), 2).energy([[1, 0], [1, 0], [0, 1]]))
        -1.0
    """
    own, graph = checked_observables(observables, (*BUILT_IN, TWIST)), graph_of(as_lattice(shape))
    return VectorModel(own, graph, whole_number("components", components, 2, 3))
