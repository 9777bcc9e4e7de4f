"""Make runs round by round, until they pass the diagnosis and reach the errors, or the time is up."""

import dataclasses
import math
import operator
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pajax._arrays import ceil_div
from pajax._checks import steps_at
from pajax._text import duration
from pajax._xla import available_devices, cpu_cores, is_accelerator
from pajax.analysis.averaging.doubts import LEAST_FAMILIES, SEVERAL_RUNS, share
from pajax.analysis.averaging.inputs import first_steps, while_populated
from pajax.analysis.averaging.jackknife import BLOCKS, FEW_RUNS
from pajax.analysis.findings import Finding, findings_of
from pajax.analysis.glasses.overlaps import Overlap, overlap
from pajax.analysis.thermal.estimates import Estimates, estimate_at
from pajax.analysis.thermal.reweighting import lowest_needed, reweight
from pajax.execution.budget import fitted_program
from pajax.execution.checkpoint import finished_runs
from pajax.execution.dispatch import execute
from pajax.execution.job import Job
from pajax.execution.processes import as_the_first_has_it
from pajax.io.merging import concatenated
from pajax.records.run import Run
from pajax.simulation import planning, rules
from pajax.simulation.plan_file import PlanFile, move_of, with_move
from pajax.simulation.protocol import Protocol
from pajax.simulation.request import Request

LONGEST_SECONDS = 24 * 3600
_CHUNK = 8  # steps a call on an accelerator, where that number is compiled in
ANNOUNCED_SECONDS = 5
_MOST_BETWEEN_PHASES = 2**14  # sweeps, beyond which an energy ceiling is faster
_ENOUGH_RUNS = 12  # for an error from the runs alone
_MOST_RUNS_FOR_A_TIME = 512
_MOST_RUNS = 1024  # beyond which larger runs follow, since the records of each take memory
_SHORTEST_ROUND = 0.2  # seconds, which analysing its runs takes
_OVERRUN = 0.05  # of the time that is left, rather than lose a round that is nearly done
_TIMED_STEPS = 4
_NO_CURE = ("check", "precision")
_FIRST_ORDER = "The pilot met a first-order transition that the sweeps do not cross. That needs an energy ceiling"
NEEDS_A_CEILING = f"{_FIRST_ORDER}, which is for one model whose energies are multiples of 1/16."
NO_TIME_FOR_A_CEILING = f"{_FIRST_ORDER}, and so more time:"


def results_of(runs: Run, betas: np.ndarray, with_overlap: bool) -> tuple[Estimates, Overlap | None]:
    if runs.system.under_ceiling:
        return reweight(runs, betas), None
    estimates = estimate_at(runs, steps_at(runs.betas[(0,) * len(runs.shape)], betas))
    return estimates, overlap(runs, betas=betas) if with_overlap and runs.pairs else None


class TooLong(ValueError):
    """Raised only before the first run, so that none is lost."""


def is_too_long(seconds: float, deadline: float) -> bool:
    return math.isinf(deadline) and seconds > LONGEST_SECONDS


def agreed(wanted: list[Protocol], own: list[Protocol]) -> list[Protocol]:
    """Under `jax.distributed` each process has a clock of its own, so the first one decides for all."""
    if jax.process_count() == 1:
        return wanted
    plain: list[dict[str, Any]] = [vars(each) | {"model": move_of(each.model), "options": None} for each in wanted]
    for each, ours in zip(plain := as_the_first_has_it(plain), own, strict=False):
        each.update(model=with_move(ours.model, each["model"]), options=ours.options)
    return [Protocol(**each) for each in plain]


def _work(protocol: Protocol) -> float:
    return protocol.population * float(np.sum((protocol.sweeps + rules.VISIT_IN_SWEEPS) * protocol.dwell))


def _job_of(protocol: Protocol, done: int, deadline: float = math.inf) -> Job:
    job = dataclasses.replace(protocol.job(done), deadline=deadline)
    return dataclasses.replace(job, chunk=_CHUNK, batch=protocol.batch) if is_accelerator() else job


def _timed(protocol: Protocol) -> float:
    """The seconds for one run, from a few of its first steps. That also compiles its program."""
    job = _job_of(dataclasses.replace(protocol, runs=protocol.batch), 0)
    steps, seconds = len(job.schedule.betas), []
    for length in (1, 1, 1 + _TIMED_STEPS):
        start, short = time.monotonic(), jax.tree.map(operator.itemgetter(slice(length)), job.schedule)
        execute(dataclasses.replace(job, schedule=short, shared=False), False, job.batch or len(available_devices()))
        seconds.append(time.monotonic() - start)
    return (seconds[1] + max(seconds[2] - seconds[1], seconds[2] / 2) * steps / _TIMED_STEPS) / protocol.batch


def _in_batches(runs: int, protocol: Protocol) -> int:
    """The runs that fill a batch up come for nothing."""
    return protocol.batch * ceil_div(runs, protocol.batch)


@dataclasses.dataclass
class Sample:
    """The runs of one model so far, and the verdict on them."""

    protocol: Protocol
    runs: Run
    seconds_a_run: float
    findings: list[Finding]
    shortfalls: dict[str, float]
    estimates: Estimates

    @property
    def lacks_only_runs(self) -> bool:
        """Several runs need fewer families than a few do. To add them is cheaper than to begin again."""
        if self.protocol.betas is None or {finding.kind for finding in self.findings} != {"few_families"}:
            return False
        enough = share(self.runs.rho_t, self.runs).max() < 1 / LEAST_FAMILIES
        return enough and SEVERAL_RUNS / rules.MORE_SWEEPS < self.protocol.runs < SEVERAL_RUNS

    @property
    def runs_needed(self) -> int:
        """An error is itself uncertain, and must be met by as much, lest a lucky one end the work."""
        count = self.protocol.runs
        blocks = count <= FEW_RUNS and self.protocol.betas is not None
        worst = max(self.shortfalls.values(), default=0) * (
            1 + (2 * (BLOCKS - 1 if blocks else max(1, count - 1))) ** -0.5
        )
        if worst <= 1 and (blocks or count >= _ENOUGH_RUNS):
            return count
        needed = 4 * count if math.isinf(worst) else max(count + 1, math.ceil(rules.SPARE_RUNS * count * worst**2))
        return needed if blocks and needed <= FEW_RUNS else max(needed, _ENOUGH_RUNS)


@dataclasses.dataclass
class Production:
    request: Request
    deadline: float  # infinite with no budget
    least_seconds: float  # that a first round may plan with
    store: PlanFile | None
    progress: bool | None
    compiling: float  # about the seconds that a new population takes
    for_a_ceiling: Callable[[Protocol], Protocol | None]
    remaining: float = 0  # the seconds that were still needed at the end
    doubts: list[str] = dataclasses.field(default_factory=list)  # sentences that keep a result from being reached
    _announced: float = 0

    def _extended(self, number: int, protocol: Protocol, earlier: Sample | None, interruptible: bool) -> Sample:
        """With the runs that the protocol has more than the earlier ones, if those are of its stage."""
        kept = earlier if earlier and earlier.protocol.stage == protocol.stage else None
        done = kept.protocol.runs if kept else 0
        if kept and done == protocol.runs:
            return kept
        limit = self.deadline + _OVERRUN * (self.deadline - time.monotonic()) if interruptible else math.inf
        job = _job_of(protocol, done, limit)
        folder = self.store.folder_of(number, protocol) if self.store else None
        batch = job.batch or len(available_devices())
        if not is_accelerator():  # so that compiling is not timed
            fitted_program(job, job.count, batch, available_devices())
        start = time.monotonic()
        new = jax.device_get(execute(job, self.progress, batch, folder))
        spent = time.monotonic() - start
        spent = max(spent - self.compiling, spent / 3) if is_accelerator() and not kept else spent
        seconds = spent / _in_batches(job.count, protocol)
        runs = concatenated([kept.runs, new], 0) if kept else new
        judged = self.judged(runs)
        with np.errstate(all="ignore"):
            findings = findings_of(while_populated(judged))
        results = results_of(judged, self.request.betas, self.request.needs_the_overlap)
        return Sample(protocol, runs, seconds, findings, self.request.shortfalls(*results), results[0])

    def judged(self, runs: Run) -> Run:
        """Ceilings far below all energies that matter would only bring doubts."""
        if not runs.system.under_ceiling:
            return runs
        return first_steps(runs, int((-runs.betas[0] >= lowest_needed(runs, self.request.betas.max())).sum()))

    def _expect(self, seconds: float) -> None:
        if is_too_long(seconds, self.deadline):
            raise TooLong(
                f"this would take about {duration(seconds)} here: ask for larger errors or a smaller system, or set "
                "seconds= to take what that time gives"
            )
        shown = self.progress or (self.progress is None and math.isinf(self.deadline) and seconds > ANNOUNCED_SECONDS)
        if shown and time.monotonic() + seconds / 2 > self._announced:
            print(f"pajax: about {duration(seconds)} to go", file=sys.stderr, flush=True)
            self._announced = time.monotonic() + seconds

    def _agreed(self, wanted: list[Protocol], own: list[Protocol]) -> list[Protocol]:
        self.doubts, self.remaining = as_the_first_has_it((self.doubts, self.remaining))
        return agreed(wanted, own)

    def _round(self, protocols: list[Protocol], samples: list[Sample], seconds_a_run: list[float]) -> list[Sample]:
        if self.store:
            self.store.write(protocols, seconds_a_run)
        earlier: list = samples or [None] * len(protocols)
        done = [
            self._extended(number, protocol, earlier[number], bool(samples))
            for number, protocol in enumerate(protocols)
        ]
        if self.store:
            self.store.write(protocols, [sample.seconds_a_run for sample in done])
        return done

    def first_round(self, protocols: list[Protocol], seconds_a_run: float) -> list[Sample]:
        """Few runs, since the diagnosis may reject them. With a budget, runs that are small enough for it."""
        planned, count = protocols[0].runs, len(protocols)
        self._expect(count * planned * seconds_a_run)
        if self.store:
            self.store.doubts = list(self.doubts)
        compiling = self.compiling * (protocols[0].population != rules.PILOT_POPULATION or is_accelerator())
        left = max(self.deadline - time.monotonic() - compiling, self.least_seconds) / count
        least = planned if protocols[0].betas is None else 1
        allowed = left * (rules.CURES_SHARE if least > 1 else rules.FIRST_ROUNDS_SHARE)
        if (part := allowed / (least * seconds_a_run)) < 1:
            protocols = [planning.within(protocol, part) for protocol in protocols]
        # By a rule that no clock enters, so that a key gives the same result again.
        runs = planned if planned <= FEW_RUNS else rules.USUAL_RUNS
        runs = max(least, min(runs, int(min(rules.FIRST_ROUNDS_SHARE * left / seconds_a_run, runs))))
        protocols = [dataclasses.replace(protocol, runs=_in_batches(runs, protocol)) for protocol in protocols]
        return self._round(self._agreed(protocols, protocols), [], [seconds_a_run * min(1, part)] * count)

    def under_a_ceiling(self, protocol: Protocol) -> list[Sample] | None:
        """The first round, if the model allows a ceiling and the time is enough for it. Else it leaves a doubt."""
        self.doubts = [doubt for doubt in self.doubts if not doubt.startswith(NO_TIME_FOR_A_CEILING)]
        if (ceiling := self.for_a_ceiling(protocol)) is None:
            self.doubts.append(NEEDS_A_CEILING)
            return None
        seconds = _timed(ceiling)
        if not (enough := rules.LEAST_OF_A_CEILING * ceiling.runs * seconds < self.deadline - time.monotonic()):
            self.doubts.append(f"{NO_TIME_FOR_A_CEILING} its first runs take {duration(ceiling.runs * seconds)}.")
        return self.first_round([ceiling], seconds) if self._agreed([ceiling] * enough, [ceiling]) else None

    def resumed(self, protocols: list[Protocol], seconds_a_run: list[float]) -> list[Sample]:
        """With a budget, only the runs that are there. Loading them says nothing of the time that they take."""
        assert self.store is not None
        if math.isfinite(self.deadline):
            there = max(1, min(finished_runs(self.store.folder_of(*each)) for each in enumerate(protocols)))
            protocols = [dataclasses.replace(protocol, runs=min(there, protocol.runs)) for protocol in protocols]
        done = [self._extended(*each, None, False) for each in enumerate(self._agreed(protocols, protocols))]
        return [
            dataclasses.replace(sample, seconds_a_run=seconds)
            for sample, seconds in zip(done, seconds_a_run, strict=True)
        ]

    def _next(self, samples: list[Sample]) -> list[Protocol] | None:
        """All samples have equally many runs. So most get more runs, and the hard ones larger runs."""
        sound = [sample.runs_needed for sample in samples if not sample.findings]
        count = samples[0].protocol.runs
        runs = max(count, math.ceil(np.median(sound))) if sound else count
        if runs > max(_MOST_RUNS, 4 * count):
            runs = max(count, _MOST_RUNS // 4)
        if any(sample.lacks_only_runs for sample in samples):
            runs = max(runs, SEVERAL_RUNS)
        if not self.request.errors and len(sound) == len(samples):
            runs = _MOST_RUNS_FOR_A_TIME

        def protocol_for(sample: Sample) -> Protocol:
            protocol, findings = sample.protocol, sample.findings
            if protocol.stage >= rules.MOST_STAGES or any(finding.remedy in _NO_CURE for finding in findings):
                return protocol
            if sample.lacks_only_runs:
                return protocol
            if findings:
                switched = (
                    findings[0].remedy == "ceiling"
                    and protocol.sweeps.max() > _MOST_BETWEEN_PHASES
                    and self.for_a_ceiling(protocol)
                )
                return switched.followed_by() if switched else planning.cured(protocol, findings[0], sample.runs)
            if sample.runs_needed > runs:
                return planning.with_more_replicas(protocol, rules.SPARE_REPLICAS * sample.runs_needed / runs)
            return protocol

        protocols = list(map(protocol_for, samples))
        if any(math.isinf(max(s.shortfalls.values(), default=0)) for s in samples) and count >= _ENOUGH_RUNS:
            runs = count  # more runs have not given it an error
        protocols = [dataclasses.replace(protocol, runs=max(runs, protocol.runs)) for protocol in protocols]
        same = all(
            (new.stage, new.runs) == (old.protocol.stage, count) for new, old in zip(protocols, samples, strict=True)
        )
        return None if same else protocols

    def _seconds_a_run(self, new: Protocol, old: Sample) -> float:
        if new.betas is None and old.protocol.betas is not None:
            return _timed(new)
        return old.seconds_a_run * _work(new) / _work(old.protocol)

    def _seconds_for(self, protocols: list[Protocol], samples: list[Sample]) -> float:
        def seconds(new: Protocol, old: Sample) -> float:
            return self._seconds_a_run(new, old) * (new.runs - old.protocol.runs * (new.stage == old.protocol.stage))

        sizes = {protocol.population for protocol in protocols} - {sample.protocol.population for sample in samples}
        in_all = sum(old.seconds_a_run * (old.runs_needed - old.protocol.runs) for old in samples if not old.findings)
        return max(sum(map(seconds, protocols, samples)), in_all) + self.compiling * len(sizes)

    def _smaller_cure(self, protocols: list[Protocol], samples: list[Sample], seconds: float) -> list[Protocol]:
        """Fewer or smaller runs than the cure asks for, if they are still more work than those that they replace."""
        spent = sum(sample.seconds_a_run * sample.protocol.runs for sample in samples)
        # A sample that keeps its runs cannot have fewer.
        cured = (old.findings and new.stage > old.protocol.stage for new, old in zip(protocols, samples, strict=True))
        if not all(cured) or seconds < spent:
            return []
        each, least = sum(map(self._seconds_a_run, protocols, samples)), protocols[0].batch
        least = least if protocols[0].betas is not None else max(least, SEVERAL_RUNS)
        part = seconds / (least * each)
        if part * each < rules.GROWTH_OF_A_CURE[0] * sum(sample.seconds_a_run for sample in samples):
            return []
        runs = max(least, min(protocols[0].runs, int(seconds / each)))
        return [dataclasses.replace(planning.within(p, min(part, 1)), runs=runs - runs % p.batch) for p in protocols]

    def _affordable(self, samples: list[Sample]) -> list[Protocol]:
        """For the next round, or none if the work ends here."""
        if not (protocols := self._next(samples)):
            self.remaining = 0
            return []
        self.remaining = self._seconds_for(protocols, samples)
        if is_too_long(self.remaining, self.deadline):
            return []
        self._expect(min(self.remaining, max(self.deadline - time.monotonic(), 0)))
        left, count = self.deadline - time.monotonic(), samples[0].protocol.runs
        if self.remaining > rules.SAFE_SHARE * left:
            if cure := self._smaller_cure(protocols, samples, rules.CURES_SHARE * left - self.compiling):
                return cure
            # The clock is uncertain, so the time that is left is filled by halves.
            each, batch = sum(sample.seconds_a_run for sample in samples), samples[0].protocol.batch
            more = int(left / each * (rules.FIRST_HALF if left > 2 * cpu_cores() * each else rules.SAFE_SHARE))
            if more < batch or left < _SHORTEST_ROUND or (count >= _MOST_RUNS and all(s.findings for s in samples)):
                return []
            needed = min(_MOST_RUNS if sample.findings else sample.runs_needed for sample in samples)
            wanted = max(count + 1, protocols[0].runs, needed)
            protocols = [
                dataclasses.replace(s.protocol, runs=min(count + more - more % batch, wanted)) for s in samples
            ]
        runs = _in_batches(protocols[0].runs, protocols[0])
        return [dataclasses.replace(protocol, runs=runs) for protocol in protocols]

    def finished(self, samples: list[Sample]) -> list[Sample]:
        while protocols := self._agreed(self._affordable(samples), [sample.protocol for sample in samples]):
            try:
                samples = self._round(protocols, samples, [sample.seconds_a_run for sample in samples])
            except TimeoutError:
                break
            except MemoryError as error:
                self.doubts.append(f"The next round does not fit: {error}.")
                if self.store:
                    self.store.write([s.protocol for s in samples], [s.seconds_a_run for s in samples])
                break
        return samples
