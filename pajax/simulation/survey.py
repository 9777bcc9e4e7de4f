"""Lead a pilot to the wanted betas, and note what the runs will meet on the way."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from pajax._arrays import float_dtype
from pajax.analysis.averaging.averages import Replicates, averages_from, shifted
from pajax.analysis.averaging.jackknife import BLOCKS, ratio_without_each
from pajax.analysis.thermal.estimates import thermodynamics
from pajax.execution.costs import Cost, measurement_cost
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.updates import CLUSTERS
from pajax.models.protocol import Model
from pajax.models.target import Target
from pajax.records.parts import Tuning
from pajax.records.paths import Point
from pajax.records.system import System
from pajax.simulation.protocol import LARGE_JOB, MEASUREMENT_IN_SWEEPS
from pajax.simulation.request import Request, gains_from_dwelling, quantity
from pajax.tuning.moves import REPLICAS_A_DIMENSION
from pajax.tuning.pilot import Leg, Pilot, PilotMeasurement
from pajax.tuning.relaxation import Relaxation, relax
from pajax.tuning.timing import cost_of

POPULATION = 1024  # also that of the smallest runs, which then compile nothing
TRIAL_VISITS = 16  # the measurements with which the pilot tries dwelling
_VISITS_A_HALF_LIFE = 6  # a dwell measures so often within the half-life of its slowest quantity
_SMALLER = ((0.25, 256), (8, 128))  # a pilot that would take these seconds gets only so many replicas
_COSTLY_TARGET = 2  # a `Target` whose pilot would take these seconds gets fewer replicas
_QUICK_TARGET = 12  # the half-life, in sweeps, up to which such a `Target` is cheap enough for a large pilot
_OVERLAP = 0.6  # the histogram overlap of the pilot's steps, which the runs divide further
_USUAL_SWEEPS = 2000  # of a whole survey
# The most sweeps or gradients at one point, but at least 32 trajectories. The checks find what is slower.
_LONGEST, _LONGEST_TUNED = 256, 32
_POINTS_SHARE = 1 / 4  # of the pilot's time that is left, so that one slow point cannot take all
_MEASUREMENT_IN_COSTLY_SWEEPS = 0.2  # a measurement costs this share of a cluster move or a trajectory
_CLUSTER_TIME = 3  # the half-life of cluster moves at a critical point
_SLOWEST_CLUSTERS = 32  # with a longer half-life clusters do not help, as at a first-order transition


class Allowance(NamedTuple):
    """The time that a pilot has."""

    deadline: float
    least_seconds: float  # of sweeps


class Dwelling(NamedTuple):
    """The variances of one replica's results, over the squares of the errors that are wanted."""

    spacing: int  # sweeps between two measurements
    once: float
    averaged: float  # over the visits of a trial dwell


class Stop(NamedTuple):
    """What the pilot found at one point."""

    beta: float
    relaxation: Relaxation
    sweep_cost: Cost
    dwelling: Dwelling | None


class Survey(NamedTuple):
    model: Model  # with the move that was chosen, or tuned
    population: int
    first_beta: float
    stops: list[Stop]
    compiling: float  # seconds
    doubt: str | None = None  # about rounding


def measurement_in_sweeps(model: Model, sweep: Any) -> Any:
    """What it costs to copy and measure a replica, counted in sweeps that take `sweep` seconds."""
    if isinstance(model, Hamiltonian):
        cheap_sweeps = model.structure.update.single_sites
    else:
        cheap_sweeps = isinstance(model, Target) and model.move is not None and model.tuning is None
    return (MEASUREMENT_IN_SWEEPS if cheap_sweeps else _MEASUREMENT_IN_COSTLY_SWEEPS) + measurement_cost().each / sweep


def _fewest_to_tune(target: Target) -> int:
    """The smallest pilot for a tuned move. It is large enough for a dense mass matrix if a full pilot would be."""
    for_a_matrix = REPLICAS_A_DIMENSION * target.numbers_in_a_state
    return max(_SMALLER[0][1], BLOCKS * math.ceil(for_a_matrix / BLOCKS) * (for_a_matrix <= POPULATION))


def pilot_population(model: Model, sweeps: float) -> int:
    """The population of a pilot that makes about so many sweeps.

    A `Target`'s shrinks later, as it must compile again.
    """
    smaller = ((_COSTLY_TARGET, _fewest_to_tune(model)), _SMALLER[1]) if isinstance(model, Target) else _SMALLER
    seconds = cost_of(model).each * POPULATION * sweeps
    return min([POPULATION, *(replicas for costly, replicas in smaller if seconds > costly)])


def begun_pilot(
    key: Any, model: Model, request: Request, options: dict[str, Any], population: int, searches: bool = False
) -> Pilot:
    """A pilot at the first beta. At every point it measures all that the runs do."""
    options, ends = options | {"measure_at": None}, (request.first_beta, request.betas.max())
    strengths = {name: float_dtype().type(value) for name, value in options.pop("strengths", {}).items()}
    if not isinstance(options.get("keep") or "", str):
        options["keep"] = min(options["keep"], population)
    pilot = Pilot(key, model, population, ends, strengths, searches, request.in_temperatures, **options)
    pilot.begin(Point(ends[0], strengths))
    return pilot


class Pacing:
    """Shares a pilot's time among its points. One point gets at most this `share` of what is left."""

    def __init__(self, pilot: Pilot, model: Model, allowance: Allowance, share: float) -> None:
        self._pilot, self._allowance, self._share, self._cost = pilot, allowance, share, cost_of(model)
        self._seconds_a_sweep = self._cost.of(pilot.settings.population)

    def affordable(self, sweeps: float) -> int:
        left = max(self._allowance.deadline - time.monotonic(), self._allowance.least_seconds - self._pilot.worked)
        return int(np.clip(self._share * left / self._seconds_a_sweep, 1, sweeps))

    def longest(self) -> int:
        """The sweeps for which it may wait at a point."""
        knot = self._pilot.latest_knot
        gradients = 1 if knot is None or knot.lengths is None else 1 + knot.lengths[0]
        return self.affordable(max(_LONGEST / gradients, _LONGEST_TUNED))

    def note(self, relaxation: Relaxation) -> Cost:
        """Notes how long a sweep took at the latest point, and gives what a sweep is estimated to cost there."""
        self._seconds_a_sweep = relaxation.seconds[1]
        return self._pilot.sweep_cost() if self._pilot.tunes else self._cost


def with_tuned_move(model: Any, tuning: Tuning | None) -> Model:
    tuned = model.with_tuning(tuning) if tuning else model
    return tuned.in_64_bits() if isinstance(tuned, Target) and float_dtype() == np.float64 else tuned


def _variance(measurements: list[PilotMeasurement], beta: float, wanted: dict[str, float], system: System) -> float:
    """The largest variance of one replica's results, over the square of its wanted error, by a
    jackknife over blocks.
    """
    count = len(measurements[0].log_weights)
    columns = [np.hstack([seen.observed[name].reshape(count, -1) for name in system.columns]) for seen in measurements]
    centre = np.mean(columns, axis=(0, 1), dtype=float)
    powers = np.mean([(each - centre)[..., None] ** np.arange(5) for each in columns], axis=0)
    blocks = powers.reshape(BLOCKS, -1, *powers.shape[1:]).mean(1)[:, None]
    whole, parts = (
        averages_from(
            np.array([beta], float), np.zeros(1), np.zeros(each.shape[:-2]), shifted(each, centre), each, system
        )
        for each in ratio_without_each(blocks, np.ones((BLOCKS, 1)))
    )
    results = thermodynamics(Replicates(whole, parts))
    ratios = [np.max(quantity(results, name).error, initial=0) / error for name, error in wanted.items()]
    return count * max([0.0, *filter(np.isfinite, ratios)]) ** 2


def _dwell(pilot: Pilot, relaxation: Relaxation, wanted: dict[str, float], longest: int, least: int) -> Dwelling | None:
    """Tries what dwelling gains here.

    With fewer than the `least` sweeps between them, measurements would take most of the time.
    """
    if not (wanted := {name: error for name, error in wanted.items() if gains_from_dwelling(name)}):
        return None
    spacing = int(np.clip(math.ceil(relaxation.slowest / _VISITS_A_HALF_LIFE), least, max(1, longest // 4)))
    measurements, system = [pilot.sweep(spacing) for _ in range(TRIAL_VISITS)], pilot.settings.system
    with np.errstate(all="ignore"):
        return Dwelling(
            spacing, *(_variance(some, pilot.point.beta, wanted, system) for some in (measurements[-1:], measurements))
        )


def _surveyed(
    key: Any,
    model: Model,
    request: Request,
    allowance: Allowance,
    options: dict[str, Any],
    population: int,
    patience: float | None = None,
) -> Survey | None:
    """One pilot's survey. With a `patience` it is only a trial, and gives None if a half-life is longer than that."""
    wanted, start = np.unique(request.betas), time.monotonic()
    pilot, stops = begun_pilot(key, model, request, options, population), list[Stop]()
    compiling = time.monotonic() - start
    pacing = Pacing(pilot, model, allowance._replace(deadline=allowance.deadline + compiling / 2), _POINTS_SHARE)
    for ends in zip([request.first_beta, *wanted], wanted, strict=False):
        for point in pilot.along(Leg.cooling(ends, pilot.point.strengths), _OVERLAP):
            found = relax(pilot, pacing.affordable(patience) if patience and not pilot.tunes else pacing.longest())
            if patience and found.slowest > patience:
                return None
            cost = pacing.note(found)
            least = math.ceil(2 * measurement_in_sweeps(model, cost.each))
            dwelling = _dwell(pilot, found, request.at(point.beta), pacing.affordable(4 * _LONGEST), least)
            stops.append(Stop(point.beta, found, cost, dwelling))
    return Survey(with_tuned_move(model, pilot.tuning), population, request.first_beta, stops, compiling, pilot.doubt)


def survey(
    key: Any, samples: list[Model], request: Request, allowance: Allowance, free_move: bool, options: dict[str, Any]
) -> Survey:
    """The survey of the first sample. With a `free_move`, it starts again with clusters once those would be faster.

    A `Target` that proves slow to tune starts again with fewer replicas.
    """
    model, trials = samples[0], list[tuple[Model, int, float | None]]()
    if free_move and not any(each.objection_to(CLUSTERS) for each in samples):  # type: ignore[attr-defined]
        clustered = model.with_update(CLUSTERS)  # type: ignore[attr-defined]
        costly, cheap = (cost_of(each).of(LARGE_JOB) for each in (clustered, model))
        for trial, patience in ((model, _CLUSTER_TIME * costly / cheap), (clustered, _SLOWEST_CLUSTERS)):
            trials.append((trial, pilot_population(trial, _USUAL_SWEEPS), patience))
    if isinstance(model, Target) and not model.move:
        trials += [(model, POPULATION, _QUICK_TARGET), (model, _fewest_to_tune(model), None)]
    else:
        trials.append((model, pilot_population(model, _USUAL_SWEEPS if model.graph else 0), None))
    surveys = (_surveyed(key, trial, request, allowance, options, size, patience) for trial, size, patience in trials)
    return next(filter(None, surveys))
