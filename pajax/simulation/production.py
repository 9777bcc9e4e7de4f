"""The loop of `simulate`: raise the effort until no doubt is left, and then add runs until the errors are met."""

import dataclasses
import math
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from pajax._xla import available_devices, cpu_cores, is_accelerator
from pajax.execution.budget import fitted_program
from pajax.execution.dispatch import execute
from pajax.execution.processes import broadcast_from_first_process
from pajax.execution.progress import Shown, progress_bar
from pajax.io.merging import concatenated
from pajax.records.run import Run
from pajax.simulation import another_effort, another_start, remedies
from pajax.simulation.crossing import across_the_transition
from pajax.simulation.doubt import INTERRUPTED, Doubt
from pajax.simulation.plan_file import PlanFile, agreed_by_all_processes
from pajax.simulation.protocol import USUAL_RUNS, Protocol
from pajax.simulation.reporting import Reporter, cure_in_words
from pajax.simulation.request import Request
from pajax.simulation.sample import Sample
from pajax.simulation.survey import Allowance

_LONGEST_SECONDS = 24 * 3600
_CHUNK = 8  # steps a call on an accelerator, where that number is compiled in
_MOST_RUNS = 512  # beyond which larger runs follow, since the records of each take memory
_WALKS_SHARE = 0.3  # of the time that is left, for a pilot's walk under an umbrella
_LEAST_WALKS_SECONDS = 2
_SLICE_SECONDS = 2  # runs are added in slices of this length, which is all that Ctrl-C or a deadline can lose


def is_too_long(seconds: float, deadline: float) -> bool:
    return math.isinf(deadline) and seconds > _LONGEST_SECONDS


def annealed(
    protocol: Protocol, earlier: Run | None, folder: Path | None, deadline: float, shown: Shown
) -> tuple[Run, float]:
    """All runs of the protocol, and the seconds that it took to add those that the `earlier` ones lack."""
    if earlier and len(earlier) >= protocol.runs:
        return earlier, 0
    job = dataclasses.replace(protocol.job(len(earlier) if earlier else 0), deadline=deadline)
    job = dataclasses.replace(job, chunk=_CHUNK, batch=protocol.batch) if is_accelerator() else job
    batch = job.batch or len(available_devices())
    if not earlier:  # so that compiling is not timed
        fitted_program(job.strided() if is_accelerator() else job, job.count, batch, available_devices())
    start = time.monotonic()
    new = jax.device_get(execute(job, shown, batch, folder))
    return concatenated([earlier, new], 0) if earlier else new, time.monotonic() - start


@dataclasses.dataclass
class Production:
    """The runs of all samples, of which each has equally many.

    Whatever a clock decides, the first process decides for all.
    """

    request: Request
    deadline: float  # infinite with no budget
    store: PlanFile | None
    reporter: Reporter
    alone: bool  # one model, which may get other steps or an umbrella
    with_checks: bool = True
    samples: list[Sample] = dataclasses.field(default_factory=list)
    doubts: list[Doubt] = dataclasses.field(default_factory=list)  # of the pilot, and about why the work ended
    _crossings: dict[int, Protocol | None] = dataclasses.field(default_factory=dict)  # what a walk gave, by the stage

    def begin(self, protocols: Sequence[Protocol]) -> None:
        """The first runs are made whatever the time, so that there is a result."""
        try:
            self.samples = [self._sample(*each, None, math.inf, self.reporter.wanted) for each in enumerate(protocols)]
        except KeyboardInterrupt:
            if not self.samples:
                raise
            self.doubts.append(INTERRUPTED)

    def finish(self, planned_runs: int = 0) -> None:
        """A resumed call first makes the runs that it had planned."""
        if INTERRUPTED in self.doubts:
            return
        try:
            self._add_runs(planned_runs)
            while not is_too_long(self.seconds_missing, self.deadline):
                if not (self._raise_effort() or self._add_runs(self._runs_wanted())):
                    break
        except TimeoutError:
            pass
        except KeyboardInterrupt:
            self.doubts.append(INTERRUPTED)
        except MemoryError as error:
            self.doubts.append(Doubt("memory", f"The next round does not fit: {error}."))
            self._note([sample.protocol for sample in self.samples])

    @property
    def seconds_missing(self) -> float:
        """The time that the next cures would take, or the runs that the errors need."""
        sound = [each for each in self.samples if not each.doubts]
        for_errors = sum(each.seconds_a_run * (each.runs_needed - each.protocol.runs) for each in sound)
        return max(for_errors, self._seconds_for(self._next_stages()))

    def _runs_wanted(self) -> int:
        """The number of runs after the next round. Time that does not suffice for a cure goes to more runs instead."""
        count = self.samples[0].protocol.runs
        if any(sample.doubts for sample in self.samples):
            return _MOST_RUNS if math.isfinite(self.deadline) and self._next_stages() else count
        if not self.request.errors:
            return _MOST_RUNS
        needed = [sample.runs_needed for sample in self.samples]
        if count < USUAL_RUNS:  # the scatter of so few can be far too large by chance
            return min(max(needed), 2 * count)
        return min(math.ceil(np.median(needed)), max(_MOST_RUNS, 4 * count))

    def _next_stages(self) -> dict[int, Protocol]:
        """New protocols for the samples in doubt that can be helped. With no doubt, for those that need larger runs."""
        samples, stages = dict(enumerate(self.samples)), dict[int, Protocol | None]()
        if self.samples[0].doubts and (crossing := self._crossings.get(self.samples[0].protocol.stage)):
            stages = {0: remedies.crossing_or_cure(self.samples[0].protocol, self.samples[0].doubts, crossing)}
        elif any(sample.doubts for sample in self.samples):
            stages = {n: remedies.next_stage(each.protocol, each.doubts, self.alone) for n, each in samples.items()}
        elif self.samples[0].protocol.runs >= USUAL_RUNS:
            runs = self._runs_wanted()
            stages = {
                n: remedies.with_more_replicas(each.protocol, each.runs_needed / runs) for n, each in samples.items()
            }
        found = {number: stage for number, stage in stages.items() if stage}
        return {n: stage.with_first_runs() for n, stage in found.items()} if len(found) == len(samples) else found

    def _seconds_for(self, stages: dict[int, Protocol]) -> float:
        return sum(stage.runs * self.samples[number].seconds_for_a_run_of(stage) for number, stage in stages.items())

    def _look_for_a_crossing(self) -> None:
        """If the runs show two phases, a pilot walks from one to the other."""
        sample, protocol = self.samples[0], self.samples[0].protocol
        if not (self.alone and sample.heating) or protocol.stage in self._crossings:
            return
        left = self._seconds_left()
        if left < _LEAST_WALKS_SECONDS or not remedies.calls_for_an_umbrella(protocol, sample.doubts):
            return
        allowance = Allowance(time.monotonic() + _WALKS_SHARE * left, _LEAST_WALKS_SECONDS)
        low_energy = another_start.energy_of_the_low_phase(sample.heating, sample.runs)
        found = across_the_transition(protocol, self.request, sample.doubts, low_energy, allowance)
        (found,) = agreed_by_all_processes([found or protocol])
        self._crossings[protocol.stage] = found if found.umbrella else None

    def _raise_effort(self) -> bool:
        """New runs replace those of the samples that need more effort. False if none does, or if there is no time."""
        self._look_for_a_crossing()
        samples, stages = list(self.samples), self._next_stages()
        if not stages or (seconds := self._seconds_for(stages)) > self._seconds_left():
            return False
        first = min(stages)
        news = cure_in_words(self.request, samples[first].doubts, samples[first].protocol, stages[first])
        self.reporter.say(news if self.alone else f"Sample {first}, the first of {len(stages)}: {news}", seconds)
        self._note([stages.get(number, sample.protocol) for number, sample in enumerate(samples)])
        for number, stage in stages.items():
            samples[number] = self._sample(number, stage, None, self.deadline, self.reporter.wanted)
            if len({sample.protocol.runs for sample in samples}) == 1:
                self.samples = list(samples)
        return True

    def _add_runs(self, runs: int) -> bool:
        """Brings each sample up to so many runs, a slice at a time. False if they have that many already."""
        first = self.samples[0].protocol
        runs, done, steps = first.in_whole_batches(runs), first.runs, self.samples[0].runs.log_q.shape[1]
        if runs <= done:
            return False
        each = sum(sample.seconds_a_run for sample in self.samples)
        self.reporter.say(f"Adding runs, up to {runs:,}", min(each * (runs - done), max(self._seconds_left(), 0)))
        self._note([dataclasses.replace(sample.protocol, runs=runs) for sample in self.samples])
        at_once = first.batch if is_accelerator() else broadcast_from_first_process(cpu_cores()) * jax.process_count()
        with progress_bar((runs - done) * len(self.samples) * steps, 0, self.reporter.wanted) as bar:
            while done < runs:
                each = sum(sample.seconds_a_run for sample in self.samples)
                usual = at_once * math.ceil(_SLICE_SECONDS / (each * at_once))
                if (more := int(min(runs - done, usual, self._seconds_left() / each))) < first.batch:
                    raise TimeoutError
                done, limit = done + more - more % first.batch, self.deadline + _SLICE_SECONDS
                self.samples = [
                    self._sample(number, dataclasses.replace(sample.protocol, runs=done), sample, limit, bar)
                    for number, sample in enumerate(self.samples)
                ]
        return True

    def _sample(self, number: int, protocol: Protocol, earlier: Sample | None, deadline: float, shown: Shown) -> Sample:
        """The sample with all runs of the protocol, and with the evidence for its checks."""
        folder = self.store.folder_of(number, protocol) if self.store else None
        runs, lighter, heating = (earlier.runs, earlier.lighter_runs, earlier.heating) if earlier else (None,) * 3
        added = protocol.runs - (len(runs) if runs else 0)
        runs, seconds = annealed(protocol, runs, folder, deadline, shown)
        try:
            if self.with_checks:
                folder = folder and folder / another_effort.FOLDER
                lighter, more = annealed(another_effort.lighter(protocol), lighter, folder, deadline, False)
                heating = another_start.heating_for(protocol, self.request, runs, heating, self._lowest_of(number))
                seconds += more
        except KeyboardInterrupt:
            if self.alone:  # the runs are finished, although their checks are not
                self.samples = [Sample(self.request, protocol, runs, seconds / added, lighter, heating)]
            raise
        return Sample(self.request, protocol, runs, broadcast_from_first_process(seconds / added), lighter, heating)

    def _lowest_of(self, number: int) -> another_start.LowState:
        """The lowest state that an earlier stage has found. A later search may miss it."""
        heating = self.samples[number].heating if self.samples else None
        return heating.lowest if heating else another_start.NO_LOW_STATE

    def _note(self, protocols: Sequence[Protocol]) -> None:
        """Writes the plan to the checkpoint, if there is one."""
        if self.store:
            self.store.write(protocols, list(map(Sample.seconds_for_a_run_of, self.samples, protocols)))

    def _seconds_left(self) -> float:
        return broadcast_from_first_process(self.deadline - time.monotonic())
