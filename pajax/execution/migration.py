"""The progress files of checkpoint version 1, whose arrays are named by the pytree paths of that release."""

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax.annealing.keeping import Progress, stored_form
from pajax.annealing.state import State
from pajax.execution.job import Job
from pajax.records.parts import (
    MOVE_RECORDS,
    Histogram,
    Moments,
    Pairs,
    unknown_drift,
    with_unknown_terms,
    without_sample,
)
from pajax.records.run import BY_STEP


def _replicas(arrays: dict[str, np.ndarray], job: Job) -> list[np.ndarray]:
    if job.settings.system.in_bits:
        tiled = arrays["[0].replicas.packed"]  # (runs, tiles, words, 32, lanes)
        return [tiled.transpose(0, 1, 4, 3, 2).reshape(len(tiled), -1, tiled.shape[2])[:, : job.settings.slots]]
    # NumPy wrote bfloat16 as two raw bytes.
    leaves = jax.tree.leaves_with_path(stored_form(job.model, job.settings.engine))
    return [arrays[f"[0].replicas{jax.tree_util.keystr(place)}"].view(leaf.dtype) for place, leaf in leaves]


def progress_from_version_1(arrays: dict[str, AnyArray], job: Job) -> Progress:
    state = State(
        point=None,
        replicas=_replicas(arrays, job),
        best=(arrays["[0].best[0]"], arrays["[0].best[1]"]) if "[0].best[0]" in arrays else None,
        **{name: arrays[f"[0].{name}"] for name in ("key", "family_ends", "influence", "status")},
    )
    runs, steps = arrays["[1]['log_q']"].shape
    arrays = arrays | {
        "[1]['_moments'].drift": unknown_drift(arrays["[1]['_moments'].influence"]),
    }
    if (sums := arrays.get("[1]['_histogram'].sums")) is not None:
        arrays |= {f"[1]['_histogram'].{field}": part for field, part in without_sample(sums).items()}
    groups = {"moments": Moments, "histogram": Histogram, "pairs": Pairs}
    records: dict = {name: arrays[f"[1]['{name}']"] for name in BY_STEP if f"[1]['{name}']" in arrays}
    records |= dict.fromkeys(MOVE_RECORDS, np.full_like(records["log_q"], np.nan))
    records["correlations"] = None
    records["dwell"] = np.ones((runs, steps), np.int32)
    records["strengths"] = dict.fromkeys(job.settings.system.terms, np.full_like(records["log_q"], np.nan))
    records["sweeps"] = np.tile(job.schedule.sweeps[:steps], (runs, 1))
    for name, group in groups.items():
        fields: tuple[str, ...] = group._fields  # type: ignore[attr-defined]
        parts: list = [arrays.get(f"[1]['_{name}'].{field}") for field in fields]
        terms = 0 if group is Pairs else len(job.settings.system.terms)
        widened = (with_unknown_terms(field, part, terms) for field, part in zip(fields, parts, strict=True))
        records[name] = None if parts[0] is None else group(*widened)
    return Progress(state, records)
