"""What the checkpoints of earlier releases hold beside saved runs."""

import dataclasses
import json
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree
from pajax.records.columns import RECORDED_AUTOMATICALLY
from pajax.records.jobs import Description, asked_for, with_columns_of
from pajax.records.parts import (
    MOVE_RECORDS,
    Histogram,
    Kept,
    Moments,
    Origin,
    Pairs,
    Recipe,
    unknown_drift,
    with_unknown_terms,
    without_sample,
)
from pajax.records.run import BY_STEP, Run
from pajax.records.system import System

# What a job was before it could be otherwise.
_DEFAULTS = {
    "measure_at": "{}",
    "kind of model": "",
    "pair_observables": "[]",
    "moving terms": "[]",
    "dwell": 1,
    "keep": 0,
    "lean": False,
    "correlated": 0,
}


def described_as_now(found: dict[str, Any]) -> Description:
    """A job as checkpoints up to version 3 described it. A newer description passes through."""
    if "samples" in found or "model" not in found:
        return found
    found = _DEFAULTS | found
    (*sites, samples), pairs = json.loads(str(found.pop("model"))), found["overlap"] != "None"
    return found | {
        "samples": samples,
        "model's sites": json.dumps(sites),
        "model's kind": str(found["kind of model"]) or ("spins" if sites[0] else "target"),
        "observables": asked_for(json.loads(str(found["observables"]))),
        "overlap": found["overlap"] if pairs else "False",
        **Recipe.of(found, pairs).settings(),
    }


def _replicas(arrays: dict[str, np.ndarray], system: System, stored: PyTree) -> list[np.ndarray]:
    if system.in_bits:
        tiled = arrays["[0].replicas.packed"]  # (runs, tiles, words, 32, lanes)
        return [tiled.transpose(0, 1, 4, 3, 2).reshape(len(tiled), -1, tiled.shape[2])]
    # NumPy wrote bfloat16 as two raw bytes.
    leaves = jax.tree.leaves_with_path(stored)
    return [arrays[f"[0].replicas{jax.tree_util.keystr(place)}"].view(leaf.dtype) for place, leaf in leaves]


def unfinished_of_version_1(arrays: dict[str, AnyArray], system: System, stored: PyTree, sweeps: np.ndarray) -> Run:
    """Enough of the runs to go on with. The arrays are named by the pytree paths of that release's loop.

    `stored` has the form of the replicas.
    """
    runs, steps = arrays["[1]['log_q']"].shape
    arrays = arrays | {"[1]['_moments'].drift": unknown_drift(arrays["[1]['_moments'].influence"])}
    if (sums := arrays.get("[1]['_histogram'].sums")) is not None:
        arrays |= {f"[1]['_histogram'].{field}": part for field, part in without_sample(sums).items()}
    records: dict = {name: arrays.get(f"[1]['{name}']") for name in ("betas", *BY_STEP)}
    unknown = np.full_like(records["log_q"], np.nan)
    records |= dict.fromkeys(MOVE_RECORDS, unknown) | {"strengths": dict.fromkeys(system.terms, unknown)}
    records |= {"dwell": np.ones((runs, steps), np.int32), "sweeps": np.tile(sweeps[:steps], (runs, 1))}
    groups: dict[str, Any] = {"moments": Moments, "histogram": Histogram, "pairs": Pairs}
    for name, group in groups.items():
        parts: dict = {field: arrays.get(f"[1]['_{name}'].{field}") for field in group._fields}
        if parts["sums"] is not None:
            terms = len(system.terms) * (group is not Pairs)
            records[name] = group(*(with_unknown_terms(field, part, terms) for field, part in parts.items()))
    found = Run(
        best_energy=arrays.get("[0].best[0]"),
        best_state=arrays.get("[0].best[1]"),
        origin=Origin._make([None] * len(Origin._fields))._replace(key=arrays["[0].key"]),
        kept=Kept(_replicas(arrays, system, stored), np.ones(runs), arrays["[0].family_ends"], None),
        system=dataclasses.replace(
            system, observables=tuple(o for o in system.observables if o[0] not in RECORDED_AUTOMATICALLY)
        ),
        **records,
    )
    return with_columns_of(found, system)
