"""Give hard disorder samples more effort."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pajax._arrays import is_traced, tracing_defaults
from pajax.analysis.diagnosis import diagnose
from pajax.io.merging import concatenated
from pajax.methods.ensemble import ensemble
from pajax.methods.options import Options, recorded_options
from pajax.methods.samples import as_samples, require_same_models
from pajax.models.spin_model import AnyModel
from pajax.records.parts import common_resampling
from pajax.records.run import Run, checked_runs, common_path


def _chosen(samples: Any, count: int) -> np.ndarray:
    try:
        return np.unique(np.arange(count)[np.asarray(samples) if np.size(samples) else []])
    except IndexError as error:
        raise ValueError(f"samples must be numbers below {count}, or a mask of that length: {error}") from None


@tracing_defaults
def reanneal(
    key: Array,
    runs: Run,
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
    if is_traced(checked_runs(runs)):
        raise TypeError("reanneal decides on the host: call it outside jit and vmap")
    runs, (models, sample_axes) = jax.tree.map(np.asarray, runs), as_samples(models)
    if len(runs.shape) != 2 or sample_axes != runs.shape[:1]:
        raise ValueError(
            f"reanneal needs runs of shape (samples, runs) and a model for each sample, got shape {runs.shape} and "
            f"{sample_axes[0] if sample_axes else 1} model(s)"
        )
    recorded = recorded_options(runs, int(runs.origin.population[0, 0]), options.pop("pair_observables", None))
    recorded |= {"strengths": common_path(runs), "dwell": runs.dwell[0, 0]}
    betas, kept = runs.betas[0, 0], runs.kept
    job = Options(population=population, sweeps=sweeps, **recorded).job(runs.shape, models, betas, None)
    require_same_models(runs[:, 0], job, np.arange(len(runs)))
    hard = _chosen(diagnose(runs).doubtful_samples if samples is None else samples, len(runs))
    if not len(hard):
        return runs

    recorded["resampling"] = common_resampling(runs.origin.resampling) or "systematic"
    recorded["keep"] = kept and (
        "all" if kept.family_ends.size else min(int(kept.count.max()), job.settings.population)
    )
    chosen = [jax.tree.map(lambda leaf, sample=sample: leaf[sample], models) for sample in hard]
    fresh = ensemble(key, chosen, betas, runs=runs.shape[1], population=population, sweeps=sweeps, **recorded | options)
    order = np.arange(len(runs))
    order[hard] = len(runs) + np.arange(len(hard))
    return dataclasses.replace(concatenated([runs, jax.device_get(fresh)], 0)[order], system=fresh.system)
