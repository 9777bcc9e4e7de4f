"""The engine for unit vectors. Replicas are plain states, and are swept in batches that fit a CPU's cache."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import add_all, float_dtype, tree_sum
from pajax._threefry import random_words
from pajax._xla import map_in_batches, sum_over_rows, take_rows, unfused
from pajax.engines.protocol import Sweeps
from pajax.engines.xla import measurements
from pajax.engines.xla.plan import Layout, plan_of_roles
from pajax.engines.xla.rotations import dot, rotating_update
from pajax.engines.xla.sweeps import sweep_slices
from pajax.engines.xla.tiles import Packed
from pajax.geometry.patterns import Sums
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.observables import flattened
from pajax.records.system import TWIST, System

_NUMBERS_AT_ONCE = (2**17, 2**28)  # on a CPU and elsewhere
_LANES = 16


def _twists(model: Hamiltonian) -> np.ndarray:
    lattice = model.graph.lattice
    return lattice.twists if lattice and model.structure.twisted and len(model.edges) else np.zeros((0, 0))


@dataclasses.dataclass(frozen=True)
class VectorEngine:
    layout: Layout
    components: int
    waves: bool

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Packed:
        normal = jax.random.normal(key, (count, *model.graph.state_shape, self.components))
        # A normal vector can be exactly zero, once in 10¹⁴ draws.
        length = jnp.sqrt(tree_sum(normal**2))[..., None]
        return self.restore(model, jnp.where(length > 0, normal / length, self.components**-0.5))

    def restore(self, model: Hamiltonian, stored: Array) -> Packed:
        twists = {TWIST: jnp.zeros((len(stored), 2), float_dtype())} if len(_twists(model)) else {}
        return Packed(stored, measurements.unmeasured(model, self.waves, len(stored)) | twists)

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
        found = measurements.measured(model, energies, uniform, project, self.waves)
        if len(twists := _twists(model)):
            currents = [over_bonds(lambda a, b: a[0] * b[1] - a[1] * b[0], twist) ** 2 for twist in twists]
            stiffness, coupling = over_bonds(dot, (twists**2).mean(0)), model.terms["bonds"].strength
            found[TWIST] = jnp.stack([coupling * stiffness, coupling**2 * add_all(currents) / len(twists)], axis=1)
        return found

    def advance(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        plan, key_words, count = plan_of_roles(self.layout), list(random_words(key, 4)), model.num_spins
        updates = [rotating_update(model, self.layout, group, beta) for group in plan.groups]

        def work(batch: tuple[Array, Array]) -> Packed:
            copies = self.take(replicas, batch[0])
            by_site = unfused(lambda: copies.reshape(len(copies), -1).T).reshape(count, self.components, -1)
            slices = sweep_slices(take_rows(by_site, plan.site_of_slot), plan, updates, sweeps, key_words, batch[1][0])
            by_site = unfused(lambda: take_rows(slices, plan.slot_of_site[:count]))
            return Packed(by_site.reshape(-1, len(copies)).T.reshape(copies.shape), self._measured(model, slices))

        on_cpu, elsewhere = (max(_LANES, numbers // (count * self.components)) for numbers in _NUMBERS_AT_ONCE)
        return map_in_batches(work, (parents, jnp.arange(len(parents))), on_cpu, elsewhere, _LANES)


def vector_engine(models: Hamiltonian, system: System) -> VectorEngine:
    return VectorEngine(Layout.of(models), models.structure.space.shape[0], system.structure_factor)
