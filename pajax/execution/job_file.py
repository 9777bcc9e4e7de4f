"""What must not change between a call and its resumption, and whether a checkpoint's file belongs to a job."""

import collections
import dataclasses
import hashlib
import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, PyTree, float_dtype
from pajax._xla import jit_for
from pajax.annealing.settings import Settings
from pajax.execution.job import Job
from pajax.io.archive import identities_in, identities_to_arrays
from pajax.io.older_versions import known_update
from pajax.models.observables import flattened
from pajax.models.protocol import Model
from pajax.records.parts import RESAMPLING_NAMES, Identity, Known, sweeps_in_short, unknown_identities
from pajax.records.run import Run
from pajax.records.sameness import agree, close, same_model, same_path
from pajax.records.system import System

CHECKPOINT_VERSION = 4

_PROBES = "model parameters or move"
_BEFORE_PATHS = {"moving terms": "[]", "strengths": np.zeros(0), "dwell": 1}
_DEFAULTS = {
    "measure_at": "{}",
    "kind of model": "",
    "pair_observables": "[]",
    **_BEFORE_PATHS,
    **{field.name: field.default for field in dataclasses.fields(Settings) if field.default is not dataclasses.MISSING},
}
_UP_TO_ROUNDING = {"betas": agree, "strengths": lambda first, second: same_path({"": first}, {"": second})}
_UNNAMED = {"spins": "", "target": ""}  # the kinds that version 1 knew, and did not note
_NUDGE = 1 + 2**-20
_MOST_ODD_TRIALS = 3  # of 128: rounding can tip the decision to accept


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


class _Probes(NamedTuple):
    """Each array has an axis of disorder samples first."""

    signature: collections.OrderedDict  # a plain dict would come out of `jit` sorted
    identities: dict[str, Identity]
    move: AnyArray  # where a Target's move takes fixed states; else the update
    nudged: AnyArray  # the same from states that differ by rounding
    trial: AnyArray  # which trial each number comes from

    @property
    def model(self) -> Known:
        return Known(self.signature, self.identities)


def _probe(models: PyTree, betas: AnyArray) -> _Probes:
    def of_sample(model: Model) -> _Probes:
        parts = collections.OrderedDict(model.signature(betas))
        if model.graph:
            update = jnp.array([model.update_code, 0], float)
            return _Probes(parts, model.identities(), update, update, update)
        states = model.probe_states()
        nudged = jax.tree.map(lambda x: x * _NUDGE if jnp.issubdtype(x.dtype, jnp.inexact) else x, states)
        moved = model.trial_moves(states, betas)
        trial = [
            [jnp.repeat(jnp.arange(len(x)) + side * len(x), x[0].size) for x in jax.tree.leaves(part)]
            for side, part in enumerate(moved)
        ]
        return _Probes(parts, model.identities(), *map(flattened, (moved, model.trial_moves(nudged, betas), trial)))

    return jax.vmap(of_sample)(models)


def _same_move(stored: np.ndarray, probes: _Probes, on_graph: bool) -> bool:
    """Up to the rounding of another CPU. A trial that a nudge sends elsewhere is chaotic, and says nothing."""
    if stored.shape != probes.move.shape:
        return False
    if on_graph:
        return np.array_equal(
            known_update(stored[:, 0]), probes.move[:, 0]
        )  # version 1 also noted the kernel, which may change
    odd, chaotic = (set(probes.trial[~close(other, probes.move, 1e-4)]) for other in (stored, probes.nudged))
    return len(odd - chaotic) <= _MOST_ODD_TRIALS


def _same_models(found: dict[str, Any], probes: _Probes, on_graph: bool) -> bool:
    stored, parts = found[_PROBES], [*probes.signature.values(), probes.move]
    ends = np.cumsum([part.size for part in parts])
    if len(stored) != ends[-1]:
        return False
    *old, move = (values.reshape(part.shape) for values, part in zip(np.split(stored, ends[:-1]), parts, strict=True))
    identities = identities_in(found) if "tables.digest" in found else unknown_identities((), float)
    same = same_model(Known(dict(zip(probes.signature, old, strict=True)), identities), probes.model)
    return same and _same_move(move, probes, on_graph)


def _of_system(system: System, samples: int) -> dict[str, Any]:
    grid = system.graph.lattice if system.graph else None
    graph = system.graph and (grid and grid.shape, digest(system.graph.edges.tobytes()))
    return {
        "model": json.dumps([graph, system.size, system.thermal, samples]),
        "kind of model": _UNNAMED.get(system.kind, system.kind) + system.layout,
        "observables": json.dumps(system.observables),
        "pair_observables": json.dumps(system.pair_observables),
        "overlap": str(system.pairing),
    }


def _describe(job: Job, samples: int) -> dict[str, Any]:
    """By the names that the user knows."""
    if job.earlier:
        start = "runs " + digest(job.keys.tobytes() + job.earlier.records["log_q"].tobytes())
    else:
        start = str(np.asarray(job.key).tolist())
    measured = {name: np.flatnonzero(now).tolist() for name, now in sorted(job.schedule.measured.items())}
    return {
        "key": start,
        **_of_system(job.settings.system, samples),
        "betas": job.schedule.betas,
        "sweeps": sweeps_in_short(job.schedule.sweeps),
        "moving terms": json.dumps(job.settings.system.moving),
        "strengths": np.ravel([job.schedule.strengths[name] for name in job.settings.system.moving]),
        "dwell": sweeps_in_short(job.schedule.dwell),
        "measure_at": json.dumps(measured),
        "precision": str(float_dtype()),
        **{
            name: value
            for name, value in vars(job.settings).items()
            if name not in ("system", "engine", "fixed_sweeps", "dwells")
        },
    }


def _implied(runs: Run, job: Job, samples: int, finished: bool) -> dict[str, Any]:
    """Before version 3 a file of runs did not describe its job, but its records tell most of it."""
    settings, origin = job.settings, runs.origin
    rest = slice(0) if finished else slice(runs.log_q.shape[1], None)
    kept = 0 if runs.kept is None else "all" if runs.kept.family_ends.size else int(runs.kept.count[0])
    pairs = runs.pairs and runs.pairs.sample.shape[-2]
    return _of_system(runs.system, samples) | {
        **_BEFORE_PATHS,
        "betas": np.append(runs.betas[0], job.schedule.betas[rest]),
        "sweeps": sweeps_in_short(np.append(runs.sweeps[0], job.schedule.sweeps[rest])),
        "precision": str(runs.log_q.dtype),
        "population": origin.population[0],
        "resampling": RESAMPLING_NAMES[origin.resampling[0]],
        "moments": runs.moments.sums.shape[-1],
        "energy_bins": runs.histogram.counts.shape[-1] if runs.histogram else 0,
        "overlap_samples": pairs if pairs and pairs != settings.slots else settings.overlap_samples,
        "lean": settings.lean == (runs.moments.counts.shape[-1] == settings.blocks),
        "keep": kept if finished else settings.keep,
    }


class OtherJob(ValueError):
    """Its text names what differs."""


class JobIdentity:
    """A run is known by its job, its key and its model. Two disorder samples may well share a key."""

    def __init__(self, job: Job) -> None:
        self._job, self._probes = job, jax.device_get(jit_for(_probe, job.models)(job.models, job.landmarks))
        self._on_graph = job.settings.system.graph is not None
        self._described = {name: np.asarray(value) for name, value in _describe(job, len(self._probes.move)).items()}
        self._with_key = collections.defaultdict(list)
        for run, key in enumerate(job.keys):
            self._with_key[key.tobytes()].append(run)

    def knows(self, key: np.ndarray) -> bool:
        return key.tobytes() in self._with_key

    def name_of(self, runs: np.ndarray) -> str:
        """For their file, which thus never replaces that of another job."""
        models = [part[self._job.samples[runs]] for part in jax.tree.leaves((self._probes.model, self._probes.move))]
        return digest(
            b"".join(part.tobytes() for part in (runs + self._job.first_run, *self._described.values(), *models))
        )

    def whole(self) -> dict[str, np.ndarray]:
        """The content of `job.npz`."""
        probes = np.concatenate([np.ravel(part) for part in (*self._probes.signature.values(), self._probes.move)])
        identities = identities_to_arrays(self._probes.identities)
        return {"checkpoint version": np.asarray(CHECKPOINT_VERSION), **self._described, _PROBES: probes, **identities}

    def stamp(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """What a file of these runs holds beside them."""
        moves = {"move": self._probes.move[np.unique(self._job.samples[runs])]}
        return {f"job.{name}": value for name, value in (self._described | moves).items()}

    def _require_settings(self, found: dict[str, Any]) -> None:
        for name, value in self._described.items():
            if name not in found or not _UP_TO_ROUNDING.get(name, np.array_equal)(found[name], value):
                detail = f" ({found.get(name)}, and now {value})" if value.ndim == 0 and name != "model" else ""
                raise OtherJob(f"{name}{detail}")

    def require_whole(self, found: dict[str, Any]) -> None:
        self._require_settings(_DEFAULTS | found)
        if not _same_models(found, self._probes, self._on_graph):
            raise OtherJob(_PROBES)

    def _is_run(self, stored: Run, row: int, run: int) -> bool:
        theirs = jax.tree.map(lambda leaf: leaf[row], stored.origin.model)
        ours = jax.tree.map(lambda leaf: leaf[self._job.samples[run]], self._probes.model)
        past = self._job.earlier.records["log_q"][run] if self._job.earlier else np.zeros(0)
        return same_model(theirs, ours) and np.array_equal(stored.log_q[row, : len(past)], past)

    def rows_of(self, stored: Run, arrays: dict[str, np.ndarray], finished: bool) -> dict[int, int]:
        """For each run of the job that a file holds, its row there."""
        stamp = {name.removeprefix("job."): value for name, value in arrays.items() if name.startswith("job.")}
        self._require_settings(
            _DEFAULTS | stamp
            if stamp
            else self._described | _implied(stored, self._job, len(self._probes.move), finished)
        )
        rows: dict[int, int] = {}
        for row, key in enumerate(stored.origin.key):
            same = [run for run in self._with_key.get(key.tobytes(), ()) if self._is_run(stored, row, run)]
            if self.knows(key) and not same:
                raise OtherJob(_PROBES)
            rows |= dict.fromkeys(same, row)
        probes = jax.tree.map(lambda leaf: leaf[np.unique(self._job.samples[list(rows)])], self._probes)
        if self._on_graph:
            same_move = (stored.origin.update == self._probes.move[0, 0]).all()
        else:  # with fewer runs than before, some of the file's samples may be left out
            same_move = (
                len(stamp.get("move", ())) != len(probes.move) or not rows or _same_move(stamp["move"], probes, False)
            )
        if not same_move:
            raise OtherJob(_PROBES)
        return rows
