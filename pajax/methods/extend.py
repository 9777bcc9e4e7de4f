"""Cool finished runs further."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray, float_dtype, is_traced, namespace, tracing_defaults
from pajax._checks import checked_betas
from pajax.annealing.keeping import progress_of, stored_form
from pajax.execution.dispatch import execute
from pajax.execution.job import Job
from pajax.methods.by_step import checked_dwell, checked_sweeps, checked_umbrella, strengths_by_step
from pajax.methods.more_bits import with_enough_bits
from pajax.methods.options import Options, recorded_options
from pajax.methods.samples import as_samples, require_same_models
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel
from pajax.models.target import NeedsMoreBits, Target
from pajax.records.jobs import with_columns_of
from pajax.records.run import Run, RunsOrResult, checked_runs, common_path, share_one_schedule
from pajax.records.status import raise_on_failure


def _options_of(runs: Run, pair_observables: Any) -> dict[str, Any]:
    """What runs of shape `(runs,)` were made with."""
    kept, traced = runs.kept, is_traced(runs)
    if kept is None or not kept.family_ends.size or not (traced or np.all(kept.family_ends.any(1))):
        raise ValueError('extend needs the whole population of every run: pass keep="all" to anneal or ensemble')
    if (recipe := kept.recipe if traced else runs.origin.recipe.common()) is None:
        raise ValueError("the runs differ in population, resampling or lean: extend each kind alone, then merge them")
    if runs.log_q.dtype > float_dtype() and runs.system.graph is None:
        raise NeedsMoreBits
    if runs.log_q.dtype != float_dtype():
        raise ValueError(f"the runs were made in {runs.log_q.dtype}: set jax_enable_x64 as it was then")
    return recorded_options(runs.system, recipe, pair_observables)


def _require_same_states(job: Job) -> None:
    assert job.earlier is not None
    forms = [(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(stored_form(job.model, job.settings.engine))]
    if forms != [(leaf.shape[2:], leaf.dtype) for leaf in job.earlier.state.replicas]:
        raise ValueError("model is not the one that the runs were made with: its states have another form")


def _strengths_so_far(runs: Run, models: Model, name: str) -> AnyArray:
    """The strength at the runs' steps of a term that is to move. If it has not moved yet, the model knows it."""
    if name in runs.system.moving:
        return runs.strengths[name][0]
    own = models.strengths[name]
    if not is_traced(own) and np.ptp(own):
        raise ValueError(f"the samples differ in the strength of {name!r}, so they share no path: extend each alone")
    return namespace(own).full(runs.betas.shape[1], own[0], float_dtype())


def _whole_schedule(runs: Run, models: Model, betas: Any, sweeps: Any, strengths: Any, dwell: Any) -> dict[str, Any]:
    betas = checked_betas(np.atleast_1d(betas) if np.isscalar(betas) else betas, False)
    if not is_traced((runs, betas)):
        if not share_one_schedule(runs):
            raise ValueError("the runs have different betas or strengths: extend each alone")
        if betas[0] < runs.betas[0, -1]:
            raise ValueError(f"betas must go on from the runs' last, {runs.betas[0, -1]:g}, but start at {betas[0]:g}")
    held = {name: values[-1].repeat(len(betas)) for name, values in common_path(runs).items()}
    further = {
        "betas": betas,
        "sweeps": checked_sweeps(sweeps, len(betas)),
        "dwell": checked_dwell(dwell, len(betas)),
        "strengths": held | strengths_by_step(strengths, models.strengths, len(betas)),
    }
    # Earlier steps are not made again, so how long they dwelt does not matter.
    so_far = {"betas": runs.betas[0], "sweeps": runs.sweeps[0], "dwell": np.ones(runs.betas.shape[1], np.int32)}
    so_far["strengths"] = {name: _strengths_so_far(runs, models, name) for name in further["strengths"]}
    if runs.umbrella:
        so_far["umbrella"] = jax.tree.map(lambda values: values[0], runs.umbrella)
        further["umbrella"] = checked_umbrella({"stiffness": 0, "centre": 0}, betas)
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), so_far, further)


def _on_path(runs: Run, strengths: dict[str, AnyArray]) -> Run:
    """The runs as if these terms had moved from the start."""
    steps = runs.betas.shape[1]
    known = {name: namespace(path).broadcast_to(path[:steps], runs.betas.shape) for name, path in strengths.items()}
    system = dataclasses.replace(runs.system, moving=tuple(sorted(strengths)))
    return dataclasses.replace(runs, system=system, strengths=runs.strengths | known)


@with_enough_bits
@tracing_defaults
def extend(
    runs: RunsOrResult,
    model: AnyModel | Sequence[AnyModel],
    betas: Any,
    *,
    sweeps: Any,
    strengths: Mapping[str, Any] | None = None,
    dwell: Any = 1,
    keep: int | str | None = "all",
    measure_at: Any = None,
    pair_observables: Any = None,
    batch_size: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Run:
    """Anneal runs made with `keep="all"` further. The result is that of one call with all the betas.

    A term that begins to move only now may get another kernel, and so other random numbers, than in one call.
    The further steps have no umbrella.

    Args:
        model: the one that the runs were made with, or its disorder samples.
        betas: the further betas only.
        sweeps: θ, or an array with θ at each of the further betas.
        strengths, dwell: likewise. A term that is not named keeps its last strength.
        pair_observables: those of the runs, if they were loaded from a file.
        keep, measure_at, batch_size, memory_limit, progress, checkpoint: as for `ensemble`. The other options
            stay as they were.

    Example:
        >>> model = pajax.ferromagnet((8, 8))
        >>> warm = pajax.anneal(jax.random.key(0), model, [0, 0.1, 0.2], population=1000, sweeps=5, keep="all")
        >>> pajax.extend(warm, model, [0.3, 0.4], sweeps=5).betas.shape
        (5,)
    """
    runs = checked_runs(runs)
    if isinstance(model, Target) and model.move is None:
        model = model.tuned_as(runs)
    shape, (models, sample_axes) = runs.shape, as_samples(model)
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
    made_with: dict[str, Any] = _options_of(runs, pair_observables) | {"keep": keep}
    whole = _whole_schedule(runs, models, betas, sweeps, strengths, dwell)
    runs, betas = _on_path(runs, whole["strengths"]), whole.pop("betas")
    options = Options(measure_at=measure_at, memory_limit=memory_limit, **whole, **made_with)
    job = options.job(shape, models, betas, None, runs.system)
    require_same_models(runs, job, job.samples, runs.betas[0])
    job = dataclasses.replace(job, earlier=progress_of(with_columns_of(runs, job.settings.system), job.settings))
    _require_same_states(job)
    return execute(job.shown_in_temperatures(runs.system.in_temperatures), progress, batch_size, checkpoint)
