"""A folder that holds an ensemble's work so far.

Every file is written whole or not at all, and no file refers to another, so a crash at any moment
leaves a folder that resumes. A run is known by its key.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree, float_dtype
from pajax.annealing.settings import Settings
from pajax.io.archive import load, to_arrays
from pajax.io.files import UNFINISHED, read_arrays, write_arrays
from pajax.models.base import Model
from pajax.models.identity import signature, trial_moves, update_code
from pajax.models.observables import flattened
from pajax.run import Run, agree

CHECKPOINT_VERSION = 1

# Unfinished runs are written at most this often, and rarely enough to cost 5% of the time.
_LEAST_SECONDS = 1.0
_SECONDS_PER_SECOND_WRITING = 20


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


@jax.jit
def _probes(models: PyTree, betas: AnyArray) -> list[AnyArray]:
    def probe(model: Model) -> list[AnyArray]:
        if model._graph:
            move = jax.numpy.array([update_code(model), getattr(model, "packed", False)], float)
        else:
            move = flattened(trial_moves(model, model._probe_states(), betas))
        return [*signature(model, betas).values(), move]

    return jax.vmap(probe)(models)


def _describe(key: AnyArray, models: PyTree, betas: AnyArray, sweeps: int, settings: Settings) -> dict[str, Any]:
    """What must not change between a call and its resumption, by the name that the user knows."""
    system, options = settings.system, dataclasses.asdict(dataclasses.replace(settings, system=None))  # type: ignore[arg-type]
    del options["system"]
    graph = system.graph and (system.graph.lattice, _digest(system.graph.edges.tobytes()))
    probes = _probes(models, betas)
    return {
        "checkpoint version": CHECKPOINT_VERSION,
        "key": str(np.asarray(key).tolist()),
        "model": json.dumps([graph, system.size, system.linear, len(probes[0])]),
        "observables": json.dumps(system.observables),
        "betas": betas,
        "model parameters or move": np.concatenate([np.ravel(probe) for probe in probes]),
        "sweeps": sweeps,
        "overlap": str(system.pairing),
        "precision": str(float_dtype()),
        **options,
    }


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._due: dict[bytes, float] = {}

    @classmethod
    def open(
        cls, path: str | os.PathLike, key: AnyArray, models: PyTree, betas: AnyArray, sweeps: int, settings: Settings
    ) -> "Checkpoint":
        folder = Path(path)
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {folder} is a file")
        folder.mkdir(parents=True, exist_ok=True)
        wanted = {name: np.asarray(value) for name, value in _describe(key, models, betas, sweeps, settings).items()}
        job_file = folder / "job.npz"
        if not job_file.exists():
            if any(folder.glob("finished-*.npz")) and not job_file.exists():
                raise ValueError(f"{folder} holds runs but no job.npz to say what they are: use another folder")
            write_arrays(job_file, wanted)
        found = read_arrays(job_file)
        for name, value in wanted.items():
            old = found.get(name)
            numeric = old is not None and name == "model parameters or move"
            if not (agree(old, value) if numeric else old is not None and np.array_equal(old, value)):
                detail = f" ({old}, and now {value})" if value.ndim == 0 and name != "model" else ""
                raise ValueError(
                    f"the checkpoint in {folder} was made with different {name}{detail}: "
                    "repeat the first call's settings, or use another folder"
                )
        return cls(folder)

    def _path(self, kind: str, keys: np.ndarray) -> Path:
        return self.folder / f"{kind}-{_digest(keys.tobytes())}.npz"

    def load_finished(self, keys: np.ndarray) -> list[Run]:
        """The finished batches that hold any of these runs."""
        wanted, batches = {key.tobytes() for key in keys}, []
        for path in sorted(self.folder.glob("finished-*.npz")):
            try:
                batch = load(path)
            except ValueError as error:
                warnings.warn(f"{error}; its runs are computed again", stacklevel=4)
                continue
            if any(key.tobytes() in wanted for key in batch._origin.key):
                batches.append(batch)
        return batches

    def save_finished(self, keys: np.ndarray, runs: Run) -> None:
        write_arrays(self._path("finished", keys), to_arrays(runs))
        self._path("partial", keys).unlink(missing_ok=True)

    def has_partial(self, keys: np.ndarray) -> bool:
        return self._path("partial", keys).exists()

    def load_partial(self, keys: np.ndarray, like: PyTree) -> PyTree | None:
        """`like` is a state and one step's records, for their structure."""
        path = self._path("partial", keys)
        try:
            arrays = read_arrays(path)
            saved = jax.tree.map_with_path(lambda place, _: arrays[jax.tree_util.keystr(place)], like)
            if jax.tree.map(np.shape, saved[0]) != jax.tree.map(lambda leaf: leaf.shape, like[0]):
                raise ValueError("the population has another layout")
        except (KeyError, ValueError) as error:
            warnings.warn(f"{path} cannot be used ({error}); its runs start again", stacklevel=2)
            return None
        return saved

    def is_due(self, keys: np.ndarray) -> bool:
        now = time.monotonic()
        return now >= self._due.setdefault(keys.tobytes(), now)

    def save_partial(self, keys: np.ndarray, progress: PyTree) -> None:
        start = time.monotonic()
        arrays = {jax.tree_util.keystr(place): leaf for place, leaf in jax.tree.leaves_with_path(progress)}
        write_arrays(self._path("partial", keys), {"keys": keys, **arrays})
        end = time.monotonic()
        self._due[keys.tobytes()] = end + max(_LEAST_SECONDS, _SECONDS_PER_SECOND_WRITING * (end - start))

    def remove_leftovers(self, finished_keys: np.ndarray) -> None:
        """What a killed process left: files that it was still writing, and the progress of runs now finished."""
        finished = {key.tobytes() for key in finished_keys}
        for path in self.folder.glob("partial-*.npz"):
            # Another process may remove the file first, and a damaged one cannot say whose it is.
            with contextlib.suppress(FileNotFoundError, KeyError, ValueError):
                if all(key.tobytes() in finished for key in read_arrays(path)["keys"]):
                    path.unlink()
        for pattern in ("job", "finished-*", "partial-*"):
            for path in self.folder.glob(f".{pattern}.npz.*{UNFINISHED}"):
                path.unlink(missing_ok=True)
