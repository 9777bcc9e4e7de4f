"""Compile the anneal for a batch of runs, and lay the batch out over devices and processes."""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pajax._arrays import PyTree
from pajax.annealing.scan import origin, scan_steps
from pajax.annealing.settings import Settings
from pajax.annealing.state import State
from pajax.annealing.step import init
from pajax.kernels.xla import COMPILER_OPTIONS
from pajax.models.base import Model
from pajax.run import Origin


class Programs(NamedTuple):
    """Keys, models, states and records have a leading axis of runs."""

    start: Callable  # (keys, models, betas, sweeps) -> State, Origin
    advance: Callable  # (State, models, Step) -> State, Records
    place: Callable[[PyTree], PyTree]


def available_devices() -> tuple[jax.Device, ...]:
    """This process's devices, or the one chosen with `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    if isinstance(chosen, jax.Device):
        return (chosen,)
    return tuple(jax.local_devices(backend=chosen))


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _over_runs(function: Callable, shared: int) -> Callable:
    """Map over the leading axis of all but the last `shared` arguments."""

    def mapped(*arguments: PyTree) -> PyTree:
        own, common = arguments[:-shared], arguments[-shared:]
        if len(jax.tree.leaves(own)[0]) > 1:
            return jax.vmap(lambda own: function(*own, *common))(own)
        # A batch of one is common, and compiles to faster code without vmap.
        result = function(*jax.tree.map(lambda leaf: leaf[0], own), *common)
        return jax.tree.map(lambda leaf: leaf[None], result)

    return mapped


@functools.lru_cache(maxsize=64)
def programs(settings: Settings, devices: tuple[jax.Device, ...]) -> Programs:
    def start(key: Array, model: Model, betas: Array, sweeps: Array) -> tuple[State, Origin]:
        return init(key, model, betas, settings), origin(key, model, betas, sweeps, settings)

    mesh, by_run = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs")

    def compiled(function: Callable, shared: int, donate: tuple[int, ...]) -> Callable:
        function = _over_runs(function, shared)
        if len(devices) > 1:
            specs = (by_run, by_run) + (PartitionSpec(),) * shared
            function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False)
        return jax.jit(function, donate_argnums=donate, compiler_options=COMPILER_OPTIONS)

    placement = NamedSharding(mesh, by_run) if len(devices) > 1 else devices[0]
    return Programs(
        start=compiled(start, 2, ()),
        advance=compiled(functools.partial(scan_steps, settings=settings), 1, (0,)),
        place=lambda tree: jax.device_put(tree, placement),
    )


def share_of_this_process(runs: int) -> np.ndarray:
    """Dealt in turn, so that asking for more runs moves none to another process."""
    return np.arange(jax.process_index(), runs, jax.process_count())


def gather_shares(share: PyTree, runs: int) -> PyTree:
    """All processes' runs in order, on every process. A share has its runs along axis 0."""
    processes = jax.process_count()
    if processes == 1:
        return share
    longest = -(-runs // processes)
    padded = jax.tree.map(lambda leaf: np.pad(leaf, [(0, longest - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), share)
    return jax.tree.map(
        lambda leaf: np.swapaxes(leaf, 0, 1).reshape(longest * processes, *leaf.shape[2:])[:runs],
        multihost_utils.process_allgather(padded),
    )
