"""Ising spins on a graph, as the annealing loop sees them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, ceil_div, float_dtype, is_traced, pad_to_multiple
from pajax._checks import one_of
from pajax.geometry.graph import Graph
from pajax.kernels.packing import WORD, take_tile, take_words, tile_to_slices, unpack_spins
from pajax.kernels.sweeps import Spins, random_population, sweep_population
from pajax.kernels.xla import take_rows
from pajax.models.observables import Observables, checked_observables, evaluate, flattened
from pajax.models.protocol import energy_log_weights
from pajax.run import UPDATES, System

_UNPACKED_SPINS = 2**20  # at once, for the user's observables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpinModel:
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

    _linear = True

    @property
    def num_spins(self) -> int:
        return self._graph.num_spins

    @property
    def edges(self) -> np.ndarray:
        """`(E, 2)`, in the order of `couplings.ravel()`."""
        return self._graph.edges

    @property
    def log_z0(self) -> float:
        return self.num_spins * math.log(2)

    def energy(self, spins: AnyArray) -> AnyArray:
        """The total energy of ±1 states with any leading axes, in float64 unless something is traced."""
        xp: Any = jnp if is_traced((self, spins)) else np
        spins, shape = xp.asarray(spins, dtype=float), self._graph.state_shape
        if spins.shape[-len(shape) :] != shape:
            raise ValueError(f"spins must end in shape {shape}, got {spins.shape}")
        spins = spins.reshape(*spins.shape[: -len(shape)], self.num_spins)
        bonds = spins[..., self.edges[:, 0]] * spins[..., self.edges[:, 1]]
        energy = -(bonds * xp.asarray(self.couplings).ravel()).sum(-1)
        return energy if self.fields is None else energy - (spins * xp.asarray(self.fields)).sum(-1)

    def __repr__(self) -> str:
        fields = "" if self.fields is None else ", with fields"
        return f"SpinModel({self._graph}, {'±1' if self.packed else 'real'} couplings{fields}, {self.update})"

    @property
    def _sample_axes(self) -> tuple[int, ...]:
        """The leading axes that `jax.vmap` over a constructor leaves."""
        own_axes = 1 + len(self._graph.lattice or ())
        return np.shape(self.couplings)[:-own_axes]

    @property
    def _with_fields(self) -> bool:
        return self.fields is not None and not self.packed

    def _bond_strengths(self, with_fields: bool) -> Array:
        return flattened((self.couplings, self.fields if with_fields else None))

    def _states(self, words: Array) -> Array:
        return unpack_spins(words, self.num_spins).reshape(*words.shape[:-1], *self._graph.state_shape)

    def _system(self) -> System:
        state = jax.ShapeDtypeStruct(self._graph.state_shape, float_dtype())
        own = jax.eval_shape(evaluate, self._observables, state)
        shapes = {"energy": (), "magnetization": (), **{name: value.shape for name, value in own.items()}}
        return System(self._graph, self.num_spins, tuple(shapes.items()), linear=True)

    def _signature(self, betas: Array) -> dict[str, AnyArray]:
        states = np.random.RandomState(0).choice([-1.0, 1.0], (3, *self._graph.state_shape))
        return {
            "couplings": flattened(self.couplings),
            "fields": flattened(self.fields),
            "probe": flattened([evaluate(self._observables, jnp.asarray(state)) for state in states]),
        }

    def _move_signature(self, betas: Array) -> AnyArray:
        return np.array([UPDATES.index(self.update), self.packed], float)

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
        packed = random_population(key, count, self.num_spins)
        return Spins(packed, jnp.zeros(count, float_dtype()), jnp.zeros(count, jnp.int32))

    def _log_weights(self, replicas: Spins, alive: Array, beta: Array, next_beta: Array) -> tuple[Array, Array]:
        return energy_log_weights(replicas.energy, alive, next_beta - beta)

    def _propagate(self, key: Array, replicas: Spins, parents: Array, beta: Array, sweeps: Array) -> Spins:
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
        built_in = {"energy": replicas.energy, "magnetization": magnetization}
        if not self._observables:
            return built_in

        def measure_some(indices: Array) -> dict[str, Array]:
            states = self._states(take_words(replicas.packed, indices).T).astype(float_dtype())
            return jax.vmap(evaluate, (None, 0))(self._observables, states)

        count = len(replicas.energy)
        batch = ceil_div(count, ceil_div(count * self.num_spins, _UNPACKED_SPINS))
        values = lax.map(measure_some, pad_to_multiple(jnp.arange(count), batch).reshape(-1, batch))
        return built_in | {name: value.reshape(-1, *value.shape[2:])[:count] for name, value in values.items()}

    def _improve(self, best: tuple[Array, Array] | None, replicas: Spins, alive: Array) -> tuple[Array, Array]:
        if best is None:
            return jnp.array(jnp.inf, float_dtype()), jnp.ones(self._graph.state_shape, jnp.int8)
        energy = jnp.where(alive, replicas.energy, jnp.inf)
        lowest = energy.min()
        index = jnp.min(jnp.where(energy == lowest, jnp.arange(len(energy)), len(energy) - 1))
        state = self._states(take_words(replicas.packed, index[None])[:, 0])
        return jnp.minimum(lowest, best[0]), jnp.where(lowest < best[0], state, best[1])

    def _mean_log_density(self, replicas: Spins, alive: Array, beta: Array) -> Array:
        slices = tile_to_slices(take_tile(replicas.packed, pad_to_multiple(jnp.arange(len(alive)), WORD)))
        bits = pad_to_multiple(alive, WORD).reshape(-1, WORD).astype(jnp.uint32)
        living = (bits << jnp.arange(WORD, dtype=jnp.uint32)[None]).sum(1, dtype=jnp.uint32)
        down = take_rows(slices, self.edges[:, 0]) ^ take_rows(slices, self.edges[:, 1])
        if self.fields is not None:
            down = jnp.concatenate([down, slices[: self.num_spins]])
        share_down = lax.population_count(down & living[None]).sum(1) / alive.sum()
        return beta * jnp.sum(self._bond_strengths(True) * (1 - 2 * share_down))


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
