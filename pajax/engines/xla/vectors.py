"""The engine for unit vectors. Replicas are plain states, and are swept in batches that fit a CPU's cache."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from pajax._arrays import tree_sum
from pajax._threefry import random_words
from pajax._xla import map_in_batches, take_rows, unfused
from pajax.engines import totals
from pajax.engines.first_states import random_vectors
from pajax.engines.layout import Layout
from pajax.engines.protocol import Packed, Sweeps
from pajax.engines.xla.clusters import cluster_move
from pajax.engines.xla.dense_terms import dense_total
from pajax.engines.xla.plan import plan_of_roles
from pajax.engines.xla.rotations import rotating_update
from pajax.engines.xla.sweeps import sweep_slices
from pajax.geometry.patterns import Sums
from pajax.measurements.reading import Reading
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local
from pajax.models.moves.move import Move
from pajax.models.terms import Interaction
from pajax.records.columns import ACCEPTED


def _on_spins_alone(move: Callable[..., Array], *arguments: Array) -> Array:
    """Apply a cluster move to slices, the last argument, whose last component is a count and no part of the spin."""
    *others, with_counts = arguments
    return with_counts.at[:, :-1].set(move(*others, with_counts[:, :-1]))


@dataclasses.dataclass(frozen=True)
class XlaVectors:
    layout: Layout

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Array:
        return random_vectors(key, model, count)

    def restore(self, stored: Array) -> Array:
        return stored

    def take(self, words: Array, indices: Array) -> Array:
        return take_rows(words, indices)

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        return 2e-10 * model.components * sum(g.slots.size * (1 + g.width) for g in plan_of_roles(self.layout).groups)

    def has_a_kernel_for(self, move: Move) -> bool:
        return isinstance(move, Local) and not self.layout.dense

    def _measured(self, reading: Reading, slices: Array) -> dict[str, Array]:
        plan = plan_of_roles(self.layout)

        def project(sums: Sums) -> Array:
            present = (sums.sites >= 0)[..., None, None]
            spins = unfused(lambda: jnp.where(present, take_rows(slices, plan.slots_of(sums.sites)), 0))
            return totals.weighted(sums.weights, tree_sum(spins, axis=0))

        def total(term: Interaction) -> Array:
            if term.form.dense:
                return dense_total(term, by_site)
            return totals.total_of(term, slices, plan.slots_of(term.form.sites.array))

        by_site = unfused(lambda: take_rows(slices, plan.slot_of_site[: self.layout.graph.num_spins]))
        energies = {key: total(term) for key, term in reading.terms.items()}
        return reading.values(energies, tree_sum(by_site, axis=0)[None], list(map(project, reading.sums)))

    def advance(
        self, reading: Reading, key: Array, words: Array, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        model = reading.model
        plan, key_words, count = plan_of_roles(self.layout), list(random_words(key, 4)), model.num_spins
        updates = [rotating_update(model, self.layout, group, beta, sweeps.backwards) for group in plan.groups]

        def work(batch: tuple[Array, Array]) -> Packed:
            copies = self.take(words, batch[0])
            by_site = unfused(lambda: copies.reshape(len(copies), -1).T).reshape(count, model.components, -1)
            slices, first = take_rows(by_site, plan.site_of_slot), batch[1][0]
            move = cluster_move(model, self.layout, plan, beta, key_words, first)
            afterwards = move and functools.partial(_on_spins_alone, move)
            # One more component counts the accepted rotations of each spin.
            with_counts = jnp.pad(slices, ((0, 0), (0, 1), (0, 0)))
            with_counts = sweep_slices(with_counts, plan, updates, sweeps, key_words, first, afterwards).slices
            slices = unfused(lambda: with_counts[:, :-1])
            counts = take_rows(with_counts[:, -1], plan.slot_of_site[:count])
            accepted = tree_sum(counts * model.site_shares[:, None], axis=0)
            measured = self._measured(reading, slices) | {ACCEPTED: accepted}
            by_site = unfused(lambda: take_rows(slices, plan.slot_of_site[:count]))
            return Packed(by_site.reshape(-1, len(copies)).T.reshape(copies.shape), measured)

        return map_in_batches(work, (parents, jnp.arange(len(parents))), *totals.replicas_at_once(words[0].size))
