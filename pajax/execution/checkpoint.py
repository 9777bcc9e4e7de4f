"""A folder that holds an ensemble's work so far.

Every file is written whole or not at all, and says which job it belongs to. So a crash at any moment, or the loss of
any file, leaves a folder that resumes.
"""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pajax.annealing.keeping import Progress, progress_of, stored_form
from pajax.execution.job import Job
from pajax.execution.job_file import CHECKPOINT_VERSION, JobFile, OtherJob
from pajax.io.archive import runs_in, to_arrays
from pajax.io.files import UNFINISHED, read_arrays, sync_folder, write_arrays
from pajax.io.older_checkpoints import unfinished_of_version_1
from pajax.records.jobs import with_columns_of
from pajax.records.run import Run

# Unfinished runs are written at most this often, and rarely enough to cost 5% of the time.
_LEAST_SECONDS = 1.0
_SECONDS_PER_SECOND_WRITING = 20


_OURS_BY_ITS_FOLDER = 1  # in this version, only job.npz says which model an unfinished run belongs to

Rows = dict[int, int]  # for each run of the job that a file holds, its row there


def _keys_in(path: Path) -> np.ndarray:
    """Version 1 named a progress file's array of keys in the plural."""
    (keys,) = read_arrays(path, only=("key", "keys")).values()
    return keys


def finished_runs(folder: Path) -> int:
    keys = set[bytes]()
    for path in folder.glob("finished-*.npz"):
        with contextlib.suppress(FileNotFoundError, KeyError, ValueError):
            keys.update(key.tobytes() for key in _keys_in(path))
    return len(keys)


class Checkpoint:
    """The folder of one job. Its methods name runs by their numbers within the job."""

    def __init__(self, path: str | os.PathLike, job: Job) -> None:
        self.folder, self._job, self._job_file = Path(path), job, JobFile(job)
        self._due: dict[bytes, float] = {}
        self._version = CHECKPOINT_VERSION
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {self.folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        sync_folder(self.folder.parent)
        try:
            self._claim()
        except OtherJob as difference:
            raise ValueError(
                f"the checkpoint in {self.folder} was made with different {difference}: "
                "repeat the first call's settings, or use another folder"
            ) from None

    def _claim(self) -> None:
        """Check the job against `job.npz`, or without that against the runs in the folder."""
        path = self.folder / "job.npz"
        try:
            found = read_arrays(path)
        except (FileNotFoundError, ValueError) as error:
            self._require_own_runs()
            if isinstance(error, ValueError):
                warnings.warn(f"{error}; it is written again, and no run is lost", stacklevel=2)
            write_arrays(path, self._job_file.whole())
            found = read_arrays(path)  # another process may have written it since
        self._version = int(found.get("checkpoint version", 0))
        if self._version > CHECKPOINT_VERSION:
            raise ValueError(f"the checkpoint in {self.folder} is from a newer pajax: upgrade pajax")
        self._job_file.require_whole(found)

    def _require_own_runs(self) -> None:
        difference = None
        for path in (*self._files("finished"), *self._files("partial")):
            try:
                if self._read(path)[0]:
                    return
            except OtherJob as error:
                difference = error
            except (FileNotFoundError, KeyError, ValueError):
                continue
        if difference:
            raise difference

    def _files(self, kind: str) -> list[Path]:
        return sorted(self.folder.glob(f"{kind}-*.npz"))

    def _read(self, path: Path) -> tuple[Rows, Any]:
        """The job's runs that a file holds, as a finished `Run` or as `Progress`."""
        arrays, finished, settings = read_arrays(path), path.name.startswith("finished"), self._job.settings
        if "keys" in arrays:
            if self._version != _OURS_BY_ITS_FOLDER:
                raise ValueError("only its lost job.npz said which model it belongs to")
            rows = {key.tobytes(): row for row, key in enumerate(arrays["keys"])}
            found = {run: rows[key.tobytes()] for run, key in enumerate(self._job.keys) if key.tobytes() in rows}
            form = stored_form(self._job.model, settings.engine)
            stored = unfinished_of_version_1(arrays, settings.system, form, self._job.schedule.sweeps)
        else:
            stored = runs_in(arrays, path)
            found, stored = self._job_file.rows_of(stored, arrays, finished), with_columns_of(stored, settings.system)
        return found, stored if finished else progress_of(stored, settings)

    def _load(self, kind: str, runs: np.ndarray) -> Iterator[tuple[Rows, Any]]:
        keys, wanted = {key.tobytes() for key in self._job.keys[runs]}, set(runs.tolist())
        for path in self._files(kind) if wanted else ():
            try:
                if keys.isdisjoint(key.tobytes() for key in _keys_in(path)):
                    continue
                rows, stored = self._read(path)
            except FileNotFoundError:
                continue  # another process has just finished its runs
            except OtherJob as difference:
                warnings.warn(f"{path} was made with different {difference}, and is left alone", stacklevel=2)
            except (KeyError, ValueError) as error:
                warnings.warn(f"{path} cannot be used ({error}); its runs are computed again", stacklevel=2)
            else:
                yield {run: row for run, row in rows.items() if run in wanted}, stored

    def load_finished(self, runs: np.ndarray) -> list[tuple[Rows, Run]]:
        return list(self._load("finished", runs))

    def load_unfinished(self, runs: np.ndarray) -> list[tuple[Rows, Progress]]:
        """The progress of these runs, with the file that has come furthest first."""
        return sorted(self._load("partial", runs), key=lambda found: -found[1].steps)

    def _path(self, kind: str, runs: np.ndarray) -> Path:
        return self.folder / f"{kind}-{self._job_file.name_of(runs)}.npz"

    def save_finished(self, runs: np.ndarray, finished: Run) -> None:
        write_arrays(self._path("finished", runs), to_arrays(finished) | self._job_file.stamp(runs))
        self._path("partial", runs).unlink(missing_ok=True)

    def is_due(self, runs: np.ndarray) -> bool:
        now = time.monotonic()
        return now >= self._due.setdefault(runs.tobytes(), now)

    def save_unfinished(self, runs: np.ndarray, so_far: Callable[[], Run]) -> None:
        """An unfinished run is stored as a shorter one that kept all its states."""
        start = time.monotonic()
        write_arrays(self._path("partial", runs), to_arrays(so_far()) | self._job_file.stamp(runs))
        end = time.monotonic()
        self._due[runs.tobytes()] = end + max(_LEAST_SECONDS, _SECONDS_PER_SECOND_WRITING * (end - start))

    def remove_leftovers(self) -> None:
        """Once the job is finished, removes what killed processes left: half-written files, and saved progress."""
        for path in self._files("partial"):
            # Another process may remove the file first, and a damaged or foreign one is not ours to remove.
            with contextlib.suppress(FileNotFoundError, KeyError, ValueError):
                if all(map(self._job_file.knows, _keys_in(path))) and self._read(path)[0]:
                    path.unlink()
        for pattern in ("job", "finished-*", "partial-*"):
            for path in self.folder.glob(f".{pattern}.npz.*{UNFINISHED}"):
                path.unlink(missing_ok=True)
