"""The engine for unit vectors. Replicas are plain states, and are swept in batches that fit a CPU's cache."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import tree_sum
from pajax._threefry import random_words
from pajax._xla import map_in_batches, sum_over_rows, take_rows, unfused
from pajax.engines import measurements
from pajax.engines.first_states import random_vectors
from pajax.engines.layout import Layout
from pajax.engines.measurements import Packed
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.clusters import cluster_move
from pajax.engines.xla.plan import plan_of_roles
from pajax.engines.xla.rotations import dot, rotating_update
from pajax.engines.xla.sweeps import sweep_slices
from pajax.geometry.patterns import Sums
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.observables import flattened
from pajax.records.system import System

_NUMBERS_AT_ONCE = (2**17, 2**28)  # on a CPU and elsewhere
_LANES = 16


@dataclasses.dataclass(frozen=True)
class VectorEngine:
    layout: Layout
    components: int
    waves: bool

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Packed:
        return self.restore(model, random_vectors(key, model, count))

    def restore(self, model: Hamiltonian, stored: Array) -> Packed:
        return Packed(stored, measurements.unmeasured(model, self.waves, len(stored)))

    def take(self, replicas: Packed, indices: Array) -> Array:
        return take_rows(replicas.words, indices)

    def measure(self, model: Hamiltonian, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        return 2e-10 * self.components * sum(g.slots.size * (1 + g.width) for g in plan_of_roles(self.layout).groups)

    def _measured(self, model: Hamiltonian, slices: Array) -> dict[str, Array]:
        plan = plan_of_roles(self.layout)

        def over_rows(energy: Callable[..., Array], weights: Array | np.ndarray, sites: np.ndarray) -> Array:
            def of_rows(*slots: Array) -> Array:
                return energy(*(jnp.unstack(take_rows(slices, each), axis=1) for each in slots))

            return (
                sum_over_rows(of_rows, flattened(weights), *plan.slots_of(sites.T)) if len(sites) else 0 * slices[0, 0]
            )

        def project(sums: Sums) -> Array:
            present = (sums.sites >= 0)[..., None, None]
            spins = unfused(lambda: jnp.where(present, take_rows(slices, plan.slots_of(sums.sites)), 0))
            return measurements.weighted(sums.weights, tree_sum(spins, axis=0)).reshape(-1, slices.shape[-1])

        def over_bonds(energy: Callable[..., Array], weights: np.ndarray) -> Array:
            return over_rows(energy, weights[weights != 0], model.edges[weights != 0])

        energies = {
            name: over_rows(
                jax.tree_util.Partial(term.form.energy, term.numbers), term.each_factor(), term.form.sites.array
            )
            for name, term in model.terms.items()
        }
        uniform = tree_sum(unfused(lambda: take_rows(slices, plan.slot_of_site[: model.num_spins])), axis=0)
        projections = list(map(project, measurements.patterns(model, self.waves)))
        found = measurements.measured(model, energies, uniform, projections)
        if len(twists := measurements.twists(model)):
            currents = [over_bonds(lambda a, b: a[0] * b[1] - a[1] * b[0], twist) for twist in twists]
            found |= measurements.twist_terms(model, over_bonds(dot, (twists**2).mean(0)), currents)
        return found

    def advance(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        plan, key_words, count = plan_of_roles(self.layout), list(random_words(key, 4)), model.num_spins
        updates = [rotating_update(model, self.layout, group, beta) for group in plan.groups]

        def work(batch: tuple[Array, Array]) -> Packed:
            copies = self.take(replicas, batch[0])
            by_site = unfused(lambda: copies.reshape(len(copies), -1).T).reshape(count, self.components, -1)
            slices, first = take_rows(by_site, plan.site_of_slot), batch[1][0]
            afterwards = cluster_move(model, self.layout, plan, beta, key_words, first)
            slices = sweep_slices(slices, plan, updates, sweeps, key_words, first, afterwards)
            by_site = unfused(lambda: take_rows(slices, plan.slot_of_site[:count]))
            return Packed(by_site.reshape(-1, len(copies)).T.reshape(copies.shape), self._measured(model, slices))

        on_cpu, elsewhere = (max(_LANES, numbers // (count * self.components)) for numbers in _NUMBERS_AT_ONCE)
        return map_in_batches(work, (parents, jnp.arange(len(parents))), on_cpu, elsewhere, _LANES)


def vector_engine(models: Hamiltonian, system: System) -> VectorEngine:
    return VectorEngine(Layout.of(models), models.structure.space.shape[0], system.structure_factor)
