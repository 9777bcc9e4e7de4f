"""Compile the anneal for a batch of runs, and lay the batch out over devices."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from pajax._arrays import AnyArray, PyTree, for_another_thread
from pajax._loops import scan_first
from pajax._xla import MOST_PROGRAMS, compiler_options
from pajax.annealing.keeping import keep
from pajax.annealing.scan import begin, scan_steps
from pajax.annealing.settings import Settings
from pajax.annealing.state import Records, State, Step
from pajax.annealing.step import step
from pajax.execution.job import Job
from pajax.execution.transfer import JoinedRecords


class Programs(NamedTuple):
    """Keys, models, states and records have a leading axis of runs."""

    begin: Any  # (keys or stored State, models, betas) -> State, Origin
    advance: Any  # (State, models, Step, how many of those are wanted) -> State, records for `records_on_host`
    keep: Callable  # (State, models) -> Kept
    keep_all: Callable
    placement: Sharding

    def place(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, self.placement)

    def compiled_for(self, job: Job, batch: int, room: int) -> tuple["Programs", int]:
        """These programs with `advance` compiled ahead, and the bytes that XLA needs for it on each device."""

        def form_of(leaf: AnyArray) -> tuple:
            return np.shape(leaf), jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)

        leaves, structure = jax.tree.flatten((job.models, job.probe_betas, job.schedule.entries(0, room)))
        advance, needed = _compiled(self, batch, job.earlier is None, structure, *map(form_of, leaves))
        return self._replace(advance=advance), needed


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _compiled(programs: Programs, batch: int, from_keys: bool, structure: Any, *forms: tuple) -> tuple[Callable, int]:
    """While Python traces the steps, another thread compiles the beginning, which JAX then finds in its cache."""

    def batched(leaf: AnyArray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((batch, *leaf.shape[1:]), leaf.dtype, sharding=programs.placement)

    models, probe_betas, steps = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*form) for form in forms])
    keys, models = jax.tree.map(batched, (np.zeros((1, 2), np.uint32), models))
    state = jax.tree.map(batched, programs.begin.eval_shape(keys, models, probe_betas)[0])
    with ThreadPoolExecutor(1) as pool:
        if from_keys:
            pool.submit(for_another_thread(programs.begin.lower(keys, models, probe_betas).compile))
        compiled = programs.advance.lower(state, models, steps, jax.ShapeDtypeStruct((), np.int32)).compile()
    use = compiled.memory_analysis()
    parts = use and (use.argument_size_in_bytes, use.output_size_in_bytes, use.temp_size_in_bytes)
    return compiled, sum(parts) - use.alias_size_in_bytes if parts else 0


def _over_runs(function: Callable, settings: Settings) -> Callable:
    """Map over the leading axis of the first two arguments."""

    def mapped(*arguments: PyTree) -> PyTree:
        own, common = arguments[:2], arguments[2:]
        if len(jax.tree.leaves(own)[0]) > 1:
            return jax.vmap(lambda own: function(*own, *common, settings))(own)
        # A batch of one is common, and compiles to faster code without vmap.
        result = function(*jax.tree.map(lambda leaf: leaf[0], own), *common, settings)
        return jax.tree.map(lambda leaf: leaf[None], result)

    mapped.__name__ = function.__name__  # for JAX's log of what it compiles
    return mapped


def _step(state: State, model: PyTree, entry: Step, settings: Settings) -> tuple[State, Records | JoinedRecords]:
    state, records = step(model, settings, state, entry)
    return state, JoinedRecords.of(records) if settings.in_cpp else records


def _advance(state: State, models: PyTree, steps: Step, count: jax.Array, settings: Settings) -> tuple[State, Records]:
    """Makes `count` steps of all runs. With strides the loop's length is compiled in, so later steps must be idle."""
    if settings.strides:
        return _over_runs(scan_steps, settings)(state, models, steps)
    one_step = _over_runs(_step, settings)
    return scan_first(count, lambda state, entry: one_step(state, models, entry), state, steps)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def programs(settings: Settings, devices: tuple[jax.Device, ...]) -> Programs:
    mesh, by_run = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs")

    def compiled(function: Callable, shared: int, donate: tuple[int, ...] = ()) -> Callable:
        if len(devices) > 1:
            specs = (by_run, by_run) + (PartitionSpec(),) * shared
            function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=by_run, check_vma=False)
        return jax.jit(function, donate_argnums=donate, compiler_options=compiler_options())

    return Programs(
        begin=compiled(_over_runs(begin, settings), 1),
        advance=compiled(functools.partial(_advance, settings=settings), 2, (0,)),
        keep=compiled(_over_runs(keep, settings), 0),
        keep_all=compiled(_over_runs(keep, dataclasses.replace(settings, keep="all")), 0),
        placement=NamedSharding(mesh, by_run if len(devices) > 1 else PartitionSpec()),
    )
