"""Carry out a job, in whichever way its arguments allow."""

import dataclasses
import os
import warnings

import jax
import numpy as np

from pajax._arrays import PyTree
from pajax._checks import whole_number
from pajax._no_derivative import without_derivative
from pajax._xla import available_devices, is_accelerator
from pajax.annealing.keeping import Progress
from pajax.execution.budget import fitted_program, plan_budget
from pajax.execution.checkpoint import Checkpoint
from pajax.execution.driver import Driver
from pajax.execution.job import Job
from pajax.execution.processes import gathering, share_of_this_process
from pajax.execution.progress import Shown, progress_bar
from pajax.execution.staging import is_staged, run_staged
from pajax.io.merging import concatenated
from pajax.records.run import Run
from pajax.records.status import raise_on_failure, totals_doubt


def _rows(tree: PyTree, index: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _left_to_do(job: Job, runs: np.ndarray, store: Checkpoint | None) -> list[tuple[np.ndarray, Progress | None]]:
    """The runs in groups that have come equally far, the furthest first."""
    groups: list[tuple[np.ndarray, Progress | None]] = []
    for rows, saved in store.load_unfinished(runs) if store else ():
        found = np.array([rows.get(run, -1) for run in runs], int)
        groups.append((runs[found >= 0], _rows(saved, found[found >= 0])))
        runs = runs[found < 0]
    return [*groups, (runs, job.earlier and _rows(job.earlier, runs))]


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _run_share(job: Job, share: np.ndarray, batch_size: int | None, shown: Shown, store: Checkpoint | None) -> Run:
    """Computes these runs. Whenever the device runs out of memory, the rest go on in batches of half the size."""
    devices, steps = available_devices(), len(job.schedule.betas)
    parts = store.load_finished(share) if store else []
    while len(missing := np.setdiff1d(share, [run for rows, _ in parts for run in rows])):
        groups, budget = _left_to_do(job, missing, store), plan_budget(job, len(share), batch_size, devices)
        to_come = sum(len(runs) * (steps - (progress.steps if progress else 0)) for runs, progress in groups)
        try:
            budget, compiled = fitted_program(job, len(share), batch_size, devices)
            with progress_bar(len(share) * steps, len(share) * steps - to_come, shown) as bar:
                for finished in Driver(job, budget, compiled, bar.update, store).run_all(groups):
                    parts += [finished]  # one by one, so that an error loses none
        except jax.errors.JaxRuntimeError as error:
            if not _is_out_of_memory(error):
                raise
            if batch_size == 1:
                raise MemoryError(
                    f"the device has no memory for one run of population {job.settings.population}: lower it, and "
                    "combine more runs instead"
                ) from error
            batch_size = max(1, budget.batch // 2)

    order, start = np.zeros(job.count, int), 0
    for rows, part in parts:
        order[list(rows)], start = start + np.array(list(rows.values()), int), start + len(part)
    order, runs = order[share], concatenated([part for _, part in parts], 0) if len(parts) > 1 else parts[0][1]
    parts.clear()
    return runs if np.array_equal(order, np.arange(len(runs))) else runs[order]


def _run_on_host(job: Job, batch_size: int | None, progress: Shown, folder: str | os.PathLike | None) -> Run:
    store = None if folder is None else Checkpoint(folder, job)
    if job.shape and job.shared:
        shown = progress if jax.process_index() == 0 else False
        runs = gathering(job.count)(lambda: _run_share(job, share_of_this_process(job.count), batch_size, shown, store))
    else:
        runs = _run_share(job, np.arange(job.count), batch_size, progress, store)
    if store:
        store.remove_leftovers()
    return runs


def execute(
    job: Job, progress: Shown, batch_size: int | None = None, checkpoint: str | os.PathLike | None = None
) -> Run:
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    staged = is_staged(job.model, job.key, job.earlier, job.schedule)
    if staged and checkpoint is not None:
        raise ValueError("checkpoint cannot be used under jit or vmap: make the call directly")
    job = job.strided() if is_accelerator() else job
    # This refuses an impossible job, before even its keys are made.
    budget = plan_budget(job, job.count, batch_size, available_devices()[: 1 if staged else None])
    if doubt := job.rounding_doubt():
        warnings.warn(doubt, stacklevel=6)
    if staged:
        runs = without_derivative(lambda: run_staged(job, budget.batch))
    else:
        runs = _run_on_host(job, batch_size, progress, checkpoint)
    runs = jax.tree.map(lambda leaf: leaf.reshape((*job.shape, *leaf.shape[1:])), runs)
    if not staged:
        system = dataclasses.replace(
            runs.system,
            pair_functions=dict(job.model.pair_observables) or None,
            in_temperatures=job.settings.system.in_temperatures,
            tuning=job.settings.system.tuning,
            arviz_groups=job.model.arviz_groups if len(job.shape) < 2 else None,
        )
        runs = jax.device_put(dataclasses.replace(runs, system=system))
    raise_on_failure(runs)
    if not doubt and job.thermal_results and job.model.may_have_huge_energies and (doubt := totals_doubt(runs)):
        warnings.warn(doubt, stacklevel=6)
    return runs
