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
from pajax.engines.xla.block import BlockUpdate
from pajax.engines.xla.clusters import cluster_flip
from pajax.engines.xla.dense_bonds import coupling_matrix, dense_sweeps
from pajax.engines.xla.ising import ising_energy, ising_updates, kernel_for
from pajax.engines.xla.plan import Group
from pajax.engines.xla.sweeps import Sweeps, into_slots
from pajax.engines.xla.tiles import Packed, TileWork
from pajax.engines.xla.traits import Traits, traits_of
from pajax.geometry.frustration import is_frustrated
from pajax.geometry.graph import Graph
from pajax.models.discrete import DiscreteModel
from pajax.models.observables import Observables, checked_observables, flattened
from pajax.models.on_graph import BUILT_IN, STATIC
from pajax.records.parts import UPDATES

_SIGNED = "signed_magnetization"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpinModel(DiscreteModel):
    """H = -Σ J s s - Σ h s. Made by `ferromagnet`, `spin_glass`, `ising` and `read_instance`.

    Concrete couplings and fields are held as float64 NumPy arrays, so exact solutions and exact energies
    do not suffer from JAX's 32-bit default. `packed` says whether all couplings are ±1 and there are no fields,
    which is the fastest case.
    """

    couplings: AnyArray
    fields: AnyArray | None
    _observables: dict[str, Any]
    _graph: Graph = dataclasses.field(metadata=STATIC)
    update: str = dataclasses.field(metadata=STATIC)
    packed: bool = dataclasses.field(metadata=STATIC)
    _traits: Traits = dataclasses.field(default=Traits(), metadata=STATIC)  # set by `_alike`
    _signed: bool = dataclasses.field(default=False, metadata=STATIC)
    _structure_factor: bool = dataclasses.field(default=False, metadata=STATIC)
    _pair_observables: dict[str, Any] = dataclasses.field(default_factory=dict)

    _kind = "spins"
    _states = 2

    def __repr__(self) -> str:
        fields = "" if self.fields is None else ", with fields"
        return f"SpinModel({self._graph}, {'±1' if self.packed else 'real'} couplings{fields}, {self.update})"

    @property
    def sample_axes(self) -> tuple[int, ...]:
        lattice = self._graph.lattice
        own_axes = 1 + len(lattice.shape) if lattice and "open" not in lattice.boundary else 1
        return np.shape(self.couplings)[:-own_axes]

    @property
    def _dense(self) -> bool:
        """Whether matrix products beat a visit to each neighbour."""
        degree = 2 * len(self.edges) / self.num_spins
        general = self._graph.lattice is None and self.update != "wolff"
        return general and degree > max(64 if self._traits.equal else 24, self.num_spins / 16)

    @classmethod
    def _alike(cls, models: Sequence[Self]) -> Sequence[Self]:
        """An optimiser may have changed the couplings since a model was made, so their traits are found here."""
        for model in models:
            model._check_update()
        parts: list[Any] = [(model.couplings, model.fields) for model in models]
        packed = all(model.packed for model in models) and all(is_traced(p) or takes_packed_path(*p) for p in parts)
        if is_traced(parts):
            traits = Traits(True, False, False) if packed else Traits(fields=models[0].fields is not None)
        elif len({np.shape(couplings) + np.shape(fields) for couplings, fields in parts}) > 1:
            return models
        else:
            couplings, fields = zip(*parts, strict=True)
            samples = len(models) * math.prod(models[0].sample_axes)
            rows = [np.array([] if part[0] is None else part) for part in (couplings, fields)]
            traits = traits_of(*(row.reshape(samples, row.size // samples) for row in rows))
        return [dataclasses.replace(model, packed=packed, _traits=traits) for model in models]

    def _check_update(self) -> None:
        if one_of("update", self.update, UPDATES) != "wolff":
            return
        if self.fields is not None and (is_traced(self.fields) or np.any(self.fields)):
            raise ValueError('update="wolff" is not valid with fields, which a cluster flip ignores: use "metropolis"')
        if is_traced(self.couplings):
            return
        samples = np.reshape(self.couplings, (math.prod(self.sample_axes), -1))
        if any(is_frustrated(self.edges, couplings, self.num_spins) for couplings in samples):
            raise ValueError(
                'update="wolff" is for unfrustrated couplings, and these are frustrated: their clusters would span '
                'the system far above any transition. Use "metropolis"'
            )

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
            return group.slots.size * (by_kernel[kernel_for(group, self._traits, 1024)] + 3 * (self.update == "wolff"))

        return 1e-9 * sum(map(nanoseconds, self._graph.plan.groups))

    def _energy_bins(self) -> int:
        return super()._energy_bins() if self.packed else 128

    def _strengths(self) -> tuple[AnyArray, AnyArray | None]:
        return (jnp if is_traced(self) else np).ravel(self.couplings), self.fields

    @property
    def _flat(self) -> tuple[Array, Array | None]:
        """The couplings and fields for the kernels."""
        in_field = self._traits.fields and self.fields is not None
        return flattened(self.couplings), flattened(self.fields) if in_field else None

    def _slices(self, tile: Array) -> Array:
        return into_slots(tile, self._graph.plan)

    def _updates(self, beta: Array, replicas: int) -> list[BlockUpdate]:
        local = "metropolis" if self.update == "wolff" else self.update
        return ising_updates(self._graph.plan, self._traits, replicas, *self._flat, beta, local)

    def _after_each_sweep(self, key: Sequence[Array], beta: Array, first_lane: Array) -> Any:
        if self.update != "wolff":
            return None
        return cluster_flip(self._graph.plan, self.num_spins, self._flat[0], beta, key, first_lane)

    def _energies(self, slices: Array) -> Array:
        return ising_energy(slices, self._graph.plan, self._traits, *self._flat)

    def _tile_work(self, key: Sequence[Array], beta: Array, replicas: int) -> TileWork:
        if not self._dense:
            return super()._tile_work(key, beta, replicas)
        couplings, fields = self._flat
        matrix = coupling_matrix(self.edges, couplings, self.num_spins)
        every_field = jnp.zeros(self.num_spins, couplings.dtype) if fields is None else fields

        def work(tile: Array, first_lane: Array, sweeps: Sweeps) -> Packed:
            swept = dense_sweeps(tile, matrix, every_field, beta, sweeps, key, first_lane, self.update)
            return self._measured(*swept, None)

        return work

    def _of_order(self, total: Array) -> dict[str, Array]:
        return super()._of_order(total) | ({_SIGNED: total[0] / self.num_spins} if self._signed else {})

    def _measured_shapes(self) -> dict[str, tuple[int, ...]]:
        return super()._measured_shapes() | ({_SIGNED: ()} if self._signed else {})


def takes_packed_path(couplings: AnyArray, fields: AnyArray | None) -> bool:
    """Couplings of ±1 and no fields. Traced couplings count as ±1 if they are integers."""
    if fields is not None and (is_traced(fields) or np.any(fields)):
        return False
    if is_traced(couplings):
        return bool(jnp.issubdtype(couplings.dtype, jnp.integer))
    return bool((np.abs(couplings) == 1).all())


def spin_model(
    graph: Graph,
    couplings: AnyArray,
    fields: AnyArray | None,
    update: str,
    observables: Observables | None,
    signed: bool = False,
) -> SpinModel:
    """From checked couplings and fields. `signed` also measures the magnetization with its sign."""
    packed = takes_packed_path(couplings, fields)
    couplings, fields = jax.tree.map(
        lambda leaf: leaf.astype(float_dtype()) if is_traced(leaf) else leaf, (couplings, fields)
    )
    own = checked_observables(observables, (*BUILT_IN, _SIGNED) if signed else BUILT_IN)
    model = SpinModel(couplings, fields, own, graph, update, packed, _signed=signed)
    model._check_update()
    return model
