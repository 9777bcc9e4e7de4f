"""Carry out a job, in whichever way its arguments allow."""

import dataclasses
import os

import jax
import numpy as np

from pajax._arrays import PyTree
from pajax._checks import whole_number
from pajax.annealing.keeping import Progress
from pajax.annealing.scan import joined
from pajax.execution.budget import fitted_program, plan_budget
from pajax.execution.checkpoint import Checkpoint
from pajax.execution.devices import available_devices
from pajax.execution.driver import Driver
from pajax.execution.job import Job
from pajax.execution.processes import gather_shares, share_of_this_process
from pajax.execution.progress import progress_bar
from pajax.execution.staging import is_staged, run_staged
from pajax.run import Run
from pajax.status import raise_on_failure


def _rows(tree: PyTree, index: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _left_to_do(job: Job, runs: np.ndarray, store: Checkpoint | None) -> list[tuple[np.ndarray, Progress | None]]:
    """The runs in groups that have come equally far, the furthest first."""
    groups: list[tuple[np.ndarray, Progress | None]] = []
    for saved in store.load_unfinished(job.keys[runs]) if store else ():
        rows = {key.tobytes(): row for row, key in enumerate(saved.state.key)}
        found = np.array([rows.get(key.tobytes(), -1) for key in job.keys[runs]], int)
        groups.append((runs[found >= 0], _rows(saved, found[found >= 0])))
        runs = runs[found < 0]
    return [*groups, (runs, job.earlier and _rows(job.earlier, runs))]


def _run_share(
    job: Job, share: np.ndarray, batch_size: int | None, shown: bool | None, store: Checkpoint | None
) -> Run:
    devices, steps = available_devices(), len(job.schedule.betas)
    parts = store.load_finished(job.keys[share]) if store else []

    def positions() -> dict[bytes, int]:
        keys = [key for part in parts for key in part._origin.key]
        return {key.tobytes(): position for position, key in enumerate(keys)}

    known = positions()
    missing = np.array([run for run in share if job.keys[run].tobytes() not in known], int)
    groups = _left_to_do(job, missing, store)
    to_come = sum(len(runs) * (steps - (progress.steps if progress else 0)) for runs, progress in groups)
    if len(missing):
        budget, compiled = fitted_program(job, len(share), batch_size, devices)
    with progress_bar(len(share) * steps, len(share) * steps - to_come, shown) as bar:
        parts += Driver(job, budget, compiled, bar.update, store).run_all(groups) if len(missing) else []

    known = positions()
    order = np.array([known[key.tobytes()] for key in job.keys[share]])
    runs = joined(parts, 0)
    parts.clear()
    return runs if np.array_equal(order, np.arange(len(runs))) else runs[order]


def _run_on_host(job: Job, batch_size: int | None, progress: bool | None, folder: str | os.PathLike | None) -> Run:
    store = None if folder is None else Checkpoint(folder, job)
    if job.shape:
        shown = progress if jax.process_index() == 0 else False
        runs = gather_shares(_run_share(job, share_of_this_process(job.count), batch_size, shown, store), job.count)
    else:
        runs = _run_share(job, np.zeros(1, int), batch_size, progress, store)
    if store:
        store.remove_leftovers(job.keys)
    return runs


def execute(
    job: Job, progress: bool | None, batch_size: int | None = None, checkpoint: str | os.PathLike | None = None
) -> Run:
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    staged = is_staged(job.model, job.key, job.earlier, job.schedule)
    if staged and checkpoint is not None:
        raise ValueError("checkpoint cannot be used under jit or vmap: make the call directly")
    if staged or available_devices()[0].platform != "cpu":
        job = dataclasses.replace(job, settings=job.settings.knowing(job.schedule.sweeps))
    # This refuses an impossible job, before even its keys are made.
    budget = plan_budget(job, job.count, batch_size, available_devices()[: 1 if staged else None])
    runs = run_staged(job, budget.batch) if staged else _run_on_host(job, batch_size, progress, checkpoint)
    runs = jax.tree.map(lambda leaf: leaf.reshape((*job.shape, *leaf.shape[1:])), runs)
    if not staged:
        system = dataclasses.replace(runs._system, pair_functions=dict(job.model._pair_observables) or None)
        runs = jax.device_put(dataclasses.replace(runs, _system=system))
    raise_on_failure(runs)
    return runs
