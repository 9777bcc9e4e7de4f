"""Ising spins on a graph, as the annealing loop sees them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, float_dtype, is_traced
from pajax._checks import one_of
from pajax.geometry.graph import Graph
from pajax.kernels.dense_bonds import coupling_matrix, dense_sweeps
from pajax.kernels.ising import ising_energy, ising_updates, kernel_for
from pajax.kernels.packing import count_in_words, into_tiles, take_words
from pajax.kernels.plan import Group
from pajax.kernels.sweeps import Sweeps, into_slots, out_of_slots, sweep_slices
from pajax.kernels.threefry import random_words
from pajax.kernels.tiles import Packed, propagate_tiles, random_population, tiling
from pajax.kernels.traits import Traits, traits_of
from pajax.models.base import Model
from pajax.models.observables import Observables, checked_observables, flattened
from pajax.run import UPDATES


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpinModel(Model):
    """H = -Σ J s s - Σ h s. Made by `ferromagnet`, `spin_glass`, `ising` and `read_instance`.

    Concrete couplings and fields are held as float64 NumPy arrays, so exact solutions and exact energies
    do not suffer from JAX's 32-bit default. `packed` says whether all couplings are ±1 and there are no fields,
    which is the fastest case.
    """

    couplings: AnyArray
    fields: AnyArray | None
    _observables: dict[str, Any]
    _graph: Graph = dataclasses.field(metadata={"static": True})
    update: str = dataclasses.field(metadata={"static": True})
    packed: bool = dataclasses.field(metadata={"static": True})
    _traits: Traits = dataclasses.field(default=Traits(), metadata={"static": True})  # set by `_alike`

    _kind = "spins"

    @property
    def num_spins(self) -> int:
        return self._graph.num_spins

    @property
    def edges(self) -> np.ndarray:
        """`(E, 2)`, in the order of `couplings.ravel()`."""
        return self._graph.edges

    @property
    def log_z0(self) -> float:  # type: ignore[override]
        return self.num_spins * math.log(2)

    def energy(self, spins: AnyArray) -> AnyArray:
        """The total energy of ±1 states with any leading axes, in float64 unless something is traced."""
        xp: Any = jnp if is_traced((self, spins)) else np
        spins, shape = xp.asarray(spins, dtype=float), self._graph.state_shape
        if spins.shape[-len(shape) :] != shape:
            raise ValueError(f"spins must end in shape {shape}, got {spins.shape}")
        spins = spins.reshape(*spins.shape[: -len(shape)], self.num_spins)
        bonds = spins[..., self.edges[:, 0]] * spins[..., self.edges[:, 1]]

        def weighted_sum(values: AnyArray, strengths: AnyArray) -> AnyArray:
            return (values * xp.broadcast_to(xp.ravel(strengths), values.shape)).sum(-1)

        return -weighted_sum(bonds, self.couplings) - (0 if self.fields is None else weighted_sum(spins, self.fields))

    def __repr__(self) -> str:
        fields = "" if self.fields is None else ", with fields"
        return f"SpinModel({self._graph}, {'±1' if self.packed else 'real'} couplings{fields}, {self.update})"

    @property
    def _sample_axes(self) -> tuple[int, ...]:
        own_axes = 1 + len(self._graph.lattice or ())
        return np.shape(self.couplings)[:-own_axes]

    @property
    def _dense(self) -> bool:
        """Whether matrix products beat a visit to each neighbour."""
        degree = 2 * len(self.edges) / self.num_spins
        return self._graph.lattice is None and degree > max(64 if self._traits.equal else 24, self.num_spins / 16)

    @classmethod
    def _alike(cls, models: Sequence[Self]) -> Sequence[Self]:
        """An optimiser may have changed the couplings since a model was made, so their traits are found here."""
        parts: list[Any] = [(model.couplings, model.fields) for model in models]
        packed = all(model.packed for model in models) and all(is_traced(p) or takes_packed_path(*p) for p in parts)
        if is_traced(parts):
            traits = Traits(True, False, False) if packed else Traits(fields=models[0].fields is not None)
        elif len({np.shape(couplings) + np.shape(fields) for couplings, fields in parts}) > 1:
            return models
        else:
            couplings, fields = zip(*parts, strict=True)
            samples = len(models) * math.prod(models[0]._sample_axes)
            rows = [np.array([] if part[0] is None else part) for part in (couplings, fields)]
            traits = traits_of(*(row.reshape(samples, row.size // samples) for row in rows))
        return [dataclasses.replace(model, packed=packed, _traits=traits) for model in models]

    def _valid(self) -> Array:
        if not self.packed:
            return jnp.isfinite(flattened((self.couplings, self.fields))).all()
        return (jnp.abs(flattened(self.couplings)) == 1).all() & (flattened(self.fields) == 0).all()

    def _seconds_per_sweep(self) -> float:
        if self._dense:
            return 1e-9 * self.num_spins * (2 + self.num_spins / 100)

        def nanoseconds(group: Group) -> float:
            width = group.bonds.shape[1]
            by_kernel = {
                "counting": 0.02 + 0.006 * width,
                "tabulated": 0.05 + 2**width / 400,
                "real": 0.4 + 0.05 * width,
            }
            return group.slots.size * by_kernel[kernel_for(group, self._traits, 1024)]

        return 1e-9 * sum(map(nanoseconds, self._graph.plan.groups))

    def _energy_bins(self) -> int:
        """Enough for a bin a level up to 32x32, where the levels of ±1 couplings are 2 or 4 apart."""
        if not self.packed:
            return 128
        return min(len(self.edges) + 1, 8 * math.isqrt(len(self.edges)) + 8, 384)

    def _unmeasured(self, words: Array, count: int) -> Packed:
        return Packed(words, dict.fromkeys(("energy", "magnetization"), jnp.zeros(count, float_dtype())))

    def _initial(self, key: Array, count: int) -> Packed:
        return self._unmeasured(random_population(key, count, self.num_spins), count)

    def _restore(self, stored: Array) -> Packed:
        return self._unmeasured(into_tiles(stored, *tiling(*stored.shape)), len(stored))

    def _propagate(self, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        key_words, couplings = list(random_words(key, 4)), flattened(self.couplings)
        fields = flattened(self.fields) if self._traits.fields and self.fields is not None else None
        if self._dense:
            matrix = coupling_matrix(self.edges, couplings, self.num_spins)
            every_field = jnp.zeros(self.num_spins, couplings.dtype) if fields is None else fields
        else:
            plan = self._graph.plan
            updates = ising_updates(plan, self._traits, len(parents), couplings, fields, beta, self.update)

        def work(tile: Array, first_lane: Array, sweeps: Sweeps) -> Packed:
            if self._dense:
                tile, energy = dense_sweeps(tile, matrix, every_field, beta, sweeps, key_words, first_lane, self.update)
            else:
                slices = sweep_slices(into_slots(tile, plan), plan, updates, sweeps, key_words, first_lane)
                tile, energy = out_of_slots(slices, plan), ising_energy(slices, plan, self._traits, couplings, fields)
            total = self.num_spins - 2 * count_in_words(tile).T.reshape(-1)
            return Packed(tile, {"energy": energy, "magnetization": jnp.abs(total).astype(energy.dtype)})

        return propagate_tiles(replicas.words, parents, sweeps, work)

    def _measure(self, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def _take(self, replicas: Packed, indices: Array) -> Array:
        return take_words(replicas.words, indices).T

    def _probe_states(self) -> Array:
        return jnp.asarray(np.random.RandomState(0).choice([-1.0, 1.0], (3, *self._graph.state_shape)))

    def _log_densities(self, states: Array, beta: Array) -> Array:
        return -beta * self.energy(states)


def takes_packed_path(couplings: AnyArray, fields: AnyArray | None) -> bool:
    """Couplings of ±1 and no fields. Traced couplings count as ±1 if they are integers."""
    if fields is not None and (is_traced(fields) or np.any(fields)):
        return False
    if is_traced(couplings):
        return bool(jnp.issubdtype(couplings.dtype, jnp.integer))
    return bool((np.abs(couplings) == 1).all())


def spin_model(
    graph: Graph, couplings: AnyArray, fields: AnyArray | None, update: str, observables: Observables | None
) -> SpinModel:
    """From checked couplings and fields."""
    packed = takes_packed_path(couplings, fields)
    couplings, fields = jax.tree.map(
        lambda leaf: leaf.astype(float_dtype()) if is_traced(leaf) else leaf, (couplings, fields)
    )
    own = checked_observables(observables, ("energy", "magnetization"))
    return SpinModel(couplings, fields, own, graph, one_of("update", update, UPDATES), packed)
