"""Many runs, of one model or of several disorder samples."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import PyTree, ceil_div, is_traced
from pajax._checks import as_key, key_words, schedule, whole_number
from pajax.annealing.scan import is_staged, whole_anneal
from pajax.execution.budget import plan_budget
from pajax.execution.checkpoint import Checkpoint
from pajax.execution.devices import available_devices, gather_shares, programs, share_of_this_process
from pajax.execution.driver import Driver, Job, concatenated, stacked
from pajax.execution.progress import progress_bar
from pajax.methods.options import Options, checked_model, takes_options
from pajax.models.base import Model
from pajax.run import Run
from pajax.status import raise_on_failure


@takes_options
def ensemble(
    key: Array,
    model: Model | Sequence[Model],
    betas: Any,
    *,
    runs: int,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    **options: Any,
) -> Run:
    """Independent runs, vmapped in batches and spread over all devices and processes.

    Run m is `anneal(jax.random.fold_in(key, m), ...)`, whatever the batches and devices.

    Args:
        model: one model, which gives a `Run` of shape `(runs,)`. A list of disorder samples, or the result
            of `jax.vmap(pajax.spin_glass)`, gives `(samples, runs)`; sample s uses `fold_in(key, s)` as its key.
        runs: M.
        batch_size: the most runs to vmap at once. By default, what suits the device and fits its memory.
        checkpoint: a folder in which to keep finished and unfinished work. The same call again resumes, and
            a call with more runs computes only the new ones.
        key, betas: as for `anneal`.
        options

    Raises:
        AnnealError: if any run fails; all runs are in its `.runs`.
        MemoryError: before starting, if the job cannot fit.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5).log_q.shape
        (4, 11)
    """
    models, sample_axes = _as_samples(model)
    first = jax.tree.map(lambda leaf: leaf[0], models)
    chosen = Options(**options)
    settings = chosen.settings(first)
    betas, sweeps = schedule(betas, first._linear), whole_number("sweeps", chosen.sweeps, 0)
    shape = (*sample_axes, whole_number("runs", runs, 1))
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    words, count = key_words(key), int(np.prod(shape))

    if is_staged(words, first, betas):
        if checkpoint is not None:
            raise ValueError("checkpoint cannot be used under jit or vmap: call ensemble directly")

        def one_run(job: tuple[Array, Array]) -> Run:
            sample = jax.tree.map(lambda leaf: jnp.asarray(leaf)[job[1]], models) if sample_axes else first
            return whole_anneal(job[0], sample, betas, sweeps, settings)[0]

        batch = plan_budget(first, settings, len(betas), sweeps, count, batch_size, available_devices()[:1]).batch
        jobs = (_run_keys(words, shape), jnp.arange(count) // shape[-1])
        return _shaped(_in_batches(one_run, jobs, count, batch), shape)

    # Refuse an impossible job before making even its keys.
    plan_budget(first, settings, len(betas), sweeps, count, batch_size, available_devices())
    job = Job(np.asarray(_run_keys(words, shape)), np.arange(count) // shape[-1], models, betas, sweeps, settings)
    store = None if checkpoint is None else Checkpoint.open(checkpoint, words, models, betas, sweeps, settings)
    result = jax.device_put(_shaped(_run_job(job, first, batch_size, chosen.progress, store), shape))
    raise_on_failure(result)
    return result


def _in_batches(function: Callable, jobs: PyTree, count: int, batch: int) -> PyTree:
    """`lax.map` with a batch size fails on empty arrays, and compiles a second program for the remainder."""
    if batch == 1:
        return lax.map(function, jobs)
    members = np.resize(np.arange(count), (ceil_div(count, batch), batch))
    results = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[members], jobs))
    return jax.tree.map(lambda leaf: leaf.reshape(members.size, *leaf.shape[2:])[:count], results)


def _run_job(job: Job, first: Model, batch_size: int | None, progress: bool | None, store: Checkpoint | None) -> Run:
    # A process with no share of its own repeats the first run, to have arrays of the right shapes to gather.
    share = share_of_this_process(len(job.keys))
    share = share if len(share) else np.zeros(1, int)
    devices, steps = available_devices(), len(job.betas)
    budget = plan_budget(first, job.settings, steps, job.sweeps, len(share), batch_size, devices)
    parts = store.load_finished(job.keys[share]) if store else []

    def positions() -> dict[bytes, int]:
        keys = [key for part in parts for key in part._origin.key]
        return {key.tobytes(): position for position, key in enumerate(keys)}

    known = positions()
    missing = np.array([run for run in share if job.keys[run].tobytes() not in known], int)
    shown = progress if jax.process_index() == 0 else False
    with progress_bar(len(share) * steps, (len(share) - len(missing)) * steps, shown) as bar:
        driver = Driver(job, budget, programs(job.settings, devices[: budget.devices]), bar.update, store)
        parts += driver.run_all(missing)

    known = positions()
    order = np.array([known[key.tobytes()] for key in job.keys[share]])
    joined = concatenated(parts, 0)
    parts.clear()
    if not np.array_equal(order, np.arange(len(joined))):
        joined = joined[order]
    result = gather_shares(joined, len(job.keys))
    if store:
        store.remove_leftovers(job.keys)
    return result


def _as_samples(model: Any) -> tuple[PyTree, tuple[int, ...]]:
    """The models stacked along a leading axis, and that axis if the user gave one."""
    if not isinstance(model, list | tuple):
        model = checked_model(model, samples=True)
        axes = model._sample_axes
        if axes:
            return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), model), axes
        return stacked([model]), ()
    models = [checked_model(sample) for sample in model]
    if not models:
        raise ValueError("model is an empty list: give at least one disorder sample")
    if len({type(sample) for sample in models}) == 1:
        models = list(models[0]._alike(models))
    for index, sample in enumerate(models):
        if len({jax.tree.structure(sample), jax.tree.structure(models[0])}) > 1:
            raise ValueError(
                f"model[{index}] is {sample} and model[0] is {models[0]}: samples may differ in their numbers, but "
                "must share their graph, update and functions. Call ensemble once for each"
            )
    return stacked(models), (len(models),)


@functools.partial(jax.jit, static_argnames="shape")
def _run_keys(words: Array, shape: tuple[int, ...]) -> Array:
    keys = as_key(words)[None]
    for length in shape:
        keys = jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)), (0, None))(keys, jnp.arange(length)).reshape(-1)
    return jax.random.key_data(keys)


def _shaped(runs: Run, shape: tuple[int, ...]) -> Run:
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), runs)
