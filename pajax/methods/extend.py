"""Cool finished runs further."""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, float_dtype, is_traced, tracing_defaults
from pajax._checks import checked_betas
from pajax.annealing.keeping import progress_of, stored_form
from pajax.execution.dispatch import execute
from pajax.execution.job import Job
from pajax.methods.options import Options, checked_sweeps, recorded_options
from pajax.methods.samples import as_samples, require_same_models
from pajax.models.spin_model import AnyModel
from pajax.records.parts import common_resampling
from pajax.records.run import Run, checked_runs
from pajax.records.sameness import agree
from pajax.records.status import raise_on_failure


def _options_of(runs: Run, pair_observables: Any) -> dict[str, Any]:
    """What runs of shape `(runs,)` were made with."""
    kept, origin, traced = runs.kept, runs.origin, is_traced(runs)
    if kept is None or not kept.family_ends.size or not (traced or np.all(kept.family_ends.any(1))):
        raise ValueError('extend needs the whole population of every run: pass keep="all" to anneal or ensemble')
    resampling = kept.resampling if traced else common_resampling(origin.resampling)
    alike = traced or np.ptp(origin.population) == np.ptp(np.count_nonzero(runs.moments.counts[:, 0], axis=1)) == 0
    if resampling is None or not alike:
        raise ValueError("the runs differ in population, resampling or lean: extend each kind alone, then merge them")
    if runs.log_q.dtype != float_dtype():
        raise ValueError(f"the runs were made in {runs.log_q.dtype}: set jax_enable_x64 as it was then")
    population = kept.family_ends.shape[-1] if traced else int(origin.population[0])
    return {"population": population, "resampling": resampling} | recorded_options(runs, population, pair_observables)


def _require_same_states(job: Job) -> None:
    assert job.earlier is not None
    forms = [(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(stored_form(job.model, job.settings.engine))]
    if forms != [(leaf.shape[2:], leaf.dtype) for leaf in job.earlier.state.replicas]:
        raise ValueError("model is not the one that the runs were made with: its states have another form")


def _whole_schedule(runs: Run, betas: Any, sweeps: Any) -> tuple[AnyArray, AnyArray]:
    betas = checked_betas(np.atleast_1d(betas) if np.isscalar(betas) else betas, False)
    sweeps = checked_sweeps(sweeps, len(betas))
    if not is_traced((runs, betas)):
        if not agree(runs.betas, runs.betas[:1]):
            raise ValueError("the runs have different betas: extend each alone")
        if betas[0] < runs.betas[0, -1]:
            raise ValueError(f"betas must go on from the runs' last, {runs.betas[0, -1]:g}, but start at {betas[0]:g}")
    xp: Any = jnp if is_traced((runs, betas, sweeps)) else np
    return xp.concatenate([runs.betas[0], betas]), xp.concatenate([runs.sweeps[0], sweeps])


@tracing_defaults
def extend(
    runs: Run,
    model: AnyModel | Sequence[AnyModel],
    betas: Any,
    *,
    sweeps: Any,
    keep: int | str | None = "all",
    measure_at: Any = None,
    pair_observables: Any = None,
    batch_size: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Run:
    """Anneal runs made with `keep="all"` further. The result is that of one call with all the betas, bit for bit.

    Args:
        model: the one that the runs were made with, or its disorder samples.
        betas: the further betas only.
        sweeps: θ, or an array with θ at each of the further betas.
        pair_observables: those of the runs, if they were loaded from a file.
        keep, measure_at, batch_size, memory_limit, progress, checkpoint: as for `ensemble`. The other options
            stay as they were.

    Example:
        >>> model = pajax.ferromagnet((8, 8))
        >>> warm = pajax.anneal(jax.random.key(0), model, [0, 0.1, 0.2], population=1000, sweeps=5, keep="all")
        >>> pajax.extend(warm, model, [0.3, 0.4], sweeps=5).betas.shape
        (5,)
    """
    shape, (models, sample_axes) = checked_runs(runs).shape, as_samples(model)
    if sample_axes != shape[:-1]:
        raise ValueError(
            f"runs of shape {shape} need {f'{shape[0]} disorder samples' if shape[:-1] else 'one model'}, "
            f"but model holds {sample_axes[0] if sample_axes else 1}"
        )
    if runs.system.under_ceiling:
        raise ValueError("microcanonical runs end at the lowest energy, so there is nowhere to extend them to")
    raise_on_failure(runs)
    runs = runs if is_traced(runs) else jax.tree.map(np.asarray, runs)
    runs = jax.tree.map(lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]), runs)
    made_with = _options_of(runs, pair_observables)
    betas, sweeps = _whole_schedule(runs, betas, sweeps)
    options = Options(sweeps=sweeps, keep=keep, measure_at=measure_at, memory_limit=memory_limit, **made_with)
    job = options.job(shape, models, betas, None)
    job = dataclasses.replace(job, earlier=progress_of(runs, job.settings))
    require_same_models(runs, job, job.samples)
    _require_same_states(job)
    return execute(job, progress, batch_size, checkpoint)
