"""A folder that holds an ensemble's work so far.

Every file is written whole or not at all, and no file refers to another, so a crash at any moment
leaves a folder that resumes. A run is known by its key.
"""

import contextlib
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pajax.annealing.keeping import Progress, progress_of
from pajax.execution.job import Job
from pajax.execution.job_file import claim, digest
from pajax.execution.migration import progress_from_version_1
from pajax.io.archive import load, to_arrays
from pajax.io.files import UNFINISHED, read_arrays, sync_folder, write_arrays
from pajax.run import Run

# Unfinished runs are written at most this often, and rarely enough to cost 5% of the time.
_LEAST_SECONDS = 1.0
_SECONDS_PER_SECOND_WRITING = 20


def _keys_in(path: Path) -> set[bytes]:
    """Version 1 named a progress file's array of keys in the plural."""
    (keys,) = read_arrays(path, only=("key", "keys")).values()
    return {key.tobytes() for key in keys}


class Checkpoint:
    def __init__(self, path: str | os.PathLike, job: Job) -> None:
        self.folder, self._job = Path(path), job
        self._due: dict[bytes, float] = {}
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {self.folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        sync_folder(self.folder.parent)
        claim(self.folder, job)

    def _path(self, kind: str, keys: np.ndarray) -> Path:
        return self.folder / f"{kind}-{digest(keys.tobytes())}.npz"

    def load_finished(self, keys: np.ndarray) -> list[Run]:
        """The finished batches that hold any of these runs."""
        wanted, batches = {key.tobytes() for key in keys}, []
        for path in sorted(self.folder.glob("finished-*.npz")):
            try:
                batch = load(path)
            except ValueError as error:
                warnings.warn(f"{error}; its runs are computed again", stacklevel=2)
                continue
            if any(key.tobytes() in wanted for key in batch._origin.key):
                batches.append(batch)
        return batches

    def save_finished(self, keys: np.ndarray, runs: Run) -> None:
        write_arrays(self._path("finished", keys), to_arrays(runs))
        self._path("partial", keys).unlink(missing_ok=True)

    def _progress(self, path: Path) -> Progress:
        if "keys" in read_arrays(path, only=("keys",)):
            return progress_from_version_1(read_arrays(path), self._job)
        return progress_of(load(path), self._job.settings)

    def load_unfinished(self, keys: np.ndarray) -> list[Progress]:
        """The unfinished batches that hold any of these runs, the furthest first."""
        wanted, batches = {key.tobytes() for key in keys}, []
        for path in sorted(self.folder.glob("partial-*.npz")) if wanted else ():
            try:
                if _keys_in(path) & wanted:
                    batches.append(self._progress(path))
            except FileNotFoundError:
                continue  # another process has just finished its runs
            except (KeyError, ValueError) as error:
                warnings.warn(f"{path} cannot be used ({error}); its runs start again", stacklevel=2)
        return sorted(batches, key=lambda progress: -progress.steps)

    def is_due(self, keys: np.ndarray) -> bool:
        now = time.monotonic()
        return now >= self._due.setdefault(keys.tobytes(), now)

    def save_unfinished(self, keys: np.ndarray, so_far: Callable[[], Run]) -> None:
        """An unfinished run is stored as a shorter one that kept all its states."""
        start = time.monotonic()
        write_arrays(self._path("partial", keys), to_arrays(so_far()))
        end = time.monotonic()
        self._due[keys.tobytes()] = end + max(_LEAST_SECONDS, _SECONDS_PER_SECOND_WRITING * (end - start))

    def remove_leftovers(self, finished_keys: np.ndarray) -> None:
        """What a killed process left: files that it was still writing, and the progress of runs now finished."""
        finished = {key.tobytes() for key in finished_keys}
        for path in self.folder.glob("partial-*.npz"):
            # Another process may remove the file first, and a damaged one cannot say whose it is.
            with contextlib.suppress(FileNotFoundError, KeyError, ValueError):
                if _keys_in(path) <= finished:
                    path.unlink()
        for pattern in ("job", "finished-*", "partial-*"):
            for path in self.folder.glob(f".{pattern}.npz.*{UNFINISHED}"):
                path.unlink(missing_ok=True)
