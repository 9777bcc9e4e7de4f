"""The engine for spins with a few states: they stay packed, and a tile is copied, swept and measured in one go."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import float_dtype
from pajax._threefry import random_words
from pajax._xla import map_in_batches, take_rows, unfused
from pajax.engines import measurements
from pajax.engines.layout import Layout
from pajax.engines.measurements import Packed
from pajax.engines.protocol import Sweeps
from pajax.engines.xla import packing
from pajax.engines.xla.ceiling import CeilingKernel
from pajax.engines.xla.lookup import LookupKernel
from pajax.engines.xla.many_states import level_kernel
from pajax.engines.xla.plan import Plan
from pajax.engines.xla.sweeps import Sweeper, into_slots, out_of_slots
from pajax.engines.xla.term_energies import Factors, measuring
from pajax.engines.xla.tiles import propagate_tiles, random_population, tiling
from pajax.engines.xla.two_states import DenseKernel, two_state_kernel
from pajax.geometry.patterns import Sums, wave_sums
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.products import products_of
from pajax.records.system import System
from pajax.records.words import WORD, planes_for

_WORDS_AT_ONCE = 2**17  # of pairs, on a CPU


class Kernel(Protocol):
    @property
    def planes(self) -> int | None:
        """Its slices are `(slots, planes, lanes)`, or with None `(slots, lanes)`."""

    @property
    def plan(self) -> Plan: ...

    @property
    def seconds(self) -> float:
        """Roughly, for one sweep of one replica on a CPU."""

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper: ...


def _with_each_code(planes: Array, states: int) -> Array:
    """Along axis 1, which holds the planes: the spins with each code but 0, which padding has too."""
    if states == 2:
        return planes
    code = 1 + packing.bit_positions(states - 1, 1, planes.ndim)
    each = jnp.split(planes, planes.shape[1], axis=1)
    return ~functools.reduce(
        operator.or_, [plane ^ packing.fill_word((code >> p) & 1 == 1) for p, plane in enumerate(each)]
    )


def _counted(marked: Array, slots: np.ndarray, sums: Sums) -> Array:
    """The sums, `(sums, 1 + kinds, replicas)`, of the sites with no bit in `(slots, kinds, lanes)`, and with each."""
    gathered = unfused(lambda: take_rows(marked.reshape(len(marked), -1), slots.ravel()))
    counts = packing.count_by_bit(gathered.reshape(len(slots), -1)).reshape(WORD, slots.shape[1], *marked.shape[1:])
    counts = unfused(lambda: jnp.moveaxis(counts, 0, 2).astype(jnp.int32).astype(float_dtype()))
    found = measurements.weighted(sums.weights, counts).swapaxes(2, 3).reshape(len(sums.weights), marked.shape[1], -1)
    return measurements.with_the_rest(found, sums.weights @ (sums.sites >= 0).sum(0))


@dataclasses.dataclass(frozen=True)
class DiscreteEngine:
    kernel: Kernel
    states: int
    factors: tuple[Factors, ...]  # of each term
    waves: bool

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Packed:
        words = random_population(key, count, model.num_spins, self.states)
        return Packed(words, measurements.unmeasured(model, self.waves, count))

    def restore(self, model: Hamiltonian, stored: Array) -> Packed:
        words = packing.into_tiles(stored, *tiling(*stored.shape))
        return Packed(words, measurements.unmeasured(model, self.waves, len(stored)))

    def take(self, replicas: Packed, indices: Array) -> Array:
        return packing.take_words(replicas.words, indices).T

    def measure(self, model: Hamiltonian, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        return self.kernel.seconds

    def _census(self, tile: Array, num_spins: int) -> Array:
        """`(1, q, replicas)`: how many spins have each code."""
        planes = tile.reshape(planes_for(self.states), -1, *tile.shape[1:]).swapaxes(0, 1)
        counts = packing.count_in_words(_with_each_code(planes, self.states)).astype(float_dtype())
        return measurements.with_the_rest(counts.swapaxes(1, 2).reshape(1, len(counts), -1), np.array([num_spins]))

    def advance(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        plan, sweep = self.kernel.plan, self.kernel.sweeper(model, list(random_words(key, 4)), beta)
        measures = {
            name: measuring(model.terms[name], known, model.graph, plan, isinstance(self.kernel, DenseKernel))
            for name, known in zip(model.forms, self.factors, strict=True)
        }

        def measured(tile: Array, slices: Array) -> dict[str, Array]:
            def project(sums: Sums) -> Array:
                marked = _with_each_code(planes, self.states)
                return measurements.order_parameter(model, _counted(marked, plan.slots_of(sums.sites), sums))

            planes, census = slices.reshape(len(slices), -1, slices.shape[-1]), self._census(tile, model.num_spins)
            energies = {name: measure(planes, census[0]) for name, measure in measures.items()}
            projections = list(map(project, measurements.patterns(model, self.waves)))
            return measurements.measured(model, energies, measurements.order_parameter(model, census), projections)

        def work(tile: Array, first_lane: Array, sweeps: Sweeps) -> Packed:
            before = into_slots(tile, plan, self.kernel.planes)
            slices = sweep(before, first_lane, sweeps, lambda: measured(tile, before)["energy"])
            swept = out_of_slots(slices, plan)
            return Packed(swept, measured(swept, slices))

        return propagate_tiles(replicas.words, parents, sweeps, work)

    def distances(self, replicas: Packed, first: Array, second: Array) -> Array:
        def of_batch(pair: tuple[Array, Array]) -> Array:
            ours, theirs = (unfused(functools.partial(packing.take_words, replicas.words), each) for each in pair)
            return packing.count_in_words(ours ^ theirs)

        return map_in_batches(of_batch, (first, second), _WORDS_AT_ONCE // replicas.words.shape[1], len(first))

    def links_and_waves(self, model: Hamiltonian, replicas: Packed, first: Array, second: Array) -> Array:
        def differing(pair: Array) -> Array:
            return packing.take_tile(replicas.words, pair[0]) ^ packing.take_tile(replicas.words, pair[1])

        def project(sums: Sums) -> Array:
            with_ghost = jnp.pad(slices, ((0, 1), (0, 0)))[:, None]
            agree, differ = jnp.unstack(_counted(with_ghost, sums.sites % len(with_ghost), sums), axis=1)
            return agree - differ

        slices, bonds = packing.tile_to_slices(unfused(differing, jnp.stack([first, second]))), len(model.edges)
        link = jnp.full(len(first), jnp.nan)
        if bonds:
            link = 1 - 2 * packing.count_broken_bonds(slices, model.edges.T, jnp.zeros(bonds, jnp.uint32)) / bonds
        if not (self.waves and model.graph.lattice):
            return link[:, None]
        waves = list(map(project, wave_sums(model.graph.lattice)))
        return jnp.column_stack([link, measurements.structure_factors(waves, model.num_spins)])


def discrete_engine(models: Hamiltonian, system: System, population: int) -> DiscreteEngine:
    """With the first kernel that the terms allow, from the fastest to the most general."""
    layout, states = Layout.of(models), len(models.structure.space)  # type: ignore[arg-type]
    kernel: Kernel
    if system.under_ceiling:
        kernel = CeilingKernel(layout, planes_for(states))
    elif states == 2 and products_of(layout.active_forms) is not None:
        kernel = two_state_kernel(models, layout, population)
    else:
        kernel = level_kernel(models, layout, states) or LookupKernel(layout, planes_for(states))
    factors = tuple(Factors.of(models.terms[name]) for name in models.forms)
    return DiscreteEngine(kernel, states, factors, system.structure_factor)
