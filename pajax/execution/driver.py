"""Run the scan from Python, in batches of runs and chunks of steps.

Between two chunks there is time for the progress bar, for a checkpoint and for Ctrl-C.
"""

import dataclasses
import functools
import operator
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np

from pajax._arrays import PyTree, for_another_thread
from pajax.annealing.keeping import Progress
from pajax.annealing.scan import assemble, joined
from pajax.annealing.state import Records, State
from pajax.execution.budget import Budget
from pajax.execution.checkpoint import Checkpoint, Rows
from pajax.execution.devices import Programs
from pajax.execution.job import Job
from pajax.execution.transfer import records_on_host
from pajax.records.run import Run


@dataclasses.dataclass
class Driver:
    job: Job
    budget: Budget
    programs: Programs
    report: Callable[[int], object]
    checkpoint: Checkpoint | None = None
    _stop: threading.Event = dataclasses.field(default_factory=threading.Event)

    def _advance(self, *arguments: PyTree) -> tuple[State, Records]:
        result = self.programs.advance(*arguments)
        try:
            return jax.block_until_ready(result)
        except KeyboardInterrupt:
            jax.block_until_ready(result)  # a process that exits in the middle of a computation can crash
            raise

    def run_batch(self, runs: np.ndarray, earlier: Progress | None) -> tuple[Rows, Run]:
        """The finished runs, on the host. A short batch is filled up with repeats."""
        job, programs, steps = self.job, self.programs, len(self.job.schedule.betas)
        padded, keys = np.resize(np.arange(len(runs)), self.budget.batch), job.keys[runs]
        models = programs.place(jax.tree.map(lambda leaf: leaf[job.samples[runs[padded]]], job.models))
        start = programs.place(jax.tree.map(lambda leaf: leaf[padded], earlier.state if earlier else keys))
        state, origin = programs.begin(start, models, job.probe_betas)
        del start

        def on_host(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(runs)].copy(), tree)

        def so_far(keep: Callable | None) -> Run:
            chunks[:] = [joined(chunks, 1)]
            betas, kept = np.tile(job.schedule.betas[:done], (len(runs), 1)), keep and on_host(keep(state, models))
            return assemble(betas, chunks[0], on_host(state.best), on_host(origin), kept, job.settings)

        # A stored population is measured once more before it goes on, and that record is dropped.
        chunks, done = ([earlier.records], earlier.steps) if earlier else ([], 0)
        first = max(done - 1, 0)
        for position in range(first, steps, self.budget.chunk):
            if job.deadline is not None and time.monotonic() > job.deadline:
                raise TimeoutError
            entries = job.schedule.entries(position, self.budget.room, first)
            reached = min(position + self.budget.chunk, steps)
            state, records = self._advance(state, models, entries, np.int32(reached - position))
            chunks.append(records_on_host(records, slice(len(runs)), slice(done - position, reached - position)))
            self.report((reached - done) * len(runs))
            done, stopping = reached, self._stop.is_set()
            if self.checkpoint and done < steps and (stopping or self.checkpoint.is_due(runs)):
                self.checkpoint.save_unfinished(runs, functools.partial(so_far, programs.keep_all))
            if stopping and done < steps:
                raise InterruptedError

        finished = so_far(programs.keep if job.settings.keep else None)
        if self.checkpoint:
            self.checkpoint.save_finished(runs, finished)
        return {run: row for row, run in enumerate(runs.tolist())}, finished

    def run_all(self, groups: list[tuple[np.ndarray, Progress | None]]) -> Iterator[tuple[Rows, Run]]:
        """Groups of runs, each with the progress that it starts from. The result has an entry for each batch."""
        size = self.budget.batch
        batches = [
            jax.tree.map(operator.itemgetter(slice(start, start + size)), group)
            for group in groups
            for start in range(0, len(group[0]), size)
        ]
        if self.budget.threads == 1:
            yield from (self.run_batch(*batch) for batch in batches)
            return

        pool = ThreadPoolExecutor(self.budget.threads)
        try:
            futures = [pool.submit(for_another_thread(self.run_batch), *batch) for batch in batches]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            yield from (future.result() for future in futures)
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
