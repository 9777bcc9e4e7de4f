"""What the models with a few states a spin share: their packed form, their sweep and their measurements."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, tree_sum
from pajax._threefry import random_words
from pajax._xla import take_rows
from pajax.engines.xla.block import BlockUpdate
from pajax.engines.xla.many_states import has_code
from pajax.engines.xla.packing import WORD, bit_positions, count_in_words, into_tiles, take_words
from pajax.engines.xla.sweeps import Sweeps, into_slots, out_of_slots, sweep_slices
from pajax.engines.xla.tiles import Packed, TileWork, planes_for, propagate_tiles, random_population, tiling
from pajax.engines.xla.waves import count_in_planes, structure_factors
from pajax.models.on_graph import GraphModel
from pajax.records.system import DECODERS


class DiscreteModel(GraphModel):
    """H = -Σ J pair(s, s') - Σ h single(s). A model writes the first group of members."""

    _states: int

    def _strengths(self) -> tuple[AnyArray, AnyArray | None]:
        """J `(E,)` and h `(N,)`."""
        raise NotImplementedError

    def _pair(self, first: AnyArray, second: AnyArray) -> AnyArray:
        return first * second

    def _single(self, spins: AnyArray) -> AnyArray:
        return spins

    def _order_parameter(self, counts: list[Array]) -> list[Array]:
        """Its components, from the number of spins with each code."""
        return [counts[0] - counts[1]]

    def _updates(self, beta: Array, replicas: int) -> Sequence[BlockUpdate]:
        """One for each group of the graph's plan."""
        raise NotImplementedError

    def _energies(self, slices: Array) -> Array:
        raise NotImplementedError

    # The same for all.

    @property
    def log_z0(self) -> float:  # type: ignore[override]
        return self.num_spins * math.log(self._states)

    @property
    def _values(self) -> np.ndarray:
        return DECODERS[self._kind](np.arange(self._states))

    def energy(self, spins: AnyArray) -> AnyArray:
        """The total energy of states with any leading axes, in float64 unless something is traced."""
        xp, spins = self._by_site(spins, ())
        couplings, fields = self._strengths()

        def weighted_sum(values: AnyArray, strengths: AnyArray) -> AnyArray:
            return (values * xp.broadcast_to(strengths, values.shape)).sum(-1)

        bonds = weighted_sum(self._pair(spins[..., self.edges[:, 0]], spins[..., self.edges[:, 1]]), couplings)
        return -bonds - (0 if fields is None else weighted_sum(self._single(spins), fields))

    def _initial(self, key: Array, count: int) -> Packed:
        return self._unmeasured(random_population(key, count, self.num_spins, self._states), count)

    def _restore(self, stored: Array) -> Packed:
        return self._unmeasured(into_tiles(stored, *tiling(*stored.shape)), len(stored))

    def _take(self, replicas: Packed, indices: Array) -> Array:
        return take_words(replicas.words, indices).T

    def _probe_states(self) -> Array:
        values = np.sort(self._values).astype(float)
        return jnp.asarray(np.random.RandomState(0).choice(values, (3, *self._graph.state_shape)))

    def _propagate(self, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        work = self._tile_work(list(random_words(key, 4)), beta, len(parents))
        return propagate_tiles(replicas.words, parents, sweeps, work)

    def _slices(self, tile: Array) -> Array:
        return into_slots(tile, self._graph.plan, planes_for(self._states))

    def _bond_ends(self, slices: Array) -> list[Sequence[Array]]:
        """The planes of each bond's two sites. One more bond joins the ghost to itself, so there is always one."""
        plan = self._graph.plan
        ends = np.pad(plan.bond_slots, ((0, 0), (0, 1)), constant_values=plan.slots - 1)
        return [jnp.unstack(take_rows(slices, end), axis=1) for end in ends]

    def _tile_work(self, key: Sequence[Array], beta: Array, replicas: int) -> TileWork:
        plan, updates = self._graph.plan, self._updates(beta, replicas)

        def work(tile: Array, first_lane: Array, sweeps: Sweeps) -> Packed:
            afterwards = self._after_each_sweep(key, beta, first_lane)
            slices = sweep_slices(self._slices(tile), plan, updates, sweeps, key, first_lane, afterwards)
            return self._measured(out_of_slots(slices, plan), self._energies(slices), slices)

        return work

    def _after_each_sweep(self, key: Sequence[Array], beta: Array, first_lane: Array) -> Any:
        return None

    def _order_from(self, counts: Array, spins: int, axis: int) -> Array:
        """Along this axis, from the counts of all codes but 0, which padding has too."""
        others = list(jnp.unstack(counts, axis=axis))
        return jnp.stack(self._order_parameter([spins - tree_sum(counts, axis), *others]), axis)

    def _with_each_code(self, planes: Array) -> Array:
        """Along axis 1, which holds the planes."""
        if self._states == 2:
            return planes
        return has_code(jnp.split(planes, planes.shape[1], axis=1), 1 + bit_positions(self._states - 1, 1, planes.ndim))

    def _measured(self, tile: Array, energy: Array, slices: Array | None) -> Packed:
        planes, lanes = planes_for(self._states), tile.shape[-1]
        counts = count_in_words(self._with_each_code(tile.reshape(planes, -1, WORD, lanes).swapaxes(0, 1)))
        order = self._order_from(counts.astype(energy.dtype), self.num_spins, 0).swapaxes(1, 2)
        measured = {"energy": energy, **self._of_order(order.reshape(len(order), -1))}
        if self._structure_factor and self._graph.lattice and slices is not None:
            marked = self._with_each_code(slices.reshape(len(slices), planes, lanes))

            def in_planes(sites: np.ndarray) -> Array:
                return self._order_from(count_in_planes(marked, self._graph.plan.slot_of_site[sites]), len(sites), 1)

            factors = structure_factors(self._graph.lattice.waves, in_planes)
            measured["structure_factor"] = factors.swapaxes(0, 1).reshape(len(energy), -1)
        return Packed(tile, measured)

    def _seconds_per_sweep(self) -> float:
        return 5e-11 * (self.num_spins + len(self.edges)) * (1 + planes_for(self._states))

    def _energy_bins(self) -> int:
        """Enough for a bin a level up to 32x32, where the levels of ±1 couplings are 2 or 4 apart."""
        return min(len(self.edges) + 1, 8 * math.isqrt(len(self.edges)) + 8, 384)
