"""Run the scan from Python, in batches of runs and chunks of steps.

Between two chunks there is time for the progress bar, for a checkpoint and for Ctrl-C.
"""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import PyTree, enable_x64, float_dtype, is_traced
from pajax.annealing.scan import Records, assemble, entries
from pajax.annealing.settings import Settings
from pajax.annealing.state import State
from pajax.execution.budget import Budget
from pajax.execution.checkpoint import Checkpoint
from pajax.execution.devices import Programs
from pajax.run import Run


@dataclasses.dataclass(frozen=True)
class Job:
    """Runs that share all but their key and their disorder sample."""

    keys: np.ndarray  # (runs, 2)
    samples: np.ndarray  # (runs,): which of the models each run anneals
    models: PyTree  # NumPy leaves, with a leading axis of samples
    betas: np.ndarray
    sweeps: int
    settings: Settings


def stacked(trees: Sequence[PyTree]) -> PyTree:
    xp: Any = jnp if is_traced(trees) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def concatenated(trees: list[PyTree], axis: int) -> PyTree:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def _copied_to_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.array, tree)


@dataclasses.dataclass
class Driver:
    job: Job
    budget: Budget
    programs: Programs
    report: Callable[[int], object]
    checkpoint: Checkpoint | None = None
    _stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    _compiling: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    _compiled: Callable | None = None

    def _advance(self, *arguments: PyTree) -> tuple[State, Records]:
        # Threads that find the program uncompiled would each compile it.
        with self._compiling:
            if self._compiled is None:
                self._compiled = self.programs.advance.lower(*arguments).compile()  # type: ignore[attr-defined]
        return self._compiled(*arguments)

    def run_batch(self, runs: np.ndarray) -> tuple[Run, State]:
        """The finished runs on the host, and their last state, padded to a whole batch."""
        job, steps = self.job, len(self.job.betas)
        padded = np.resize(runs, self.budget.batch)
        keys = job.keys[padded]
        models = self.programs.place(jax.tree.map(lambda leaf: leaf[job.samples[padded]], job.models))
        state, origin = self.programs.start(self.programs.place(keys), models, job.betas, np.int32(job.sweeps))
        origin = _copied_to_host(origin)

        def advance(state: State, done: int) -> tuple[State, Records]:
            return self._advance(state, models, entries(job.betas, job.sweeps, done, self.budget.chunk))

        chunks: list[Records] = []
        done = 0
        if self.checkpoint and self.checkpoint.has_partial(keys):
            like = self.programs.advance.eval_shape(state, models, entries(job.betas, 0, 0, 1))  # type: ignore[attr-defined]
            if saved := self.checkpoint.load_partial(keys, like):
                state, chunks, done = self.programs.place(saved[0]), [saved[1]], saved[1]["log_q"].shape[1]
                self.report(done * len(runs))

        while done < steps:
            state, records = advance(state, done)
            count = min(self.budget.chunk, steps - done)
            chunks.append(jax.tree.map(lambda leaf, count=count: np.asarray(leaf)[:, :count], records))
            done += count
            self.report(count * len(runs))
            stopping = self._stop.is_set()
            if self.checkpoint and done < steps and (stopping or self.checkpoint.is_due(keys)):
                chunks = [concatenated(chunks, 1)]
                self.checkpoint.save_partial(keys, (_copied_to_host(state), chunks[0]))
            if stopping and done < steps:
                raise InterruptedError

        betas = np.tile(job.betas, (len(padded), 1))
        finished = assemble(betas, concatenated(chunks, 1), _copied_to_host(state.best), origin, job.settings)
        finished = jax.tree.map(lambda leaf: leaf[: len(runs)], finished)
        if self.checkpoint:
            self.checkpoint.save_finished(keys, finished)
        return finished, state

    def run_all(self, runs: np.ndarray) -> list[Run]:
        """The given runs, a batch to each list entry."""
        batches = [runs[start : start + self.budget.batch] for start in range(0, len(runs), self.budget.batch)]
        if self.budget.threads == 1:
            return [self.run_batch(batch)[0] for batch in batches]

        x64 = float_dtype() == np.float64

        def work(batch: np.ndarray) -> Run:
            with enable_x64(x64):  # a context manager's setting does not reach a new thread
                return self.run_batch(batch)[0]

        pool = ThreadPoolExecutor(self.budget.threads)
        try:
            futures = [pool.submit(work, batch) for batch in batches]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
