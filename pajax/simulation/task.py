"""The work along one path: the pilot's survey, and then rounds of runs for a model or a list of samples."""

import contextlib
import dataclasses
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pajax._threefry import folded_in
from pajax.analysis.diagnosis import diagnose
from pajax.analysis.thermal.estimates import Estimates
from pajax.execution.checkpoint import Checkpoint
from pajax.execution.processes import as_the_first_has_it
from pajax.io.merging import concatenated
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.records.status import totals_doubt
from pajax.simulation import planning, rules
from pajax.simulation.ordered_states import lowest_regular_state
from pajax.simulation.plan_file import PlanFile, move_of, with_move
from pajax.simulation.production import NEEDS_A_CEILING, NO_TIME_FOR_A_CEILING, Production, Sample, results_of
from pajax.simulation.protocol import Protocol, Protocols
from pajax.simulation.request import BY_ERRORS, Request
from pajax.simulation.result import Simulation, in_doubt, verdict_of
from pajax.simulation.survey import Allowance, Survey, survey

_PILOT = 2**32 - 1  # no run or sample has this number
_COMPILING = 1.0  # seconds for a new population, until a pilot has timed it
_SURE = 5  # errors
_NO_PILOT = "The time did not suffice for a pilot of its own, which looks for a first-order transition."


@dataclasses.dataclass
class Plane:
    """What the paths of one call share."""

    paths: int
    latest: tuple[Protocol, float] | None = None  # the last plan that a pilot gave, and its seconds for a run
    planning_seconds: float = 0  # that this took, without compiling


@dataclasses.dataclass(frozen=True)
class Task:
    key: np.ndarray
    first_beta: float
    request: Request
    options: dict[str, Any]
    deadline: float  # infinite with no budget
    folder: Path | None
    progress: bool | None
    free_move: bool
    plane: Plane

    def store(self) -> PlanFile | None:
        return PlanFile(self.folder, self.key, self.request.betas) if self.folder else None

    def surveyed(self, samples: list[Model], request: Request) -> Survey:
        end = (now := time.monotonic()) + rules.PILOTS_SHARE * (self.deadline - now)
        key = np.asarray(folded_in(self.key, _PILOT))
        time_for_it = Allowance(end, rules.LEAST_PILOTS_SECONDS / self.plane.paths)
        return survey(key, samples, self.first_beta, request, time_for_it, self.free_move, self.options)

    def unrecorded(self, protocol: Protocol) -> dict[str, Any]:
        """The options that the errors now need, and a checkpoint's runs lack."""
        return {n: self.options[n] for n in BY_ERRORS if self.options.get(n) and not protocol.options.get(n)}


def _ceiling_for(protocol: Protocol, alone: bool) -> Protocol | None:
    if (
        not alone
        or protocol.betas is None
        or not isinstance(protocol.model, Hamiltonian)
        or protocol.options.get("overlap")
    ):
        return None
    model = protocol.model.with_update(protocol.model.structure.update.under_a_ceiling)
    found = planning.under_a_ceiling(dataclasses.replace(protocol, model=model))
    try:
        found.job(0)
    except ValueError:
        return None
    return found


def _missed_phase(model: Model, estimates: Estimates) -> str | None:
    """Z is at least the Boltzmann factor of any one state."""
    if not (isinstance(model, Hamiltonian) and model.system().in_bits):
        return None
    least, found = -estimates.betas * lowest_regular_state(model)[1], estimates.log_z
    missing = least - found.value - _SURE * np.fmax(found.error, 0) - 1e-5 * abs(least)
    if not (missing > 1).any():
        return None
    worst = np.nanargmax(missing)
    return (
        f"The runs have missed an ordered phase: at beta = {estimates.betas[worst]:.4g} one state alone gives "
        f"ln Z = {least[worst]:.5g}, and they give {found.value[worst]:.5g}."
    )


def _doubts(sample: Sample) -> list[str | None]:
    job = sample.protocol.job(0)
    huge = job.rounding_doubt() or (totals_doubt(sample.runs) if job.model.may_stay_huge else None)
    return [huge, _missed_phase(sample.protocol.model, sample.estimates)]


def _resumed(task: Task, production: Production, protocols: list[Protocol], seconds: list[float]) -> list[Sample]:
    """New runs must replace those that have not recorded what the errors now need."""
    assert production.store is not None
    if any(doubt.startswith(NO_TIME_FOR_A_CEILING) for doubt in production.doubts):
        Checkpoint(production.store.folder_of(0, protocols[0]), protocols[0].job(0))
        if done := production.under_a_ceiling(protocols[0].followed_by(options=protocols[0].options | task.options)):
            return done
    if not (more := task.unrecorded(protocols[0])):
        return production.resumed(protocols, seconds)
    for number, protocol in enumerate(protocols):
        Checkpoint(production.store.folder_of(number, protocol), protocol.job(0))  # which refuses another model
    return production.first_round([each.followed_by(options=each.options | more) for each in protocols], max(seconds))


def _begun(task: Task, production: Production, samples: list[Model], listed: bool) -> list[Sample]:
    plane, start = task.plane, time.monotonic()
    if plane.latest and as_the_first_has_it(task.deadline - start < plane.planning_seconds):
        lent, seconds = plane.latest
        protocol = dataclasses.replace(
            planning.with_steps_at(lent, task.request.betas), key=task.key, model=samples[0], options=task.options
        )
        # A checkpoint keeps none of it, so that a later call with more time makes the pilot.
        production.doubts, production.store, production.compiling = [_NO_PILOT], None, 0
    else:
        found = task.surveyed(samples, task.request)
        route, production.compiling = planning.Route(found), found.compiling
        protocol = planning.plan(route, task.request, task.key, task.options)
        plane.latest = protocol, (seconds := route.seconds(protocol))
        plane.planning_seconds = time.monotonic() - start - found.compiling
        production.doubts = [found.doubt] if found.doubt else []
        if found.first_order and (done := production.under_a_ceiling(protocol)):
            return done
    protocols = [
        dataclasses.replace(
            protocol, key=np.asarray(folded_in(task.key, n)), model=with_move(each, move_of(protocol.model))
        )
        for n, each in enumerate(samples)
    ]
    return production.first_round(protocols if listed else [protocol], seconds)


def carried_out(task: Task, samples: list[Model], listed: bool) -> Simulation:
    """For one model, or for `listed` samples, each of which is to reach the errors."""
    request, store = task.request, task.store()
    production = Production(
        request,
        task.deadline,
        rules.LEAST_RUNS_SECONDS / task.plane.paths,
        store,
        task.progress,
        _COMPILING,
        lambda protocol: _ceiling_for(protocol, not listed),
    )
    with store.in_turn() if store else contextlib.nullcontext():
        if store and (stored := store.read(samples, task.options, task.free_move)):
            production.doubts = list(store.doubts)
            done = _resumed(task, production, *stored)
        else:
            done = _begun(task, production, samples, listed)
        done = done if NEEDS_A_CEILING in production.doubts else production.finished(done)

    runs = production.judged(done[0].runs)
    if listed:
        runs = concatenated([jax.tree.map(lambda leaf: leaf[None], sample.runs) for sample in done], 0)
    diagnosis = diagnose(runs)
    results = results_of(runs, request.betas, True) if listed or runs.pairs else (done[0].estimates, None)
    doubts = [*production.doubts, *(doubt for sample in done for doubt in _doubts(sample))]
    reached, verdict = verdict_of([sample.shortfalls for sample in done], diagnosis.ok, production.remaining, doubts)
    estimates, overlap = [in_doubt(each, True) for each in results] if any(doubts) else results
    made_by = Protocols(sample.protocol for sample in done) if listed else done[0].protocol
    missing, asked = 0.0 if reached else production.remaining, tuple(request.errors)
    return Simulation(estimates, runs, reached, made_by, diagnosis, missing, verdict, asked, overlap, len(samples))
