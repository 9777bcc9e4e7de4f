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
from pajax.kernels.packing import into_tiles, take_words
from pajax.kernels.sweeps import Spins, random_population, sweep_population, tiling
from pajax.models.base import Model
from pajax.models.observables import Observables, checked_observables, flattened
from pajax.run import UPDATES


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpinModel(Model):
    """H = -Σ J s s - Σ h s. Made by `ferromagnet`, `spin_glass`, `ising` and `read_instance`.

    Concrete couplings and fields are held as float64 NumPy arrays, so exact solutions and exact energies
    do not suffer from JAX's 32-bit default. `packed` says whether the model takes the bit-packed path.
    """

    couplings: AnyArray
    fields: AnyArray | None
    _observables: dict[str, Any]
    _graph: Graph = dataclasses.field(metadata={"static": True})
    update: str = dataclasses.field(metadata={"static": True})
    packed: bool = dataclasses.field(metadata={"static": True})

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
    def _with_fields(self) -> bool:
        return self.fields is not None and not self.packed

    def _bond_strengths(self, with_fields: bool) -> Array:
        return flattened((self.couplings, self.fields if with_fields else None))

    @classmethod
    def _alike(cls, models: Sequence[Self]) -> Sequence[Self]:
        # An optimiser may have moved the couplings away from ±1 since a model was made.
        def still_packed(model: SpinModel) -> bool:
            traced = is_traced((model.couplings, model.fields))
            return model.packed and (traced or takes_packed_path(np.asarray(model.couplings), model.fields))

        return models if all(map(still_packed, models)) else [dataclasses.replace(m, packed=False) for m in models]

    def _valid(self) -> Array:
        if not self.packed:
            return jnp.isfinite(self._bond_strengths(True)).all()
        return (jnp.abs(flattened(self.couplings)) == 1).all() & (flattened(self.fields) == 0).all()

    def _seconds_per_sweep(self) -> float:
        return 1e-9 * sum(
            group.bonds[:, 0].size * (0.05 if self.packed and group.narrow else 0.4 + 0.05 * group.bonds.shape[1])
            for group in self._graph.plan(self._with_fields).groups
        )

    def _energy_bins(self) -> int:
        """Enough for a bin a level up to 32x32, where the levels of ±1 couplings are 2 or 4 apart."""
        if not self.packed:
            return 128
        return min(len(self.edges) + 1, 8 * math.isqrt(len(self.edges)) + 8, 384)

    def _initial(self, key: Array, count: int) -> Spins:
        return Spins.unmeasured(random_population(key, count, self.num_spins), count)

    def _restore(self, stored: Array) -> Spins:
        return Spins.unmeasured(into_tiles(stored, *tiling(*stored.shape)), len(stored))

    def _propagate(self, key: Array, replicas: Spins, parents: Array, beta: Array, sweeps: AnyArray) -> Spins:
        return sweep_population(
            key,
            replicas.packed,
            parents,
            beta,
            sweeps,
            plan=self._graph.plan(self._with_fields),
            couplings=self._bond_strengths(self._with_fields),
            unit=self.packed,
            update=self.update,
        )

    def _measure(self, replicas: Spins) -> dict[str, Array]:
        magnetization = jnp.abs(self.num_spins - 2 * replicas.down).astype(float_dtype())
        return {"energy": replicas.energy, "magnetization": magnetization}

    def _take(self, replicas: Spins, indices: Array) -> Array:
        return take_words(replicas.packed, indices).T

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
