"""What must not change between a call and its resumption, and whether a checkpoint's file belongs to a job."""

import collections
import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, PyTree
from pajax._xla import jit_for
from pajax.execution.job import Job
from pajax.io.archive import contents_to_arrays, identity_in
from pajax.io.older_checkpoints import described_as_now
from pajax.io.older_versions import known_update, with_no_exact_arrays
from pajax.io.probes import Probed
from pajax.models.observables import flattened
from pajax.models.protocol import Model
from pajax.records.identity import Identity, unknown_contents
from pajax.records.jobs import Description, described, difference, short_hash
from pajax.records.parts import Tuning
from pajax.records.run import Run
from pajax.records.sameness import close

CHECKPOINT_VERSION = 5

_PROBES = "model parameters or move"
_TUNED = "tunings of the move"
_NUDGE = 1 + 2**-20
_MOST_ODD_TRIALS = 3  # of the 128 trials may differ, since rounding can tip the decision to accept


class _Probes(NamedTuple):
    """What the job's models and their moves do. Each array has an axis of disorder samples first."""

    model: Probed
    move: AnyArray  # where a Target's own move takes fixed states; for spins, the code of the update
    nudged: AnyArray  # the same from states that differ by rounding
    trial: AnyArray  # which trial each number comes from

    @property
    def listed(self) -> list[AnyArray]:
        """The arrays that `job.npz` holds one after another."""
        return [*self.model.identity.parameters.values(), self.model.probe, self.move]


def _probe(models: PyTree, betas: AnyArray) -> _Probes:
    def of_sample(model: Model) -> _Probes:
        identity, probe = Probed.of_model(model, betas)
        # A plain dict would come out of `jit` sorted, and `job.npz` has the model's own order.
        probed = Probed(identity._replace(parameters=collections.OrderedDict(identity.parameters)), probe)
        if model.graph:
            update = jnp.array([model.update_code, 0], float)
            return _Probes(probed, update, update, update)
        states = model.probe_states()
        nudged = jax.tree.map(lambda x: x * _NUDGE if jnp.issubdtype(x.dtype, jnp.inexact) else x, states)
        moved = model.trial_moves(states, betas)
        trial = [
            [jnp.repeat(jnp.arange(len(x)) + side * len(x), x[0].size) for x in jax.tree.leaves(part)]
            for side, part in enumerate(moved)
        ]
        return _Probes(probed, *map(flattened, (moved, model.trial_moves(nudged, betas), trial)))

    return jax.vmap(of_sample)(models)


def _same_move(stored: np.ndarray, probes: _Probes, on_graph: bool) -> bool:
    """Whether a move did the same in its trials, up to the rounding of another CPU.

    A trial whose result changes when its state is nudged is chaotic, and is left out.
    """
    if stored.shape != probes.move.shape:
        return False
    if on_graph:
        # Version 1 also noted the kernel, which may change.
        return np.array_equal(known_update(stored[:, 0]), probes.move[:, 0])
    odd, chaotic = (set(probes.trial[~close(other, probes.move, 1e-4)]) for other in (stored, probes.nudged))
    return len(odd - chaotic) <= _MOST_ODD_TRIALS


def _same_tuning(first: Tuning | None, second: Tuning | None) -> bool:
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def _same_models(found: dict[str, Any], probes: _Probes, on_graph: bool, tuned: bool) -> bool:
    stored, parts = found[_PROBES], probes.listed
    ends = np.cumsum([part.size for part in parts])
    stored = stored[: ends[-1]] if tuned else stored  # version 4 also held trials of a tuned move
    if len(stored) != ends[-1]:
        return False
    *values, probe, move = (each.reshape(p.shape) for each, p in zip(np.split(stored, ends[:-1]), parts, strict=True))
    parameters = dict(zip(probes.model.identity.parameters, values, strict=True))
    if "tables.digest" in found:
        identity = identity_in(with_no_exact_arrays(found), parameters)
    else:
        identity = Identity(parameters, *[unknown_contents((), float)] * 2)
    return Probed(identity, probe).matches(probes.model) and _same_move(move, probes, on_graph)


def _beside_the_runs(job: Job, samples: int) -> Description:
    """What a `Run` does not record of its job."""
    if job.earlier:
        start = "runs " + short_hash(job.keys.tobytes() + job.earlier.records["log_q"].tobytes())
    else:
        start = str(np.asarray(job.key).tolist())
    measured = {name: np.flatnonzero(now).tolist() for name, now in sorted(job.schedule.measured.items())}
    tuning = b"".join(np.asarray(part).tobytes() for part in jax.tree.leaves(job.models.tuning))
    return {"key": start, "samples": samples, "measure_at": json.dumps(measured), _TUNED: short_hash(tuning)}


class OtherJob(ValueError):
    """A checkpoint belongs to another job. The text names what differs."""


class JobFile:
    """Tells a job's own files and runs from others.

    A run is known by its key and its model, since two disorder samples may share a key.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._probes = job, jax.device_get(jit_for(_probe, job.models)(job.models, job.probe_betas))
        self._on_graph = job.settings.system.graph is not None
        self._beside = _beside_the_runs(job, len(self._probes.move))
        whole = self._beside | described(job.settings.system, job.settings.recipe, job.schedule)
        self._described = {name: np.asarray(value) for name, value in whole.items()}
        self._with_key = collections.defaultdict(list)
        for run, key in enumerate(job.keys):
            self._with_key[key.tobytes()].append(run)

    def knows(self, key: np.ndarray) -> bool:
        return key.tobytes() in self._with_key

    def name_of(self, runs: np.ndarray) -> str:
        """A name for the file of these runs, which no other job's file can have."""
        models = [part[self._job.samples[runs]] for part in jax.tree.leaves((self._probes.model, self._probes.move))]
        return short_hash(
            b"".join(part.tobytes() for part in (runs + self._job.first_run, *self._described.values(), *models))
        )

    def whole(self) -> dict[str, np.ndarray]:
        """The content of `job.npz`."""
        probes = np.concatenate([np.ravel(part) for part in self._probes.listed])
        contents = contents_to_arrays(self._probes.model.identity)
        return {"checkpoint version": np.asarray(CHECKPOINT_VERSION), **self._described, _PROBES: probes, **contents}

    def stamp(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """What a file of these runs holds beside them."""
        moves = {"move": self._probes.move[np.unique(self._job.samples[runs])]}
        return {f"job.{name}": np.asarray(value) for name, value in (self._beside | moves).items()}

    def require_whole(self, found: dict[str, Any]) -> None:
        if other := difference(described_as_now(found), self._described):
            raise OtherJob(str(other))
        if not _same_models(found, self._probes, self._on_graph, self._job.models.tuning is not None):
            raise OtherJob(_PROBES)

    def _is_run(self, stored: Run, row: int, run: int) -> bool:
        theirs = jax.tree.map(lambda leaf: leaf[row], Probed.of_runs(stored))
        ours = jax.tree.map(lambda leaf: leaf[self._job.samples[run]], self._probes.model)
        past = self._job.earlier.records["log_q"][run] if self._job.earlier else np.zeros(0)
        return theirs.matches(ours) and np.array_equal(stored.log_q[row, : len(past)], past)

    def rows_of(self, stored: Run, arrays: dict[str, np.ndarray], finished: bool) -> dict[int, int]:
        """For each run of the job that a file holds, its row there."""
        stamp = {name.removeprefix("job."): value for name, value in arrays.items() if name.startswith("job.")}
        job, first = self._job, stored[0]
        # An unfinished run serves any job that begins as it has. Steps before an `extend` belong to the runs.
        steps = slice(job.earlier.steps - 1 if job.earlier else 0, None if finished else len(first.betas))
        theirs = described_as_now(stamp) | described(stored.system, first.origin.recipe, first, steps)
        ours = self._beside | described(job.settings.system, job.settings.recipe, job.schedule, steps)
        if other := difference(theirs, ours, but=() if finished else ("keep",)):
            raise OtherJob(str(other))
        rows: dict[int, int] = {}
        for row, key in enumerate(stored.origin.key):
            same = [run for run in self._with_key.get(key.tobytes(), ()) if self._is_run(stored, row, run)]
            if self.knows(key) and not same:
                raise OtherJob(_PROBES)
            rows |= dict.fromkeys(same, row)
        probes = jax.tree.map(lambda leaf: leaf[np.unique(self._job.samples[list(rows)])], self._probes)
        if self._on_graph:
            same_move = (stored.origin.update == self._probes.move[0, 0]).all()
        elif job.models.tuning is not None:  # version 4 has no digest of it, but the runs hold it
            same_move = _TUNED in stamp or _same_tuning(stored.system.tuning, job.settings.system.tuning)
        else:  # with fewer runs than before, some of the file's samples may be left out
            same_move = (
                len(stamp.get("move", ())) != len(probes.move) or not rows or _same_move(stamp["move"], probes, False)
            )
        if not same_move:
            raise OtherJob(_PROBES)
        return rows
