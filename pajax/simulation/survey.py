"""Lead a pilot to the wanted betas, and note what the runs will meet on the way."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from pajax._arrays import float_dtype
from pajax.analysis.averaging.averages import Replicates, averages_from, shifted
from pajax.analysis.averaging.jackknife import ratio_without_each
from pajax.analysis.findings import LEAST_LATENT_SPREAD, has_two_phases
from pajax.analysis.thermal.estimates import thermodynamics
from pajax.engines.choice import engine_for
from pajax.execution.costs import Cost, sweep_cost
from pajax.methods.samples import stacked
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.updates import CLUSTERS
from pajax.models.paths import Point
from pajax.models.protocol import Model
from pajax.models.target import Target
from pajax.records.system import System
from pajax.simulation import rules
from pajax.simulation.ordered_states import lowest_regular_state
from pajax.simulation.request import Request, gains_from_dwelling, quantity
from pajax.tuning.pilot import Leg, Pilot, Sight
from pajax.tuning.relaxation import Relaxation, relax

_LONGEST, _LONGEST_TUNED, _LONGEST_BETWEEN_PHASES = 256, 32, (2**11, 2**13, 2**14)  # sweeps at one point
_BLOCKS = 64


class Allowance(NamedTuple):
    deadline: float
    least_seconds: float  # of sweeps


class Dwelling(NamedTuple):
    """The variances of one replica's results, over the squares of the errors that are wanted."""

    spacing: int  # sweeps between two measurements
    once: float
    averaged: float  # over the visits of a trial dwell


class Stop(NamedTuple):
    beta: float
    relaxation: Relaxation
    sweep_cost: Cost
    dwelling: Dwelling | None
    two_phases: bool


class Survey(NamedTuple):
    model: Model  # with the move that was chosen, or tuned
    population: int
    first_beta: float
    stops: list[Stop]
    first_order: bool  # two phases, between which the sweeps do not get
    compiling: float  # seconds
    doubt: str | None = None  # about rounding


def _cost_of(model: Model) -> Cost:
    return sweep_cost(engine_for(stacked([model]), model.system(), rules.PILOT_POPULATION), model)


def _variance(sights: list[Sight], beta: float, wanted: dict[str, float], system: System) -> float:
    """By the estimators of the runs, with a jackknife over blocks of replicas."""
    count = len(sights[0].log_weights)
    columns = [np.hstack([sight.observed[name].reshape(count, -1) for name in system.columns]) for sight in sights]
    centre = np.mean(columns, axis=(0, 1), dtype=float)
    powers = np.mean([(each - centre)[..., None] ** np.arange(5) for each in columns], axis=0)
    blocks = powers.reshape(_BLOCKS, -1, *powers.shape[1:]).mean(1)[:, None]
    whole, parts = (
        averages_from(
            np.array([beta], float), np.zeros(1), np.zeros(each.shape[:-2]), shifted(each, centre), each, system
        )
        for each in ratio_without_each(blocks, np.ones((_BLOCKS, 1)))
    )
    results = thermodynamics(Replicates(whole, parts))
    ratios = [np.max(quantity(results, name).error, initial=0) / error for name, error in wanted.items()]
    return count * max([0.0, *filter(np.isfinite, ratios)]) ** 2


def _dwell(pilot: Pilot, relaxation: Relaxation, wanted: dict[str, float], longest: int) -> Dwelling | None:
    if not (wanted := {name: error for name, error in wanted.items() if gains_from_dwelling(name)}):
        return None
    spacing = int(np.clip(math.ceil(relaxation.slowest), 1, max(1, longest // 4)))
    sights, system = [pilot.sweep(spacing) for _ in range(rules.TRIAL_VISITS)], pilot.settings.system
    with np.errstate(all="ignore"):
        return Dwelling(spacing, *(_variance(some, pilot.point.beta, wanted, system) for some in (sights[-1:], sights)))


def _core_spread(values: np.ndarray) -> float:
    """The standard deviation of a Gaussian with the same quartiles."""
    return float(np.ptp(np.quantile(values, [0.25, 0.75]))) / rules.QUARTILES_APART


def _two_phases(pilot: Pilot) -> bool:
    if not isinstance(pilot.model, Hamiltonian):
        return False
    energy, beta = pilot.sight.observed["energy"].astype(float), pilot.point.beta
    rare_phase = beta * energy.std() > LEAST_LATENT_SPREAD and energy.std() > rules.HEAVY_TAIL * _core_spread(energy)
    return bool(rare_phase or has_two_phases(beta, *(np.mean((energy - energy.mean()) ** p) for p in (2, 3, 4))))


def _is_supercooled(pilot: Pilot, sweeps: int) -> bool:
    """A phase that no replica has found leaves no trace in a run. So start from order, and see if the energy returns.

    Half of the replicas are made regular, and then all are quenched, which finds other kinds of order.
    """
    beta, before = pilot.point.beta, pilot.sight.observed["energy"].astype(float)
    if len(regular := lowest_regular_state(pilot.model)[0]):
        pilot.replace_half(regular)
    pilot.jump(rules.QUENCH * beta)
    pilot.sweep(sweeps)
    pilot.jump(beta)
    for doublings in range(5):
        after = pilot.sweep(sweeps << doublings).observed["energy"]
        if beta * (np.quantile(before, 0.25) - np.quantile(after, 0.25)) < max(
            rules.OTHER_PHASE, 2 * beta * _core_spread(before)
        ):
            return False
    return True


def _surveyed(
    key: Any,
    model: Model,
    first: float,
    request: Request,
    allowance: Allowance,
    patience: float,
    options: dict[str, Any],
) -> Survey | None:
    """With a finite patience it is a trial of the move: None if that needs more sweeps, or meets two phases."""
    wanted, spins, cost = np.unique(request.betas), isinstance(model, Hamiltonian), _cost_of(model)
    many_vectors = spins and not model.system().in_bits and model.system().size > rules.MANY_VECTORS
    population = rules.SMALL_PILOT if many_vectors else rules.PILOT_POPULATION
    options = options | {"measure_at": None}  # the pilot measures at every point all that the runs will
    strengths = {name: float_dtype().type(value) for name, value in options.pop("strengths", {}).items()}
    if not isinstance(options.get("keep") or "", str):
        options["keep"] = min(options["keep"], population)
    start, pilot = time.monotonic(), Pilot(key, model, population, (first, wanted[-1]), strengths, **options)
    pilot.begin(Point(first, strengths))
    compiling, stops, first_order = time.monotonic() - start, list[Stop](), False
    deadline = allowance.deadline + compiling / 2
    allowed = wanted_sweeps = 0

    def affordable(sweeps: float) -> int:
        each = stops[-1].relaxation.seconds[1] if stops else cost.of(population)
        left = max(deadline - time.monotonic(), allowance.least_seconds - pilot.worked)
        return int(np.clip(rules.POINTS_SHARE * left / each, 1, sweeps))

    for ends in zip([first, *wanted], wanted, strict=False):
        for point in pilot.along(Leg.cooling(ends, strengths), rules.PILOT_OVERLAP):
            found = relax(pilot, affordable(min(_LONGEST_TUNED if pilot.tunes else _LONGEST, 2 * patience)))
            if found.slowest > patience:
                return None
            two_phases = False
            # Replicas that change their phase do so slowly, so they get more sweeps, and are timed again.
            for longest in _LONGEST_BETWEEN_PHASES if spins and not first_order else ():
                if not (_two_phases(pilot) or found.drift > rules.DRIFTING):
                    break
                two_phases |= _two_phases(pilot)
                wanted_sweeps = longest if _two_phases(pilot) else _LONGEST
                found = relax(pilot, allowed := affordable(wanted_sweeps))
                if found.drift < rules.SETTLED and found.slowest <= found.lags[-1]:
                    break
            else:
                # Sweeps that a budget has cut short do not show that more would fail.
                stuck = _two_phases(pilot) and found.slowest > found.lags[-1]
                first_order = first_order or (stuck and allowed == wanted_sweeps)
            if two_phases and patience < math.inf:
                return None
            cost = pilot.sweep_cost() if pilot.tunes else cost
            dwelling = _dwell(pilot, found, request.at(point.beta), affordable(max(_LONGEST, found.lags[-1])))
            stops.append(Stop(point.beta, found, cost, dwelling, two_phases))
    if spins and not first_order:
        first_order = _is_supercooled(
            pilot, affordable(min(_LONGEST, 4 * max(stop.relaxation.lags[-1] for stop in stops[-2:])))
        )
    tuned = model.with_tuning(pilot.tuning) if pilot.tuning else model  # type: ignore[attr-defined]
    tuned = tuned.in_64_bits() if isinstance(tuned, Target) and float_dtype() == np.float64 else tuned
    return Survey(tuned, population, first, stops, first_order, compiling, pilot.doubt)


def survey(
    key: Any,
    samples: list[Model],
    first: float,
    request: Request,
    allowance: Allowance,
    free_move: bool,
    options: dict[str, Any],
) -> Survey:
    """Of the first sample. With a `free_move`, it starts again with clusters once those would be faster."""
    model = samples[0]
    if free_move and not any(each.objection_to(CLUSTERS) for each in samples):  # type: ignore[attr-defined]
        clustered = model.with_update(CLUSTERS)  # type: ignore[attr-defined]
        dear, cheap = (_cost_of(each).of(rules.USUAL_RUNS * rules.LARGEST_BY_CHOICE) for each in (clustered, model))
        patience = min(rules.CLUSTER_TIME * dear / cheap, _LONGEST)
        if found := _surveyed(key, model, first, request, allowance, patience, options):
            return found
        if found := _surveyed(key, clustered, first, request, allowance, 4 * _LONGEST, options):
            return found
    found = _surveyed(key, model, first, request, allowance, math.inf, options)
    assert found is not None
    return found
