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
from pajax.engines import totals
from pajax.engines.layout import Layout
from pajax.engines.protocol import Packed, Sweeps
from pajax.engines.xla import packing
from pajax.engines.xla.ceiling import CeilingKernel, block_size_for
from pajax.engines.xla.lookup import LookupKernel
from pajax.engines.xla.many_states import level_kernel
from pajax.engines.xla.plan import Plan
from pajax.engines.xla.sweeps import Sweeper, into_slots, out_of_slots
from pajax.engines.xla.term_energies import Factors, measuring
from pajax.engines.xla.tiles import propagate_tiles, random_population, tiling
from pajax.engines.xla.two_states import DenseKernel, two_state_kernel
from pajax.geometry.patterns import Sums
from pajax.measurements.reading import Key, Reading
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local
from pajax.models.moves.move import Move
from pajax.models.products import products_of
from pajax.models.terms import Interaction
from pajax.records.columns import ACCEPTED
from pajax.records.system import System
from pajax.records.words import WORD, planes_for

_WORDS_AT_ONCE = 2**17  # of pairs, on a CPU


class Kernel(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def planes(self) -> int | None:
        """The bit planes of a spin, for slices `(slots, planes, lanes)`. None for slices `(slots, lanes)`."""

    @property
    def plan(self) -> Plan: ...

    @property
    def seconds(self) -> float:
        """A rough time for one sweep of one replica on a CPU."""

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper: ...


def _with_each_code(planes: Array, states: int) -> Array:
    """Turns the bit planes along axis 1 into a mask for each code but 0, which padding has too."""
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
    found = totals.weighted(sums.weights, counts).swapaxes(2, 3).reshape(len(sums.weights), marked.shape[1], -1)
    return totals.with_the_rest(found, sums.weights @ (sums.sites >= 0).sum(0))


@dataclasses.dataclass(frozen=True)
class XlaDiscrete:
    kernel: Kernel
    states: int
    factors: tuple[Factors, ...]  # of each term that may be measured, beginning with those of the energy

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Array:
        return random_population(key, count, model.num_spins, self.states)

    def restore(self, stored: Array) -> Array:
        return packing.into_tiles(stored, *tiling(*stored.shape))

    def take(self, words: Array, indices: Array) -> Array:
        return packing.take_words(words, indices).T

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        return self.kernel.seconds

    def has_a_kernel_for(self, move: Move) -> bool:
        return isinstance(move, Local) and (isinstance(self.kernel, DenseKernel) or not self.kernel.layout.dense)

    def _census(self, tile: Array, num_spins: int) -> Array:
        """`(1, q, replicas)`: how many spins have each code."""
        planes = tile.reshape(planes_for(self.states), -1, *tile.shape[1:]).swapaxes(0, 1)
        counts = packing.count_in_words(_with_each_code(planes, self.states)).astype(float_dtype())
        return totals.with_the_rest(counts.swapaxes(1, 2).reshape(1, len(counts), -1), np.array([num_spins]))

    def advance(
        self, reading: Reading, key: Array, words: Array, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        model = reading.model
        plan, sweep = self.kernel.plan, self.kernel.sweeper(model, list(random_words(key, 4)), beta)
        measures = {
            name: measuring(reading.terms[name], known, model.graph, plan, isinstance(self.kernel, DenseKernel))
            for name, known in zip(sorted(reading.terms), self.factors, strict=False)
        }

        def measured(tile: Array, slices: Array) -> dict[str, Array]:
            def project(sums: Sums) -> Array:
                marked = _with_each_code(planes, self.states)
                return totals.by_component(model, _counted(marked, plan.slots_of(sums.sites), sums))

            planes, census = slices.reshape(len(slices), -1, slices.shape[-1]), self._census(tile, model.num_spins)
            energies = {name: measure(planes, census[0]) for name, measure in measures.items()}
            return reading.values(energies, totals.by_component(model, census), list(map(project, reading.sums)))

        def work(tile: Array, first_lane: Array, sweeps: Sweeps) -> Packed:
            before = into_slots(tile, plan, self.kernel.planes)
            slices, accepted = sweep(before, first_lane, sweeps, lambda: measured(tile, before)["energy"])
            swept = out_of_slots(slices, plan)
            return Packed(swept, measured(swept, slices) | {ACCEPTED: jnp.full(WORD * slices.shape[-1], accepted)})

        return propagate_tiles(words, parents, sweeps, work)

    def distances(self, words: Array, first: Array, second: Array) -> Array:
        def of_batch(pair: tuple[Array, Array]) -> Array:
            ours, theirs = (unfused(functools.partial(packing.take_words, words), each) for each in pair)
            return packing.count_in_words(ours ^ theirs)

        return map_in_batches(of_batch, (first, second), _WORDS_AT_ONCE // words.shape[1], len(first))


def xla_discrete(models: Hamiltonian, measured: dict[Key, Interaction], system: System, population: int) -> XlaDiscrete:
    """The engine with the first kernel that the terms allow, from the fastest to the most general."""
    layout, states = Layout.of(models), len(models.structure.space)  # type: ignore[arg-type]
    kernel: Kernel
    if system.under_ceiling:
        kernel = CeilingKernel(layout, planes_for(states), block_size_for(models.num_spins))
    elif states == 2 and products_of(layout.active_forms) is not None:
        kernel = two_state_kernel(models, layout, population)
    else:
        kernel = level_kernel(models, layout, states) or LookupKernel(layout, planes_for(states))
    return XlaDiscrete(kernel, states, tuple(Factors.of(measured[name]) for name in sorted(measured)))
