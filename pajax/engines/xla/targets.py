"""The replicas of a `Target` are its plain states, and its own move sweeps them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import PyTree, ceil_div, float_dtype, is_traced
from pajax._checks import as_key
from pajax._loops import if_active
from pajax._threefry import random_words
from pajax._xla import is_accelerator, map_in_batches, take_rows
from pajax.engines.protocol import Packed, Sweeps
from pajax.models.observables import of_each
from pajax.models.target import Target
from pajax.models.tuned_moves import Mishaps
from pajax.records.columns import MOVE_COLUMNS
from pajax.records.umbrellas import Umbrella

_COLUMNS = MOVE_COLUMNS  # how often each happened to a replica in its last step
_NUMBERS_IN_CACHE = 2**14
_MOST_TILES = 32  # so that those of a large population are large enough for XLA to share among its threads


def _differ(first: PyTree, second: PyTree) -> Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.stack([(ours != theirs).any(tuple(range(1, ours.ndim))) for ours, theirs in pairs]).any(0)


def _energy(model: Target) -> dict[str, Callable]:
    return {"energy": model.observables["energy"]} if model.thermal else {}


def _replicas_at_once(model: Target, count: int) -> int:
    """A trajectory passes over its replicas many times, so a CPU takes as many as stay in its cache."""
    if model.tuning is None or model.tuning.lengths is None or is_accelerator():
        return count
    return max(_NUMBERS_IN_CACHE // model.tuning.scales.shape[-1], ceil_div(count, _MOST_TILES))


def _gradients(model: Target) -> float:
    lengths = model.tuning and model.tuning.lengths
    return 0 if lengths is None or is_traced(lengths) else float(np.mean(lengths))


@dataclasses.dataclass(frozen=True)
class TargetEngine:
    def prepared(self, models: Target) -> Target:
        return models

    def initial(self, model: Target, key: Array, count: int) -> Packed:
        return self.restore(model, model.drawn(as_key(random_words(key, count, 2))))

    def advance(
        self,
        model: Target,
        key: Array,
        replicas: Packed,
        parents: Array,
        beta: Array,
        sweeps: Sweeps,
        umbrella: Umbrella | None = None,
    ) -> Packed:
        def sweep(number: Array, active: Array | bool, now: Packed) -> Packed:
            keys = as_key(random_words(key, len(parents), 2, stream=number))

            def of_some(replicas: Array) -> tuple[PyTree, Mishaps]:
                return model.moved(keys[replicas], self.take(now, replicas), beta, sweeps.strides.leaps, umbrella)

            if (at_once := _replicas_at_once(model, len(keys))) < len(keys):
                moved, mishaps = map_in_batches(of_some, jnp.arange(len(keys)), at_once, at_once)
            else:
                moved, mishaps = model.moved(keys, now.words, beta, sweeps.strides.leaps, umbrella)
            events = zip(_COLUMNS, (_differ(moved, now.words), *mishaps), strict=True)
            later = Packed(moved, {name: now.measured[name] + happened for name, happened in events})
            return if_active(active, later, now)

        nothing_yet = dict.fromkeys(_COLUMNS, jnp.zeros(len(parents), float_dtype()))
        start = Packed(self.take(replicas, parents), nothing_yet)
        end = sweeps.on_any_platform(lambda sweeps: sweeps.repeat(sweep, start))
        return Packed(end.words, end.measured | of_each(_energy(model), end.words))

    def measure(self, model: Target, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def take(self, replicas: Packed, indices: Array) -> PyTree:
        return jax.tree.map(lambda leaf: take_rows(leaf, indices), replicas.words)

    def restore(self, model: Target, stored: PyTree) -> Packed:
        zeros = jnp.zeros(len(jax.tree.leaves(stored)[0]), float_dtype())
        return Packed(stored, dict.fromkeys((*_COLUMNS, *_energy(model)), zeros))

    def seconds_per_sweep(self, model: Target) -> float:
        return 5e-8 * (1 + _gradients(model) / 4) * model.numbers_in_a_state

    def kernels_per_sweep(self, model: Target) -> float:
        return 30 + 10 * _gradients(model)
