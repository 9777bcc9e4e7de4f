"""The check by another start: the runs must account for the lowest states that a search can find.

Those states are heated along the runs' own steps and sweeps, with no resampling. Read backwards, each such replica is
a line of descent that ends in their phase, and its log-weights say how many descendants its founder would have. If
that is a noticeable share of all replicas, the runs may have had no such founder at all. docs/choosing.md has more.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import PyTree
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.findings import step_width
from pajax.analysis.thermal.estimates import Estimates
from pajax.execution.processes import broadcast_from_first_process
from pajax.optimisation.discrete_search import Search
from pajax.records.run import Run
from pajax.records.status import AnnealError
from pajax.simulation.doubt import Doubt, around
from pajax.simulation.protocol import WITH_CLOSED_UMBRELLA, Protocol
from pajax.simulation.request import Request
from pajax.simulation.streams import Stream
from pajax.simulation.survey import begun_pilot, pilot_population
from pajax.tuning.pilot import Leg, Pilot
from pajax.tuning.timing import cost_of

# The search cools to these multiples of the last β. They lie close at first, since order forms best just below it.
_BEYOND = 32 ** (np.arange(9) / 8) ** 2
_OVERLAP, _MOST_STEPS = 0.3, 2000  # the search takes wide steps, since it needs no equilibrium
_LEAST_SWEEPS = 4  # in each of those steps
# Where sweeps are cheap, a step of the search fills this time with them. Each is one more chance at a hidden phase.
_SPARE_SECONDS, _MOST_SPARE_SWEEPS = 0.01, 64
_SLIDING = 0.25  # states still slide while one tuning raises their energy by this share of its spread
_MOST_TUNINGS = 20  # at one β
_TABU_SHARE, _TABU_SECONDS = 0.1, (0.005, 0.25)  # tabu search gets this share of a run's time, within these limits
_SETTLING = 5  # heating begins with so many times the sweeps, so that a state in no valley of its own warms up
_STEPS_BETWEEN_STARTS = 3  # on a dense grid of wanted points, the heating does not begin again at each

_SLOWEST = 0.9  # the quantile of the heated replicas that is judged
_UNSEEN_FOUNDERS = 3  # where up to so many are expected, the runs may have none by chance
_NARROWEST = 0.05  # a step's width, below which the population counts as frozen
_APART = 2  # replicas that lie so many of a step's widths below the runs are in another phase
_WIDEST_GAIN = 1  # a step is too wide if it gives those replicas a larger log-weight
_SURE = 4  # errors of ln Z that chance does not explain
_ROUNDING = 1e-5  # the relative error of an energy
_CLEARLY_LOWER = 0.5  # a state is worth another heating if β times its energy is lower by this much


class LowState(NamedTuple):
    energy: float
    state: PyTree


NO_LOW_STATE = LowState(math.inf, None)  # as for a `Target` with no energy


class Heating(NamedTuple):
    lowest: LowState
    log_weights: np.ndarray  # (steps, replicas), that the step into each beta would give the heated replicas


def _cool(pilot: Pilot, ends: np.ndarray, sweeps: int) -> None:
    """Leads the pilot through these betas, as far as a `Target` makes sense and its floats can follow."""
    with contextlib.suppress(AnnealError):
        for leg in zip([pilot.point.beta, *ends], ends, strict=False):
            for point in pilot.along(Leg.cooling(leg, pilot.point.strengths), _OVERLAP, sweeps, _MOST_STEPS):
                if pilot.is_rough and point.beta > ends[0]:
                    return


def _retrace(pilot: Pilot, ends: np.ndarray) -> None:
    """Warm the states with a move that is tuned to them, for as long as they slide.

    The runs' move would strand them in the neck of a funnel, which is no phase.
    """
    for beta in ends[ends < pilot.point.beta][:0:-1]:
        there, before = pilot.point._replace(beta=beta), math.inf
        for _ in range(_MOST_TUNINGS):
            pilot.jump(there, _LEAST_SWEEPS)
            lowness = np.add(*pilot.log_weights(there._replace(beta=ends[0]), there), dtype=float)
            if not before - np.median(lowness) > _SLIDING * lowness.std():
                break
            before = np.median(lowness)


def _lowest(pilot: Pilot, key: np.ndarray, protocol: Protocol, known: LowState) -> LowState:
    """The lower of the pilot's state and the known one, after the local search of `minimize`.

    Half the pilot gets it.
    """
    if not pilot.settings.system.thermal:
        return known
    model: Any = protocol.model
    found = min(own := LowState(*pilot.lowest), known, key=lambda low: low.energy)
    if model.system().in_bits:
        seconds = np.clip(_TABU_SHARE * cost_of(model).each * protocol.work, *_TABU_SECONDS)
        (search := Search(key, model, False)).improve_on(found.state, float(seconds))
        found = LowState((best := search.minimum()).energy, best.state)
    if found.energy < own.energy - _ROUNDING * abs(own.energy):
        pilot.replace_half(found.state)
        pilot.jump(pilot.point)
    return found


def _warmed(pilot: Pilot, protocol: Protocol, first_step: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each step from this one back to the beginning, with the log-weights that it would give the replicas."""
    for step in range(first_step, 0, -1):
        warmer, here = (protocol.point(each, pilot.point.strengths) for each in (step - 1, step))
        pilot.jump(here, min(int(protocol.sweeps[step]) * (_SETTLING if step == first_step else 1), 2**30))
        yield step, np.add(*pilot.log_weights(warmer, here), dtype=float)


def _log_weights_on_heating(pilot: Pilot, protocol: Protocol, wanted_steps: np.ndarray) -> np.ndarray:
    """The log-weights `(steps, replicas)` that the pilot's low states get when they are heated back
    through all steps.

    They may melt at cold steps, whose sweeps do nothing for the runs at a warmer point. So the heating begins again at
    each wanted point, and that counts for as long as its replicas lie lower than those that came from the cold.
    """
    low_states, latest = pilot.replicas, wanted_steps[-1]
    found = np.zeros((len(protocol.sweeps), pilot.settings.population))
    for step, log_weights in _warmed(pilot, protocol, latest):
        found[step] = log_weights
    for start in wanted_steps[::-1]:
        if start > latest - _STEPS_BETWEEN_STARTS:
            continue
        pilot.replicas, latest = low_states, start
        for step, log_weights in _warmed(pilot, protocol, start):
            if not np.quantile(log_weights, _SLOWEST) > np.quantile(found[step], _SLOWEST) + found[step].std():
                break
            found[step] = log_weights
    return found


@np.errstate(all="ignore")
def _heated(protocol: Protocol, request: Request, runs: Run, known: LowState) -> Heating:
    model: Any = copy.copy(protocol.model)
    if model.tuning is not None:
        model.move = None
    key, ends = Stream.HEATING.key_from(protocol.key), (request.first_beta, request.betas.max())
    options = protocol.options | (WITH_CLOSED_UMBRELLA if protocol.umbrella else {})
    pilot = begun_pilot(
        key, model, request, options, pilot_population(protocol.model, 2 * protocol.sweeps.sum()), searches=True
    )
    beyond = (ends[0] + (ends[1] - ends[0]) * _BEYOND).astype(request.betas.dtype)
    spare = min(_SPARE_SECONDS / cost_of(protocol.model).of(pilot.settings.population), _MOST_SPARE_SWEEPS)
    _cool(pilot, beyond, math.ceil(max(_LEAST_SWEEPS, protocol.sweeps.mean(), spare)))
    pilot.restart()
    lowest = _lowest(pilot, key, protocol, known)
    if not runs.system.path.has_betas:  # so it has no steps to heat along
        return Heating(lowest, np.zeros((0, 0)))
    if pilot.tunes:
        _retrace(pilot, beyond)
        pilot.stop_tuning(protocol.model)
    return Heating(lowest, _log_weights_on_heating(pilot, protocol, np.unique(request.steps_in(runs))))


def heating_for(
    protocol: Protocol, request: Request, runs: Run, earlier: Heating | None, known: LowState = NO_LOW_STATE
) -> Heating:
    """Searches and heats.

    The `earlier` heating serves, unless the runs have since met a lower state than its search.
    """
    if runs.best_energy is not None:
        best = int(np.argmin(runs.best_energy))
        seen = LowState(float(runs.best_energy[best]), jax.tree.map(lambda leaf: leaf[best], runs.best_state))
        known = min(known, seen, key=lambda low: low.energy)
    if earlier and not request.betas.max() * (earlier.lowest.energy - known.energy) > _CLEARLY_LOWER:
        return earlier
    lowest, log_weights = _heated(protocol, request, runs, known)
    energy, log_weights = broadcast_from_first_process((lowest.energy, log_weights))
    return Heating(lowest._replace(energy=energy), log_weights)


def energy_of_the_low_phase(heating: Heating, runs: Run) -> float:
    """The low phase's energy at the last β of runs with no umbrella, from the heated replicas that are still in it."""
    return float(-np.quantile(heating.log_weights[-1], _SLOWEST) / np.diff(runs.betas[0, -2:].astype(float))[0])


def _gains(heating: Heating, runs: Run) -> tuple[np.ndarray, np.ndarray]:
    """ln of the copies that each step would make of each heated replica, and the spread of that in the runs."""
    gains = np.nan_to_num(heating.log_weights - runs.log_q.mean(0, dtype=float)[:, None], nan=-np.inf)
    return gains.clip(-1e3, 1e6), step_width(runs.histogram_overlap.mean(0, dtype=float))[:, None].clip(_NARROWEST)


def _unseen_founders(
    heating: Heating, runs: Run, steps: np.ndarray, errors: np.ndarray, of_c: np.ndarray
) -> np.ndarray:
    """ln of the change, in errors, that founders of the low phase could make at these steps if the runs lack them.

    `errors` are those of ln Z, and `of_c` the relative errors of the heat capacity.
    """
    gains, widths = _gains(heating, runs)
    # Any replica lags a little, which resampling makes up for. So only gains beyond the step's width count, and of
    # those the best stretch of steps so far.
    total = np.cumsum(gains - widths, axis=0)
    log_descendants = np.maximum.accumulate(total - np.minimum.accumulate(total))[steps]
    # A phase that lies z widths from the runs' own moves a variance z² times as much as it moves ln Z.
    effects = np.maximum(1 / errors[:, None], (gains.clip(0) / widths)[steps] ** 2 / np.fmax(of_c, errors)[:, None])
    share = _UNSEEN_FOUNDERS / runs.population_size[:, -1].sum(dtype=float)
    return np.quantile(log_descendants + np.log(share * effects), _SLOWEST, axis=1)


def _single_state(lowest: float, runs: Run, betas: np.ndarray, log_z: Measurement, errors: np.ndarray) -> np.ndarray:
    """ln of the lowest state's share of Z, over the share that is allowed.

    That is all of Z if the runs have seen so low a state, and otherwise twice the error of ln Z.
    """
    rounding = 0.01 + _ROUNDING * abs(betas * lowest)
    seen = betas * (runs.best_energy.min() - lowest) <= rounding
    return -betas * lowest - log_z.value - rounding - np.where(seen, _SURE * errors, np.log(2 * errors))


@np.errstate(all="ignore")
def missed_phase(heating: Heating, runs: Run, request: Request, estimates: Estimates) -> list[Doubt]:
    betas, log_z, heat_capacity = request.betas.astype(float), estimates.log_z, estimates.heat_capacity
    errors = np.fmax(log_z.error, runs.population_size[:, 0].sum(dtype=float) ** -0.5)
    by_heating = by_weight = np.full(len(betas), -np.inf)
    if heating.log_weights.size:
        of_c = heat_capacity.error / heat_capacity.value
        by_heating = _unseen_founders(heating, runs, request.steps_in(runs), errors, of_c)
    if runs.system.in_bits:
        by_weight = _single_state(heating.lowest.energy, runs, betas, log_z, errors)
    if not ((sizes := np.fmax(by_heating, by_weight)) > 0).any():
        return []

    if (by_weight > 0).any():
        worst = np.nanargmax(by_weight)
        alone = -betas[worst] * heating.lowest.energy
        evidence = f"one state alone gives ln Z = {alone:.6g}, and the runs give {log_z[worst]}"
    else:
        worst = np.nanargmax(by_heating)
        evidence = "the low states that a search found stay low when they are heated with the runs' own sweeps"
    text = f"The runs may have missed a phase: at {request.in_words(betas[worst])}, {evidence}."
    doubt = Doubt("missed_phase", text, "sweeps", tuple(betas[sizes > 0].tolist()), size=np.nanmax(sizes))
    if not heating.log_weights.size:
        return [doubt]
    gains, widths = _gains(heating, runs)
    usual = np.quantile(gains, _SLOWEST, axis=1)
    wide = tuple(np.flatnonzero(usual > _WIDEST_GAIN).tolist())
    return [dataclasses.replace(doubt, slow_steps=around(usual > _APART * widths[:, 0]), wide_steps=wide)]
