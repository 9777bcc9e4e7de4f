"""A checkpoint's `job.npz`: what must not change between a call and its resumption."""

import collections
import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, PyTree, float_dtype
from pajax.annealing.settings import Settings
from pajax.execution.job import Job
from pajax.io.files import read_arrays, write_arrays
from pajax.models.base import Model
from pajax.models.identity import MOVE_TRIALS, signature, trial_moves, update_code
from pajax.models.observables import flattened
from pajax.run import sweeps_in_short
from pajax.sameness import agree, close, same_signature

CHECKPOINT_VERSION = 2

_PROBES = "model parameters or move"
_DEFAULTS = {"measure_at": "{}", "kind of model": "", "pair_observables": "[]"} | {
    field.name: field.default for field in dataclasses.fields(Settings) if field.default is not dataclasses.MISSING
}
_NUDGE = 1 + 2**-20
_MOST_ODD_TRIALS = 3  # of 128: rounding can tip the decision to accept


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


class _Probes(NamedTuple):
    """Each array has an axis of disorder samples first."""

    signature: collections.OrderedDict  # a plain dict would come out of `jit` sorted
    move: AnyArray  # where a Target's move takes fixed states; else the update
    nudged: AnyArray  # the same from states that differ by rounding
    trial: AnyArray  # which trial each number comes from


@jax.jit
def _probe(models: PyTree, betas: AnyArray) -> _Probes:
    def of_sample(model: Model) -> _Probes:
        parts = collections.OrderedDict(signature(model, betas))
        if model._graph:
            update = jnp.array([update_code(model), 0], float)
            return _Probes(parts, update, update, update)
        states = model._probe_states()
        nudged = jax.tree.map(lambda x: x * _NUDGE if jnp.issubdtype(x.dtype, jnp.inexact) else x, states)
        moved = trial_moves(model, states, betas)
        trial = [
            [jnp.repeat(jnp.arange(MOVE_TRIALS) + side * MOVE_TRIALS, x[0].size) for x in jax.tree.leaves(part)]
            for side, part in enumerate(moved)
        ]
        return _Probes(parts, flattened(moved), flattened(trial_moves(model, nudged, betas)), flattened(trial))

    return jax.vmap(of_sample)(models)


def _same_model(stored: np.ndarray, probes: _Probes, on_graph: bool) -> bool:
    """Up to the rounding of another CPU. A trial that a nudge sends elsewhere is chaotic, and says nothing."""
    parts = [*probes.signature.values(), probes.move]
    ends = np.cumsum([part.size for part in parts])
    if len(stored) != ends[-1]:
        return False
    *old, move = (values.reshape(part.shape) for values, part in zip(np.split(stored, ends[:-1]), parts, strict=True))
    if not same_signature(dict(zip(probes.signature, old, strict=True)), probes.signature):
        return False
    if on_graph:
        return np.array_equal(move[:, 0], probes.move[:, 0])  # version 1 also noted the kernel, which may change
    odd, chaotic = (set(probes.trial[~close(other, probes.move, 1e-4)]) for other in (move, probes.nudged))
    return len(odd - chaotic) <= _MOST_ODD_TRIALS


def _describe(job: Job, probes: _Probes) -> dict[str, Any]:
    """By the names that the user knows."""
    system, schedule = job.settings.system, job.schedule
    grid = system.graph.lattice if system.graph else None
    graph = system.graph and (grid and grid.shape, digest(system.graph.edges.tobytes()))
    if job.earlier:
        start = "runs " + digest(job.keys.tobytes() + job.earlier.records["log_q"].tobytes())
    else:
        start = str(np.asarray(job.key).tolist())
    return {
        "key": start,
        "model": json.dumps([graph, system.size, system.linear, len(probes.move)]),
        "kind of model": "" if system.kind in ("spins", "target") else system.kind,
        "observables": json.dumps(system.observables),
        "pair_observables": json.dumps(system.pair_observables),
        "betas": schedule.betas,
        _PROBES: np.concatenate([np.ravel(part) for part in (*probes.signature.values(), probes.move)]),
        "sweeps": sweeps_in_short(schedule.sweeps),
        "measure_at": json.dumps(
            {name: np.flatnonzero(now).tolist() for name, now in sorted(schedule.measured.items())}
        ),
        "overlap": str(system.pairing),
        "precision": str(float_dtype()),
        **{name: value for name, value in vars(job.settings).items() if name not in ("system", "fixed_sweeps")},
    }


def claim(folder: Path, job: Job) -> None:
    """Write the job file of a new folder, or check the job against that of an old one."""
    path, probes = folder / "job.npz", jax.device_get(_probe(job.models, job.schedule.betas))
    wanted = {name: np.asarray(value) for name, value in _describe(job, probes).items()}
    if not path.exists():
        # Another process may have written the file, and runs, since the first look.
        if any(folder.glob("finished-*.npz")) and not path.exists():
            raise ValueError(f"{folder} holds runs but no job.npz to say what they are: use another folder")
        write_arrays(path, {"checkpoint version": np.asarray(CHECKPOINT_VERSION), **wanted})
    found: dict[str, Any] = _DEFAULTS | read_arrays(path)
    if found.get("checkpoint version", 0) > CHECKPOINT_VERSION:
        raise ValueError(f"the checkpoint in {folder} is from a newer pajax: upgrade pajax")

    def same(name: str, old: Any, new: np.ndarray) -> bool:
        if name == _PROBES:
            return _same_model(old, probes, job.settings.system.graph is not None)
        return agree(old, new) if name == "betas" else np.array_equal(old, new)

    for name, value in wanted.items():
        if name not in found or not same(name, found[name], value):
            detail = f" ({found.get(name)}, and now {value})" if value.ndim == 0 and name != "model" else ""
            raise ValueError(
                f"the checkpoint in {folder} was made with different {name}{detail}: "
                "repeat the first call's settings, or use another folder"
            )
