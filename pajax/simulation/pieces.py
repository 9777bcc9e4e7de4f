"""Anneal drawn samples in pieces. Each sample gets one run that is just good enough, and processes share the pieces."""

import contextlib
import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._checks import steps_at
from pajax._threefry import folded_in
from pajax._xla import available_devices, is_accelerator
from pajax.analysis.averaging.doubts import unequilibrated_steps
from pajax.analysis.averaging.inputs import for_each_sample
from pajax.execution.dispatch import execute
from pajax.execution.job import Job
from pajax.execution.processes import of_all_processes
from pajax.io.archive import runs_in, to_arrays
from pajax.io.files import read_arrays, write_arrays
from pajax.io.merging import concatenated
from pajax.methods.options import Options
from pajax.methods.samples import as_samples, require_same_models
from pajax.models.protocol import Model
from pajax.records.jobs import with_columns_of
from pajax.records.run import BY_STEP, Run, shown_in_temperatures
from pajax.simulation.plan_file import claimed
from pajax.simulation.protocol import Protocol
from pajax.simulation.task import Task

PIECE = 32  # samples; checkpoints depend on it
_FOR_HARD_SAMPLES = ((1, 1), (1, 3), (4, 3), (4, 9), (16, 9), (16, 27), (64, 27))  # factors on R and θ, in turn
_AHEAD = 1024  # a process looks through so many pieces for one that no other has taken
_POLLING_SECONDS = 0.1


def for_a_hard_sample(protocol: Protocol, attempt: int) -> Protocol:
    replicas, sweeps = _FOR_HARD_SAMPLES[attempt]
    return dataclasses.replace(protocol, population=replicas * protocol.population, sweeps=sweeps * protocol.sweeps)


class Annealed(NamedTuple):
    """A piece of samples."""

    runs: Run  # (samples, 1), with only the first step and those that were asked for
    doubtful: np.ndarray  # (samples, steps), by the diagnosis of the whole runs
    attempts: np.ndarray  # that each had before its last


def _only_at(runs: Run, steps: np.ndarray) -> Run:
    """The runs with only these steps. Each one's ln Q includes those of the steps that were dropped before it."""
    fields = jax.tree.map(lambda leaf: leaf[:, :, steps], {name: getattr(runs, name) for name in ("betas", *BY_STEP)})
    fields["log_q"] = np.diff(runs.log_q.cumsum(2, dtype=float)[:, :, steps], prepend=0).astype(runs.log_q.dtype)
    return dataclasses.replace(runs, **fields, kept=None)


class Pieces:
    """The pieces of one protocol. With `retries`, a sample in doubt is annealed again with more effort."""

    def __init__(
        self, task: Task, draw: Callable[[int], Model], protocol: Protocol, folder: Path | None, retries: bool = True
    ) -> None:
        self._task, self._draw, self._protocol, self._folder = task, draw, protocol, folder
        self._steps = np.union1d(0, steps_at(protocol.betas, task.request.betas))
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        self._attempts = len(_FOR_HARD_SAMPLES) if retries else 1
        self.seconds = 0.0  # that the last one took to anneal

    def _models(self, number: int) -> Any:
        return as_samples([self._draw(n) for n in range(number * PIECE, (number + 1) * PIECE)])[0]

    def _job(self, models: Any, number: int, attempt: int) -> Job:
        own, count = for_a_hard_sample(self._protocol, attempt), len(jax.tree.leaves(models)[0])
        options = Options(population=own.population, sweeps=own.sweeps, **own.options)
        job = options.job((count, 1), models, own.betas, np.asarray(folded_in(folded_in(own.key, number), attempt)))
        return job.shown_in_temperatures(own.in_temperatures)

    def _attempt(self, models: Any, number: int, attempt: int, deadline: float) -> tuple[Run, np.ndarray]:
        batch = PIECE if is_accelerator() else None
        job = dataclasses.replace(self._job(models, number, attempt), shared=False, deadline=deadline, batch=batch)
        # A whole piece is batched as suits the device. Hard samples vary in number, and each batch size would compile.
        runs = jax.device_get(execute(job, False, batch or (len(available_devices()) if attempt else None)))
        return _only_at(runs, self._steps), for_each_sample(unequilibrated_steps, runs)

    def _annealed(self, number: int, needed: bool) -> Annealed:
        """Anneals a piece. A `needed` one outlasts the deadline, and its hard samples then stay in doubt."""
        start, models = time.monotonic(), self._models(number)
        parts, hard, attempts, place = list[tuple](), np.arange(PIECE), np.zeros(PIECE, np.int8), np.zeros(PIECE, int)
        for attempt in range(self._attempts):
            deadline = math.inf if needed and not attempt else self._task.deadline
            try:
                runs, doubtful = self._attempt(jax.tree.map(lambda x, n=hard: x[n], models), number, attempt, deadline)
            except (TimeoutError, MemoryError) as error:
                if not attempt or (isinstance(error, TimeoutError) and not needed):
                    raise
                break
            attempts[hard], place[hard] = attempt, sum(len(each) for each, _ in parts) + np.arange(len(hard))
            parts.append((runs, doubtful[:, self._steps] | (doubtful.any(1) & ~doubtful[:, -1])[:, None]))
            if not len(hard := hard[doubtful.any(1)]):
                break
        tried, masks = zip(*parts, strict=True)
        self.seconds = time.monotonic() - start
        return Annealed(concatenated(list(tried), 0)[place], np.concatenate(masks)[place], attempts)

    def _path(self, number: int) -> Path:
        assert self._folder is not None
        return self._folder / f"samples-{number * PIECE}.npz"

    def _stored(self, number: int) -> Annealed | None:
        try:
            arrays = read_arrays(path := self._path(number))
            piece = Annealed(runs_in(arrays, path), arrays["samples.doubtful"], arrays["samples.attempts"])
        except FileNotFoundError:
            return None
        except (KeyError, ValueError) as error:
            warnings.warn(f"{path} cannot be used ({error}); its samples are annealed again", stacklevel=2)
            path.unlink(missing_ok=True)
            return None
        job = self._job(self._models(number), number, 0)
        try:
            require_same_models(jax.tree.map(lambda leaf: leaf[:, 0], piece.runs), job, job.samples, job.schedule.betas)
        except ValueError as error:
            raise ValueError(
                f"{path} was made with different samples than the function draws now: repeat the first call's, or use "
                "another folder"
            ) from error
        runs = shown_in_temperatures(with_columns_of(piece.runs, job.settings.system), self._protocol.in_temperatures)
        return piece._replace(runs=runs)

    def _saved(self, number: int, needed: bool) -> Annealed:
        piece = self._annealed(number, needed)
        cut_short = self._attempts > 1 and piece.doubtful.any() and time.monotonic() > self._task.deadline
        if not cut_short:
            marks = {"samples.doubtful": piece.doubtful, "samples.attempts": piece.attempts}
            write_arrays(self._path(number), to_arrays(piece.runs) | marks)
        return piece

    def _shared(self, number: int, needed: bool) -> Annealed:
        """The piece, from the folder. While another process is making it, this one makes a later piece."""
        while (piece := self._stored(number)) is None:
            if (late := time.monotonic() > self._task.deadline) and not needed:
                raise TimeoutError
            for free in (n for n in range(number, number + (1 if late else _AHEAD)) if not self._path(n).exists()):
                with claimed(self._path(free).with_suffix(".lock")) as ours:
                    if not ours or self._path(free).exists():
                        continue
                    if free == number:
                        return self._saved(number, needed)
                    with contextlib.suppress(TimeoutError):
                        self._saved(free, False)
                break
            else:
                time.sleep(_POLLING_SECONDS)
        return piece

    def piece(self, number: int, needed: bool) -> Annealed:
        return self._shared(number, needed) if self._folder else self._annealed(number, needed)

    def in_order(self, first_is_needed: bool) -> Iterator[Annealed]:
        """The pieces of all processes, until the time is up."""
        for number in itertools.count(jax.process_index(), jax.process_count()):
            own, needed = None, first_is_needed and not number
            with contextlib.suppress(TimeoutError):
                own = self.piece(number, needed)
            for piece in of_all_processes(own):
                if piece is None:
                    return
                yield piece
