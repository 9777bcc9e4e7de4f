"""The replicas of a `Target` are its plain states, and its own move sweeps them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from pajax._arrays import PyTree
from pajax._xla import take_rows
from pajax.engines.protocol import Sweeps
from pajax.models.observables import of_each
from pajax.models.target import Target
from pajax.records.sameness import PROBE_STATES


@dataclasses.dataclass(frozen=True)
class TargetEngine:
    def initial(self, model: Target, key: Array, count: int) -> PyTree:
        return model.drawn(key, count)

    def advance(
        self, model: Target, key: Array, replicas: PyTree, parents: Array, beta: Array, sweeps: Sweeps
    ) -> PyTree:
        def sweep(number: Array, active: Array | bool, replicas: PyTree) -> PyTree:
            moved = model.moved(jax.random.fold_in(key, number), replicas, beta)
            return moved if active is True else jax.tree.map(functools.partial(jnp.where, active), moved, replicas)

        return sweeps.on_any_platform(sweep, self.take(replicas, parents))

    def measure(self, model: Target, replicas: PyTree) -> dict[str, Array]:
        return of_each({"energy": model.observables["energy"]}, replicas) if model.system().thermal else {}

    def take(self, replicas: PyTree, indices: Array) -> PyTree:
        return jax.tree.map(lambda leaf: take_rows(leaf, indices), replicas)

    def restore(self, model: Target, stored: PyTree) -> PyTree:
        return stored

    def seconds_per_sweep(self, model: Target) -> float:
        states = jax.eval_shape(Target.probe_states, model)
        return 5e-8 * sum(leaf.size for leaf in jax.tree.leaves(states)) / PROBE_STATES
