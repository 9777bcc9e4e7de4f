"""Give hard disorder samples more effort."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pajax._arrays import is_traced, tracing_defaults
from pajax._checks import whole_number
from pajax.analysis.diagnosis import diagnose
from pajax.io.merging import concatenated
from pajax.methods.ensemble import ensemble
from pajax.methods.more_bits import with_enough_bits
from pajax.methods.options import Options, recorded_options
from pajax.methods.samples import as_samples, require_same_models
from pajax.models.spin_model import AnyModel
from pajax.records.parts import KEEP_ALL
from pajax.records.run import Run, RunsOrResult, checked_runs, common_path


def _chosen(samples: Any, count: int) -> np.ndarray:
    try:
        return np.unique(np.arange(count)[np.asarray(samples) if np.size(samples) else []])
    except IndexError as error:
        raise ValueError(f"samples must be numbers below {count}, or a mask of that length: {error}") from None


@with_enough_bits
@tracing_defaults
def reanneal(
    key: Array,
    runs: RunsOrResult,
    models: Sequence[AnyModel],
    *,
    population: int,
    sweeps: Any,
    samples: Any = None,
    **options: Any,
) -> Run:
    """Anneal the samples that `diagnose` doubts afresh, and put the new runs in the place of theirs.

    No sample is dropped: diagnose the result to see which are still in doubt.

    Args:
        runs: of shape `(samples, runs)`.
        models: all their disorder samples, as `ensemble` took them.
        population, sweeps: for the new runs.
        samples: their numbers, or a mask, to choose them yourself.
        options: as for `ensemble`. By default the new runs record what the old ones did.
    """
    if is_traced(runs := checked_runs(runs)):
        raise TypeError("reanneal decides on the host: call it outside jit and vmap")
    runs, (models, sample_axes) = jax.tree.map(np.asarray, runs), as_samples(models)
    if len(runs.shape) != 2 or sample_axes != runs.shape[:1]:
        raise ValueError(
            f"reanneal needs runs of shape (samples, runs) and a model for each sample, got shape {runs.shape} and "
            f"{sample_axes[0] if sample_axes else 1} model(s)"
        )
    recipe, population = runs.origin.recipe, whole_number("population", population, 1)
    recipe = recipe.largest()._replace(
        population=population,
        resampling=0 if np.ptp(recipe.resampling) else max(0, recipe.resampling.max()),
        keep=KEEP_ALL if (recipe.keep == KEEP_ALL).any() else min(recipe.keep.max(), population),
    )
    recorded = recorded_options(runs.system, recipe, options.pop("pair_observables", None))
    recorded |= {"sweeps": sweeps, "strengths": common_path(runs), "dwell": runs.dwell[0, 0]}
    recorded["umbrella"] = jax.tree.map(lambda values: values[0, 0], runs.umbrella)
    job = Options(**recorded).job(runs.shape, models, betas := runs.betas[0, 0], None)
    require_same_models(runs[:, 0], job, np.arange(len(runs)), betas)
    hard = _chosen(diagnose(runs).doubtful_samples if samples is None else samples, len(runs))
    if not len(hard):
        return runs

    chosen = [jax.tree.map(lambda leaf, sample=sample: leaf[sample], models) for sample in hard]
    fresh = ensemble(key, chosen, betas, runs=runs.shape[1], **recorded | options)
    order = np.arange(len(runs))
    order[hard] = len(runs) + np.arange(len(hard))
    system = dataclasses.replace(fresh.system, in_temperatures=runs.system.in_temperatures)
    return dataclasses.replace(concatenated([runs, jax.device_get(fresh)], 0)[order], system=system)
