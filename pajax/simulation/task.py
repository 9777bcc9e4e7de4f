"""The work along one path, for a model or a list of samples: the pilot or a checkpoint, the loop, and the result."""

import contextlib
import dataclasses
import math
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pajax._text import duration
from pajax._threefry import folded_in
from pajax.analysis.diagnosis import diagnose
from pajax.execution.checkpoint import Checkpoint, finished_runs
from pajax.execution.processes import broadcast_from_first_process
from pajax.io.merging import concatenated
from pajax.models.protocol import Model
from pajax.records.status import totals_doubt
from pajax.simulation import planning
from pajax.simulation.doubt import NO_PILOT, Doubt, covered
from pajax.simulation.plan_file import PlanFile, agreed_by_all_processes, move_of, with_move
from pajax.simulation.production import Production, is_too_long
from pajax.simulation.protocol import Protocol, Protocols
from pajax.simulation.remedies import explained
from pajax.simulation.reporting import Reporter
from pajax.simulation.request import BY_ERRORS, Request
from pajax.simulation.result import Simulation, in_doubt, verdict_of
from pajax.simulation.sample import Sample, relevant_steps, results_of
from pajax.simulation.streams import Stream
from pajax.simulation.survey import Allowance, Survey, survey

# Shares of the time that is left. The checks of the first runs take as long as those runs do.
_PILOTS_SHARE, _FIRST_RUNS_SHARE = 0.3, 0.25
# All paths together get at least these seconds, however long compiling has taken.
_LEAST_PILOTS_SECONDS, _LEAST_RUNS_SECONDS = 0.5, 2


class TooLong(ValueError):
    """Raised only before the first run, so that none is lost."""


@dataclasses.dataclass
class Plane:
    """What the paths of one call share, where it covers a plane of β and strengths."""

    paths: int
    latest: tuple[Protocol, float] | None = None  # the last plan that a pilot gave, and its seconds for a run
    planning_seconds: float = 0  # that this took, without compiling


@dataclasses.dataclass(frozen=True)
class Task:
    """What `simulate` is to do along one path."""

    key: np.ndarray
    request: Request
    options: dict[str, Any]
    deadline: float  # infinite with no budget
    folder: Path | None
    reporter: Reporter
    free_move: bool
    plane: Plane

    def store(self) -> PlanFile | None:
        return PlanFile(self.folder, self.key, self.request) if self.folder else None

    def surveyed(self, samples: list[Model], request: Request) -> Survey:
        end = (now := time.monotonic()) + _PILOTS_SHARE * (self.deadline - now)
        key = Stream.PILOT.key_from(self.key)
        time_for_it = Allowance(end, _LEAST_PILOTS_SECONDS / self.plane.paths)
        return survey(key, samples, request, time_for_it, self.free_move, self.options)

    def unrecorded(self, protocol: Protocol) -> dict[str, Any]:
        """The options that the errors now need, and a checkpoint's runs lack."""
        return {n: self.options[n] for n in BY_ERRORS if self.options.get(n) and not protocol.options.get(n)}


def _resume(task: Task, production: Production, store: PlanFile, protocols: list[Protocol]) -> int:
    """Starts from the runs that a checkpoint has, and gives the number of runs that it had planned."""
    for number, protocol in enumerate(protocols):
        Checkpoint(store.folder_of(number, protocol), protocol.job(0))  # which refuses another model
    if more := task.unrecorded(protocols[0]):
        protocols = [each.followed_by(options=each.options | more).with_first_runs() for each in protocols]
        protocols[0].job(0)  # which refuses what their path cannot record, while the plan is still whole
        store.write(protocols, store.seconds_a_run)
    there = min(finished_runs(store.folder_of(*each)) for each in enumerate(protocols))
    runs = broadcast_from_first_process(min(protocols[0].runs, max(there, protocols[0].with_first_runs().runs)))
    production.begin([dataclasses.replace(each, runs=runs) for each in protocols])
    production.samples = [
        dataclasses.replace(sample, seconds_a_run=max(sample.seconds_a_run, seconds))  # loading them was quicker
        for sample, seconds in zip(production.samples, broadcast_from_first_process(store.seconds_a_run), strict=True)
    ]
    return protocols[0].runs if math.isinf(task.deadline) else 0


def _planned(task: Task, production: Production, samples: list[Model]) -> tuple[Protocol, float]:
    """A protocol and its seconds for a run.

    A path with no time for a pilot borrows the last plan, and stays in doubt.
    """
    plane, start = task.plane, time.monotonic()
    if plane.latest and broadcast_from_first_process(task.deadline - start < plane.planning_seconds):
        lent, seconds = plane.latest
        # A checkpoint keeps none of it, so that a later call with more time makes the pilot.
        production.doubts, production.store, production.with_checks = [NO_PILOT], None, False
        lent = planning.with_steps_at(lent, task.request.betas)
        return dataclasses.replace(lent, key=task.key, model=samples[0], options=task.options), seconds
    route = planning.Route(found := task.surveyed(samples, task.request))
    protocol = planning.plan(route, task.request, task.key, task.options)
    plane.latest = protocol, route.seconds(protocol)
    plane.planning_seconds = 2 * (time.monotonic() - start - found.compiling)  # the checks take about as long
    production.doubts = [Doubt("rounding", found.doubt)] if found.doubt else []
    return plane.latest


def _begin(task: Task, production: Production, samples: list[Model], listed: bool) -> None:
    """Plans and makes the first runs. If the time is limited, they are made small enough for it."""
    protocol, seconds_a_run = _planned(task, production, samples)
    if is_too_long(
        seconds := broadcast_from_first_process(len(samples) * protocol.runs * seconds_a_run), task.deadline
    ):
        raise TooLong(
            f"this would take about {duration(seconds)} here: ask for larger errors or a smaller system, or set "
            "seconds= to take what that time gives"
        )
    protocol, left = protocol.with_first_runs(), task.deadline - time.monotonic()
    allowed = _FIRST_RUNS_SHARE * max(left, _LEAST_RUNS_SECONDS / task.plane.paths)
    if (share := allowed / (len(samples) * protocol.runs * seconds_a_run)) < 1:
        protocol = planning.scaled_to_budget(protocol, share)
    protocols = [
        dataclasses.replace(
            protocol, key=np.asarray(folded_in(task.key, n)), model=with_move(each, move_of(protocol.model))
        )
        for n, each in enumerate(samples)
    ]
    protocols = agreed_by_all_processes(protocols if listed else [protocol])
    task.reporter.say("Making and checking the first runs", min(seconds, max(left, 0)))
    if production.store:
        production.store.doubts = list(production.doubts)
        production.store.write(protocols, [seconds_a_run * min(share, 1)] * len(protocols))
    production.begin(protocols)


def _doubts_of(sample: Sample, alone: bool) -> list[Doubt]:
    """The doubts that do not come from the diagnosis."""
    job, doubts = sample.protocol.job(0), [explained(sample.protocol, each, alone) for each in sample.failed_checks]
    huge = job.rounding_doubt() or (totals_doubt(sample.runs) if job.model.may_have_huge_energies else None)
    return [Doubt("rounding", huge), *doubts] if huge else doubts


def _simulation(production: Production, listed: bool) -> Simulation:
    request, samples, missing = production.request, production.samples, production.seconds_missing
    runs = relevant_steps(samples[0].runs, request)
    if listed:
        runs = concatenated([jax.tree.map(lambda leaf: leaf[None], sample.runs) for sample in samples], 0)
    diagnosis, own = diagnose(runs), [_doubts_of(sample, not listed) for sample in samples]
    results = results_of(runs, request, True) if listed or runs.pairs else samples[0].results
    doubtful = np.reshape([covered([*production.doubts, *each], request.betas) for each in own], results[0].betas.shape)
    estimates, overlap = (in_doubt(each, results[0].doubtful | doubtful) for each in results)
    doubts = (
        *production.doubts,
        *(doubt.of_sample(n) if listed else doubt for n, each in enumerate(own) for doubt in each),
    )
    reached, verdict = verdict_of([each.shortfalls for each in samples], diagnosis.ok, missing, doubts)
    made_by = Protocols(sample.protocol for sample in samples) if listed else samples[0].protocol
    missing, asked = 0.0 if reached else missing, tuple(request.errors)
    return Simulation(
        estimates, runs, reached, made_by, diagnosis, missing, verdict, asked, overlap, len(samples), doubts
    )


def simulate_path(task: Task, samples: list[Model], listed: bool) -> Simulation:
    """The result for one model, or for `listed` samples, each of which is to reach the errors."""
    store, planned_runs = task.store(), 0
    production = Production(task.request, task.deadline, store, task.reporter, alone=not listed)
    with store.in_turn() if store else contextlib.nullcontext():
        if store and (stored := store.read(samples, task.options, task.free_move)):
            production.doubts = list(store.doubts)
            planned_runs = _resume(task, production, store, stored)
        else:
            _begin(task, production, samples, listed)
        production.finish(planned_runs)
    return _simulation(production, listed)
