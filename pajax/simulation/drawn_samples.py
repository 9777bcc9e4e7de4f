"""A disorder average to a given error.

The pieces are averaged in their order, so the result depends neither on who annealed them nor on which were easy.
"""

import collections
import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pajax.analysis.averaging.inputs import for_each_sample
from pajax.analysis.diagnosis import Diagnosis, link_verdict
from pajax.analysis.findings import Finding
from pajax.analysis.glasses.disorder import RunningMean
from pajax.analysis.glasses.link_test import LinkTest
from pajax.execution.checkpoint import Checkpoint
from pajax.execution.processes import broadcast_from_first_process
from pajax.io.probes import Probed
from pajax.methods.samples import as_samples
from pajax.models.protocol import Model
from pajax.records.status import rounded_steps
from pajax.simulation import planning, remedies
from pajax.simulation.another_effort import compared
from pajax.simulation.doubt import INTERRUPTED, Doubt, covered
from pajax.simulation.drawn_checks import SampleChecks
from pajax.simulation.pieces import PIECE, Annealed, Pieces, for_a_hard_sample
from pajax.simulation.plan_file import agreed_by_all_processes
from pajax.simulation.production import is_too_long
from pajax.simulation.protocol import Protocol
from pajax.simulation.reporting import cure_in_words
from pajax.simulation.request import Request
from pajax.simulation.result import Simulation, in_doubt, verdict_of
from pajax.simulation.sample import results_of
from pajax.simulation.task import Task

_LEAST_SAMPLES = 64  # with fewer, an error would itself be uncertain by more than a tenth
_GROUPS = 512  # of samples, for the jackknife
_HARD_SHARE = 1 / 4  # if more of the samples are hard, all begin with more effort
_MOST_BIAS = 0.5  # the bound on the bias may be this share of the error. It is several times the real bias
_MOST_WITH_NO_ERROR = 256  # samples, after which an error that is unknown will stay so
_SAMPLES_NAMED = 20
_LEAST_UNUSUAL = 16  # samples that differ from the commonest. The scatter of fewer says little of a rare defect
_MOST_EQUAL_DRAWS, _LONGEST_DRAWING = 1024, 20  # samples and seconds, in which a function must show some disorder
_ROUNDED = Doubt(
    "rounding", "Some samples have energies so large that rounding loses the smaller ones: switch jax_enable_x64 on."
)
_BIASED = Doubt("bias", "The time did not suffice for runs so large that their bias is far below these errors.")
_MANY_HARD = Doubt("few_families", "Many samples had to be annealed again.")


class _Average:
    """The disorder average of the pieces so far."""

    def __init__(self, request: Request, protocol: Protocol, checks: SampleChecks) -> None:
        self.request, self.protocol, self._checks = request, protocol, checks
        self._means, self._links = (RunningMean(_GROUPS), RunningMean(_GROUPS)), LinkTest()
        self._doubtful: list[int] = []
        self._kinds = collections.Counter[int]()  # of samples, by a hash of their numbers
        self.samples = self.hard = self._rounded = 0
        self.attempts = 0  # after which most samples of the last piece passed
        self.bias = 0.0  # that a sample of the first piece may have, over the error that is wanted

    def add(self, piece: Annealed) -> None:
        self._checks.add(self.samples // PIECE, piece)
        rounded, numbers = for_each_sample(rounded_steps, piece.runs), jax.tree.leaves(Probed.of_runs(piece.runs))
        self._kinds.update(hash(tuple(leaf[n].tobytes().rstrip(b"\0") for leaf in numbers)) for n in range(PIECE))
        self._rounded += int(rounded.any(1).sum())
        doubtful = (piece.doubtful | rounded)[:, self.request.steps_in(piece.runs)]
        each = [in_doubt(result, doubtful) for result in results_of(piece.runs, self.request, True)]
        for mean, result in zip(self._means, filter(None, each), strict=False):
            mean.add(result)
        for sample in piece.runs if piece.runs.pairs and self._links.may_apply else ():
            self._links.add(sample)
        self._doubtful += (self.samples + np.flatnonzero(piece.doubtful.any(1))).tolist()
        self.samples, self.hard = self.samples + len(piece.runs), self.hard + int((piece.attempts > 0).sum())
        self.attempts = int(np.quantile(piece.attempts, 1 - _HARD_SHARE, method="lower"))
        self.bias = self.request.largest_bias(*each) if self.samples == PIECE else self.bias
        self.results: list[Any] = [mean.result() if mean.samples else None for mean in self._means]
        self.shortfalls = self.request.shortfalls(*self.results)

    @property
    def _unusual(self) -> int:
        return self.samples - max(self._kinds.values())

    @property
    def samples_needed(self) -> float:
        """An error is itself uncertain, and must be met by that margin, so that a lucky one does not end the work."""
        if not self.shortfalls:
            return math.inf
        worst = max(self.shortfalls.values()) * (1 + (2 * (self.samples - 1)) ** -0.5)
        for_the_errors = _MOST_WITH_NO_ERROR if math.isinf(worst) else self.samples * worst**2
        return max(_LEAST_SAMPLES, for_the_errors, self.samples * _LEAST_UNUSUAL / max(1, self._unusual))

    @property
    def failed_checks(self) -> list[Doubt]:
        shrinking = min(1, self.samples / self.samples_needed) ** 0.5 if self.request.errors else 1
        results = compared(self.request, *self.results)
        return self._checks.doubts({name: each.error * shrinking for name, each in results.items()})

    def _diagnosis(self) -> Diagnosis:
        findings, passed = link_verdict(self._links)
        if self._doubtful:
            names = ", ".join(map(str, self._doubtful[:_SAMPLES_NAMED]))
            findings.append(left := Finding(f"Still doubtful, and counted all the same: samples {names}."))
            left.kind, left.steps, left.remedy = "more_samples", (), "sweeps"
        summary = f"{self.samples - len(self._doubtful)} of {self.samples} samples pass.{passed}"
        return Diagnosis(tuple(findings), summary, tuple(self._doubtful))

    def simulation(self, seconds_missing: float, doubts: list[Doubt]) -> Simulation:
        diagnosis, (estimates, overlap) = self._diagnosis(), self.results
        few = f"Only {self._unusual} samples differ from the commonest one, so the errors are uncertain."
        failed = [remedies.explained(self.protocol, doubt, alone=False) for doubt in self.failed_checks]
        doubtful = estimates.doubtful | covered(failed, self.request.betas)
        estimates, overlap = in_doubt(estimates, doubtful), in_doubt(overlap, doubtful)
        doubts = [*doubts, *failed, *[_ROUNDED] * bool(self._rounded), *[_BIASED] * (self.bias > _MOST_BIAS)]
        doubts += [Doubt("few_samples", few)] * (self._unusual < _LEAST_UNUSUAL)
        reached, verdict = verdict_of([self.shortfalls], diagnosis.ok, seconds_missing, doubts)
        remark = (
            f"We averaged over {self.samples} disorder samples, each with such a run. Of those, {self.hard} failed "
            "the tests of equilibration and were annealed again with more effort."
        )
        protocol, missing = dataclasses.replace(self.protocol, remark=remark), seconds_missing * (not reached)
        asked = tuple(self.request.errors)
        return Simulation(
            estimates, None, reached, protocol, diagnosis, missing, verdict, asked, overlap, self.samples, tuple(doubts)
        )


def _require_disorder(draw: Callable[[int], Model]) -> None:
    first, end = draw(0), time.monotonic() + _LONGEST_DRAWING
    for count in itertools.count(2):
        both = as_samples([first, draw(count - 1)])[0]
        if not all(np.array_equal(*leaf) for leaf in jax.tree.leaves(both)):
            return
        if count >= _MOST_EQUAL_DRAWS or (count >= _LEAST_SAMPLES and time.monotonic() > end):
            raise ValueError(
                f"the function gave the same sample for {count} keys: draw the disorder from its key, or pass the "
                "model itself"
            )


class _Study:
    def __init__(self, task: Task, draw: Callable[[int], Model]) -> None:
        self._task, self._draw, self._store = task, draw, task.store()
        self._pilots_doubts: list[Doubt] = []
        self._result: _Average | None = None  # of the latest protocol that has any samples
        self._seconds_missing = 0.0

    def _settled(self, wanted: Callable[[], Protocol], stage: int) -> Protocol:
        """The protocol of this stage: the `wanted` one, unless another process on the same folder has chosen one."""
        task, store = self._task, self._store
        with store.in_turn() if store else contextlib.nullcontext():
            stored = store and store.read([self._draw(0)], task.options, False)
            if store and stored and (protocol := stored[0]).stage >= stage:
                self._pilots_doubts = store.doubts
                Checkpoint(store.folder_of(0, protocol), protocol.job(0))  # which refuses another model
                if more := task.unrecorded(protocol):
                    protocol = protocol.followed_by(options=protocol.options | more)
            else:
                protocol = wanted()
            protocol = agreed_by_all_processes([protocol])[0]
            if store:
                Checkpoint(store.folder_of(0, protocol), protocol.job(0))
                store.doubts = self._pilots_doubts
                store.write([protocol], [0.0])
        return protocol

    def _planned(self) -> Protocol:
        """A plan with no error to reach, since each sample's own noise averages out with the scatter of the samples."""
        task, request = self._task, self._task.request._replace(errors={})
        found = task.surveyed([self._draw(0)], request)
        self._pilots_doubts = [Doubt("rounding", found.doubt)] if found.doubt else []
        return dataclasses.replace(planning.plan(planning.Route(found), request, task.key, task.options), runs=1)

    def _next_stage(self, average: _Average, seconds: float) -> tuple[Protocol, list[Doubt]] | None:
        """A new protocol if the samples need more effort, and the doubts that say so.

        The present one needs these `seconds`.
        """
        protocol, doubts = average.protocol, average.failed_checks
        if doubts:
            stage = remedies.next_stage(protocol, doubts, alone=True)
            return (stage, doubts) if stage else None
        if average.samples > PIECE or protocol.stage >= remedies.MOST_STAGES:
            return None
        if average.attempts:
            return for_a_hard_sample(protocol, average.attempts).followed_by(), [_MANY_HARD]
        # Larger runs leave time for fewer samples, and the bias need only be small beside the error that those give.
        growth = average.bias / _MOST_BIAS
        share = broadcast_from_first_process(max(self._task.deadline - time.monotonic(), 0)) / max(
            seconds * growth, 1e-9
        )
        growth *= min(1, share) ** (1 / 3)
        self._seconds_missing = seconds * growth if growth > 1 else self._seconds_missing
        stage = remedies.with_more_replicas(protocol, growth)
        return (stage, []) if stage else None

    def _stage(self, protocol: Protocol) -> Protocol | None:
        """Adds pieces until the errors are met, or until another protocol is needed."""
        task, announced = self._task, 0.0
        folder = self._store.folder_of(0, protocol) if self._store else None
        pieces = Pieces(task, self._draw, protocol, folder)
        average = _Average(task.request, protocol, SampleChecks(task, self._draw, protocol, folder))
        for piece in pieces.in_order(self._result is None):
            average.add(piece)
            self._result, needed = average, average.samples_needed
            each = broadcast_from_first_process(pieces.seconds) / PIECE / jax.process_count()
            self._seconds_missing = each * max(0, needed - average.samples) if task.request.errors else 0
            stage = self._next_stage(average, each * needed)
            # The first piece has compiled too, so its time alone is no reason to give up.
            if (stage or average.samples > PIECE) and is_too_long(self._seconds_missing, task.deadline):
                return None
            if stage:
                better, doubts = stage
                seconds = each * min(needed, 1e9) * better.work / protocol.work
                task.reporter.say(
                    cure_in_words(task.request, doubts, protocol, better),
                    min(seconds, max(task.deadline - time.monotonic(), 0)),
                )
                return self._settled(lambda better=better: better, better.stage)  # type: ignore[misc]
            if needed <= average.samples:
                return None
            if (
                average.samples > PIECE
                and time.monotonic() + self._seconds_missing / 2 > announced
                and task.request.errors
            ):
                task.reporter.say(f"Adding samples, up to about {needed:,.0f}", self._seconds_missing)
                announced = time.monotonic() + self._seconds_missing
        return None

    def finished(self) -> Simulation:
        protocol: Protocol | None = self._settled(self._planned, 0)
        doubts = list(self._pilots_doubts)
        try:
            while protocol:
                protocol = self._stage(protocol)
        except KeyboardInterrupt:
            if self._result is None:
                raise
            doubts.append(INTERRUPTED)
        assert self._result is not None
        return self._result.simulation(self._seconds_missing, doubts)


def disorder_average_of(task: Task, draw: Callable[[int], Model]) -> Simulation:
    _require_disorder(draw)
    return _Study(task, draw).finished()
