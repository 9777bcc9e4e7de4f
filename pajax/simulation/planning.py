"""From a pilot's survey to the first settings. They decide only what a result costs: the checks accept it.

docs/choosing.md has the study that times these rules.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from pajax._arrays import float_dtype
from pajax.analysis.averaging import doubts
from pajax.analysis.averaging.averages import REPLICAS_A_STATE
from pajax.execution.costs import Cost, measurement_cost, replicas_to_fill_the_device
from pajax.models.hamiltonians import Hamiltonian
from pajax.simulation.protocol import LARGE_JOB, MEASUREMENT_IN_SWEEPS, USUAL_RUNS, Protocol, rounded_up
from pajax.simulation.request import OF_THE_PATH, Request
from pajax.simulation.survey import POPULATION, TRIAL_VISITS, Survey, measurement_in_sweeps

FAMILIES = 1.1 * doubts.SAFE_FAMILIES  # a plan aims above the limit, so that chance rarely takes a run below it
_STEP_WIDTH = 0.36  # the spread of a step's log-weights that gives the usual histogram overlap of 0.86
_MOST_PARTS = 16  # into which a step of the pilot is divided. A wider one has met a jump, which no division helps
_TOLERANCE = 1.2  # more sweeps are safer, and are taken if they raise the cost by no more than this factor
# Dwelling may cost from 0 to 8 times the rest of the anneal, as the pilot's trial divides a variance by 1.2 to 4.
_GAINS, _WORTH = (1.2, 4), (0, 8)
_MOST_HALF_LIVES = 4  # the sweeps of one step span at most so many of the slowest quantity
_MOST_DWELL = 2**12
_MOST_SPINS = 2**27  # in all replicas of a run, unless its families need more
_MOST_FOR_ALL_STATES = 2**22  # the most replicas that are spent to see every state of a small model
_LEAST_IN_A_HURRY = 256  # replicas: 32 blocks of 8 for the errors of a run


class Route:
    """The steps of the runs after the first, each with the stop of the pilot that it leads up to."""

    def __init__(self, survey: Survey) -> None:
        self.survey, ends = survey, [survey.first_beta, *(stop.beta for stop in survey.stops)]
        parts = [math.ceil(min(stop.relaxation.width / _STEP_WIDTH, _MOST_PARTS)) or 1 for stop in survey.stops]
        betas = [np.linspace(*pair, count + 1) for *pair, count in zip(ends, ends[1:], parts, strict=False)]  # type: ignore[call-overload]
        self.betas = np.unique(np.concatenate(betas).astype(float_dtype()))
        place = np.searchsorted(ends[1:], self.betas[1:])
        self.stops, self._parts = [survey.stops[each] for each in place], np.bincount(place)[place]
        self.widths = np.array([stop.relaxation.width for stop in self.stops]) / self._parts
        self.sweep_costs = Cost(*np.transpose([stop.sweep_cost for stop in self.stops]))
        # The need goes as the variance to the power 3/4, and so as the width to the power 3/2.
        self.need = np.array([stop.relaxation.need for stop in self.stops]) / self._parts**1.5
        at_its_stop = self.betas[1:] == np.array([stop.beta for stop in self.stops], float_dtype())
        self.dwelling = {i: stop.dwelling for i, stop in enumerate(self.stops) if stop.dwelling and at_its_stop[i]}

    def costs(self, sweeps: np.ndarray) -> Cost:
        """What the sweeps and one measurement cost at each step."""
        fixed, each = self.sweep_costs
        return Cost(
            fixed * sweeps + measurement_cost().fixed, each * (sweeps + measurement_in_sweeps(self.survey.model, each))
        )

    def seconds(self, protocol: Protocol) -> float:
        """The time of one run, by the pilot's clock. On an accelerator that clock has timed mostly the fixed cost."""
        idle, sweep = np.transpose([stop.relaxation.seconds for stop in self.stops])
        cost, batch = self.costs(protocol.sweeps[1:]), protocol.batch
        growth = cost.of(batch * protocol.population) / batch / cost.of(self.survey.population)
        return float((growth * protocol.dwell[1:] * (idle / 2 + sweep * protocol.sweeps[1:])).sum())

    def lags(self, sweeps: np.ndarray) -> np.ndarray:
        """At each step: how far replicas would be behind with no resampling, in spreads of their energy."""
        elapsed, widths = np.cumsum(sweeps), self.widths
        covariances = np.zeros(len(sweeps))
        for step, stop in enumerate(self.stops[:-1]):
            covariances[step + 1 :] += widths[step] * stop.relaxation.at(
                elapsed[step:-1] - elapsed[step] + sweeps[step]
            )
        return covariances

    def rho_f(self, sweeps: np.ndarray) -> np.ndarray:
        """R var(ln Z) after each step: the variance of a line of descent's summed log-weights."""
        return np.cumsum(self.widths * (self.widths + 2 * self.lags(sweeps)))

    def wary_rho_f(self, sweeps: np.ndarray) -> np.ndarray:
        """`rho_f` with a penalty for lagging, since resampling then relies on the few replicas that
        are so far ahead.
        """
        lags = self.lags(sweeps)
        return np.cumsum(self.widths * (self.widths + 2 * lags) * np.exp(np.minimum(lags**2, 50)))

    def least_runs(self, rho_f: float) -> tuple[int, float]:
        """The fewest runs that have enough families for the diagnosis, and their population."""
        model, noise = self.survey.model, doubts.resampling_noise(len(self.widths))
        quick = rho_f + noise < 0.75 * doubts.QUICK * (self.widths @ self.widths + noise)  # with room for chance
        if quick and isinstance(model, Hamiltonian) and model.structure.update.clusters:
            return 2, max(POPULATION, doubts.FAMILIES_WITH_CLUSTERS * (rho_f + noise))
        return 1, max(POPULATION, FAMILIES * (rho_f + noise))


def _replicas_for_the_path(route: Route, rho_f: np.ndarray, request: Request) -> float:
    """The replicas that all runs together need for the errors of ln Z, and of what is made from it."""
    model, needed = route.survey.model, [0.0]
    for beta, variance in zip(route.betas[1:], rho_f, strict=True):
        units = (
            dict(zip(OF_THE_PATH, (1, abs(beta) * model.system().size, model.system().size), strict=True))
            if request.at(beta)
            else {}
        )
        needed += [variance / (error * units[name]) ** 2 for name, error in request.at(beta).items() if units.get(name)]
    # If the pilot saw only one energy, only a sample of all states can show that there is no other.
    if (
        not route.widths.any()
        and model.system().in_bits
        and model.log_z0 < math.log(_MOST_FOR_ALL_STATES / REPLICAS_A_STATE)
    ):
        needed.append(1.3 * REPLICAS_A_STATE * math.exp(model.log_z0))
    return max(needed)


def _dwelling(route: Route) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step: the measurements that all replicas together need, their spacing, and what dwelling is worth."""
    visits, spacings, worth = np.zeros((3, len(route.stops)))
    for step, (spacing, once, averaged) in route.dwelling.items():
        worth[step] = np.interp(once / averaged, _GAINS, _WORTH) if averaged else 0
        visits[step], spacings[step] = (averaged * TRIAL_VISITS, spacing) if worth[step] else (once, 0)
    return visits, spacings, worth


def _cheapest_sweeps(route: Route, request: Request, dwelling_seconds: float, least: Any) -> np.ndarray:
    """The cheapest multiple of the sweeps that the pilot found needed. More cost more, but then fewer replicas do."""

    def seconds(sweeps: np.ndarray) -> float:
        rho_f = route.wary_rho_f(sweeps)
        replicas = max(math.prod(route.least_runs(rho_f[-1])), _replicas_for_the_path(route, rho_f, request))
        return route.costs(sweeps).of(replicas).sum() + dwelling_seconds

    profile = route.need / max(route.need.max(), 1e-9)
    longest = _MOST_HALF_LIVES * max(1, *(stop.relaxation.slowest for stop in route.stops))
    choices = [np.ceil(most * profile).clip(least) for most in np.geomspace(1, longest, 16)]
    times = np.array(list(map(seconds, choices)))
    return choices[np.flatnonzero(times <= _TOLERANCE * times.min())[-1]]


def plan(route: Route, request: Request, key: np.ndarray, options: dict[str, Any], least_sweeps: Any = 1) -> Protocol:
    """The first protocol, with as many runs as the errors should need."""
    visits, spacings, worth = _dwelling(route)
    visit_seconds = route.costs(spacings).each * (worth > 0)
    sweeps = _cheapest_sweeps(route, request, visits @ visit_seconds, least_sweeps)
    rho_f, costs = route.rho_f(sweeps), route.costs(sweeps)
    longest_dwell = np.clip(worth * costs.each.sum() / (visit_seconds.sum() or 1), TRIAL_VISITS, _MOST_DWELL)
    longest_dwell = np.where(worth > 0, longest_dwell, 1)

    least_runs, least_population = route.least_runs(rho_f[-1])
    replicas = max(
        least_runs * least_population,
        _replicas_for_the_path(route, rho_f, request),
        (visits / longest_dwell).max(),
        min(replicas_to_fill_the_device(Cost(costs.fixed.sum(), costs.each.sum())), LARGE_JOB),
    )
    largest = min(LARGE_JOB / USUAL_RUNS, _MOST_SPINS / route.survey.model.system().size)
    population = rounded_up(max(least_population, min(replicas / USUAL_RUNS, largest)))
    runs = max(least_runs, round(replicas / population))
    dwell = np.clip(np.ceil(visits / (runs * population)), 1, np.minimum(longest_dwell, (2**31 - 1) // population))
    # A long dwell has sweeps enough in all. A short one keeps those of the profile, lest its first visits lag.
    sweeps = np.maximum(spacings, np.ceil(sweeps / np.maximum(1, dwell / TRIAL_VISITS)))
    sweeps, dwell = np.append([0], sweeps).astype(np.int32), np.append([1], dwell).astype(np.int32)
    model, in_temperatures = route.survey.model, request.in_temperatures
    return Protocol(key, model, route.betas, sweeps, dwell, population, runs, options, in_temperatures)


def with_steps_at(protocol: Protocol, wanted: np.ndarray) -> Protocol:
    """One run of the protocol, with a step at each of these betas and none beyond them."""
    further = np.arange(protocol.betas[-1], wanted.max(), np.diff(protocol.betas).max())[1:]
    betas = np.union1d(np.append(protocol.betas[protocol.betas < wanted.max()], further).astype(wanted.dtype), wanted)
    sweeps, dwell = (
        np.ceil(np.interp(betas, protocol.betas, n)).astype(np.int32) for n in (protocol.sweeps, protocol.dwell)
    )
    return dataclasses.replace(protocol, betas=betas, sweeps=sweeps, dwell=dwell, runs=1)


def scaled_to_budget(protocol: Protocol, share: float) -> Protocol:
    """The protocol with runs that cost only this share.

    They dwell less, then have fewer replicas, then fewer sweeps.
    """
    work = (protocol.sweeps + MEASUREMENT_IN_SWEEPS) * protocol.dwell
    dwell = np.maximum(1, protocol.dwell * share).astype(np.int32)
    share *= work.sum() / ((protocol.sweeps + MEASUREMENT_IN_SWEEPS) * dwell).sum()
    smaller = max(_LEAST_IN_A_HURRY, 2 ** int(math.log2(max(1, protocol.population * share))))
    population = protocol.population if share >= 1 else min(smaller, protocol.population)
    sweeps = np.ceil(protocol.sweeps * min(1, share * protocol.population / population)).astype(np.int32)
    sweeps = np.maximum(sweeps, protocol.sweeps > 0)
    return dataclasses.replace(protocol, dwell=dwell, population=population, sweeps=sweeps)
