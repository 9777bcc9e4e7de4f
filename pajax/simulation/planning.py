"""From a pilot's survey to the cheapest settings that should pass the diagnosis and reach the errors."""

import dataclasses
import math
from typing import Any

import numpy as np

from pajax._arrays import float_dtype
from pajax._xla import is_accelerator
from pajax.analysis.averaging import doubts
from pajax.analysis.averaging.averages import REPLICAS_A_STATE
from pajax.analysis.findings import Finding, step_width
from pajax.execution.costs import Cost, filling, visit_cost
from pajax.models.hamiltonians import Hamiltonian
from pajax.records.run import Run
from pajax.simulation import rules
from pajax.simulation.protocol import Protocol
from pajax.simulation.request import OF_THE_PATH, Request
from pajax.simulation.survey import Survey

_MOST_SWEEPS, _MOST_DWELL = 2**16, 2**12
_MOST_FOR_ALL_STATES = 2**22  # replicas
_CHEAP_SECONDS, _LONGEST_STEP_SECONDS = 0.3, 2


def rounded_up(population: float) -> int:
    """To a round number that fills the engines' tiles: 1024, 1536, 2048, 3072 and so on."""
    unit = 2 ** max(8, int(math.log2(max(population, 1))) - 1)
    return math.ceil(population / unit) * unit


class Route:
    """The steps of the runs after the first, each with the stop of the pilot that it leads up to."""

    def __init__(self, survey: Survey) -> None:
        self.survey, ends = survey, [survey.first_beta, *(stop.beta for stop in survey.stops)]
        parts = [
            math.ceil(min(stop.relaxation.width, rules.MOST_PARTS * rules.STEP_WIDTH) / rules.STEP_WIDTH) or 1
            for stop in survey.stops
        ]
        betas = [np.linspace(*pair, count + 1) for *pair, count in zip(ends, ends[1:], parts, strict=False)]  # type: ignore[call-overload]
        self.betas = np.unique(np.concatenate(betas).astype(float_dtype()))
        place = np.searchsorted(ends[1:], self.betas[1:])
        self.stops, self._parts = [survey.stops[each] for each in place], np.bincount(place)[place]
        self.widths = np.array([stop.relaxation.width for stop in self.stops]) / self._parts
        self.sweep_costs = Cost(*np.transpose([stop.sweep_cost for stop in self.stops]))
        # The need goes as the variance to the power 3/4, and so as the width to the power 3/2.
        self.need = np.array([stop.relaxation.need for stop in self.stops]) / self._parts**1.5
        # A phase that will matter is still rare just before, and a line of descent does not forget its phase.
        slow = np.pad([stop.relaxation.slowest * stop.two_phases for stop in survey.stops], 1)
        self.least_sweeps = np.maximum.reduce([slow[:-2], slow[1:-1], slow[2:]])[place].clip(1)
        at_its_stop = self.betas[1:] == np.array([stop.beta for stop in self.stops], float_dtype())
        self.dwelling = {i: stop.dwelling for i, stop in enumerate(self.stops) if stop.dwelling and at_its_stop[i]}

    def costs(self, sweeps: np.ndarray) -> Cost:
        """Of one visit at each step."""
        model, sweep, visit = self.survey.model, self.sweep_costs, visit_cost()
        cheap_sweeps = model.structure.update.single_sites if isinstance(model, Hamiltonian) else not model.tuning
        copying = rules.VISIT_IN_SWEEPS if cheap_sweeps else rules.VISIT_IN_DEAR_SWEEPS
        return Cost(sweep.fixed * sweeps + visit.fixed, sweep.each * (sweeps + copying) + visit.each)

    def seconds(self, protocol: Protocol) -> float:
        """For one run, by the pilot's clock. On an accelerator that has timed mostly the fixed cost."""
        idle, sweep = np.transpose([stop.relaxation.seconds for stop in self.stops])
        cost, batch = self.costs(protocol.sweeps[1:]), protocol.batch
        growth = cost.of(batch * protocol.population) / batch / cost.of(self.survey.population)
        return float((growth * protocol.dwell[1:] * (idle / 2 + sweep * protocol.sweeps[1:])).sum())

    def rho_f(self, sweeps: np.ndarray) -> np.ndarray:
        """R var(ln Z) after each step: the variance of a line of descent's summed log-weights."""
        elapsed, widths = np.cumsum(sweeps), self.widths
        covariances = np.zeros(len(sweeps))
        for step, stop in enumerate(self.stops[:-1]):
            covariances[step + 1 :] += widths[step] * stop.relaxation.at(
                elapsed[step:-1] - elapsed[step] + sweeps[step]
            )
        return np.cumsum(widths * (widths + 2 * covariances))

    def families(self, rho_f: float) -> tuple[float, int]:
        """The population that has enough of them, and the fewest runs with which it has."""
        model, noise = self.survey.model, doubts.resampling_noise(len(self.widths))
        quick = rho_f + noise < rules.QUICK * (self.widths @ self.widths + noise)
        many_needed = rules.FAMILIES * (rho_f + noise) > 2 * rules.LEAST_POPULATION
        if many_needed and quick and isinstance(model, Hamiltonian) and model.structure.update.clusters:
            return rules.FAMILIES_WITH_CLUSTERS * (rho_f + noise), 2
        return rules.FAMILIES * (rho_f + noise), 1


def _variance_of_the_path(route: Route, rho_f: np.ndarray, request: Request) -> float:
    """Of one replica, over the square of the error that is wanted."""
    size, worst = route.survey.model.system().size, 0.0
    for beta, variance in zip(route.betas[1:], rho_f, strict=True):
        units = dict(zip(OF_THE_PATH, (1, abs(beta) * size, size), strict=True))
        worst = max(
            [worst, *(variance / (error * units[n]) ** 2 for n, error in request.at(beta).items() if units.get(n))]
        )
    return worst


@dataclasses.dataclass
class _Effort:
    sweeps: np.ndarray
    least_population: float
    least_runs: int
    replicas: float  # in all runs
    visits: np.ndarray  # of all replicas, at the steps that dwell
    seconds: float


def _effort(route: Route, request: Request, scale: float) -> _Effort:
    sweeps = np.ceil(np.clip(scale * route.need, route.least_sweeps, _MOST_SWEEPS))
    rho_f = route.rho_f(sweeps)
    families, least_runs = route.families(rho_f[-1])
    least = max(rules.LEAST_POPULATION, families)
    replicas = max(least_runs * least, rules.MARGIN * _variance_of_the_path(route, rho_f, request))
    if not route.widths.any() and route.survey.model.system().in_bits:  # only all states can show that all are alike
        log_needed = float(route.survey.model.log_z0) + math.log(rules.MARGIN * REPLICAS_A_STATE)
        replicas = max(replicas, math.exp(log_needed)) if log_needed < math.log(_MOST_FOR_ALL_STATES) else replicas
    visits = np.zeros(len(sweeps))
    gaining = [step for step, each in route.dwelling.items() if each.once > rules.SOME_GAIN * each.averaged]
    sweeps[gaining] = np.maximum(sweeps[gaining], [route.dwelling[step].spacing for step in gaining])
    fixed, costs = route.costs(sweeps)
    for step, (_, once, averaged) in route.dwelling.items():
        if step not in gaining:  # the replicas of a family stay alike
            replicas = max(replicas, rules.MARGIN * averaged * math.sqrt(1 + rho_f[step]))
            continue
        visits[step] = rules.MARGIN * averaged * rules.TRIAL_VISITS
        if once < averaged * rules.TRIAL_VISITS / rules.FULL_GAIN:
            # Something forgets slowly, or never. To dwell for as long as the anneal takes wastes at most half.
            dwell = max(rules.TRIAL_VISITS, costs.sum() / costs[gaining].sum())
            replicas = max(replicas, visits[step] / dwell)
            visits[step] = replicas * dwell
    replicas = max(replicas, min(filling(Cost(fixed.sum(), costs.sum())), rules.USUAL_RUNS * rules.LARGEST_BY_CHOICE))
    replicas = max(replicas, rules.ANNEALS_SHARE * (visits @ costs) / costs.sum(), visits.max() / _MOST_DWELL)
    longest = np.maximum(_LONGEST_STEP_SECONDS / least, costs.sum()) / costs  # a dwell cannot be interrupted
    replicas = max(replicas, (visits / longest).max())
    seconds = np.maximum(replicas, visits) @ costs + np.maximum(1, visits / replicas) @ fixed
    return _Effort(sweeps, least, least_runs, replicas, visits, seconds)


def plan(route: Route, request: Request, key: np.ndarray, options: dict[str, Any]) -> Protocol:
    scales = np.geomspace(1, _MOST_SWEEPS, 25) / max(route.need.max(), 1e-9)
    efforts = [_effort(route, request, scale) for scale in scales]
    least = min(effort.seconds for effort in efforts)
    effort = [effort for effort in efforts if effort.seconds <= rules.TOLERANCE * least][-1]

    most = min(rules.LARGEST_BY_CHOICE, rules.MOST_SPINS_BY_CHOICE / route.survey.model.system().size)
    share = effort.replicas / (rules.USUAL_RUNS if is_accelerator() else rules.RUNS_ON_A_CPU)
    population = rounded_up(max(effort.least_population, min(share, most)))
    one_run = population * route.costs(effort.sweeps).each.sum()
    runs = max(
        round(effort.replicas / population), effort.least_runs, min(rules.USUAL_RUNS, int(_CHEAP_SECONDS / one_run))
    )
    dwell = np.clip(np.ceil(effort.visits / (runs * population)), 1, min(_MOST_DWELL, (2**31 - 1) // population))
    sweeps, dwell = np.append([0], effort.sweeps).astype(np.int32), np.append([1], dwell).astype(np.int32)
    return Protocol(key, route.survey.model, route.betas, sweeps, dwell, population, runs, options)


def under_a_ceiling(protocol: Protocol) -> Protocol:
    """Errors then come from the runs alone. The diagnosis raises this effort as far as it must."""
    options = {name: value for name, value in protocol.options.items() if name != "overlap"}
    effort: dict[str, Any] = {
        "sweeps": np.array(8),
        "dwell": np.array(1),
        "population": 2048,
        "runs": doubts.SEVERAL_RUNS + 2,
    }
    return dataclasses.replace(protocol, betas=None, options=options, **effort)


def with_steps_at(protocol: Protocol, wanted: np.ndarray) -> Protocol:
    """One run of it, with a step at each of these betas and none beyond them."""
    assert protocol.betas is not None
    further = np.arange(protocol.betas[-1], wanted.max(), np.diff(protocol.betas).max())[1:]
    betas = np.union1d(np.append(protocol.betas[protocol.betas < wanted.max()], further).astype(wanted.dtype), wanted)
    sweeps, dwell = (
        np.ceil(np.interp(betas, protocol.betas, n)).astype(np.int32) for n in (protocol.sweeps, protocol.dwell)
    )
    return dataclasses.replace(protocol, betas=betas, sweeps=sweeps, dwell=dwell, runs=1)


def within(protocol: Protocol, share: float) -> Protocol:
    """With runs that cost only this share: first by dwelling less, then with fewer replicas, then fewer sweeps."""
    work = (protocol.sweeps + rules.VISIT_IN_SWEEPS) * protocol.dwell
    dwell = np.maximum(1, protocol.dwell * share).astype(np.int32)
    share *= work.sum() / ((protocol.sweeps + rules.VISIT_IN_SWEEPS) * dwell).sum()
    smaller = max(rules.LEAST_IN_A_HURRY, 2 ** int(math.log2(max(1, protocol.population * share))))
    population = protocol.population if share >= 1 else min(smaller, protocol.population)
    sweeps = np.ceil(protocol.sweeps * min(1, share * protocol.population / population)).astype(np.int32)
    sweeps = np.maximum(sweeps, protocol.sweeps > 0)
    return dataclasses.replace(protocol, dwell=dwell, population=population, sweeps=sweeps)


def cured(protocol: Protocol, finding: Finding, runs: Run) -> Protocol:
    """With the effort that a finding asks for. The schedule stays, which all samples share."""
    share = doubts.share(runs.rho_t, runs).max()
    # Once one family fills a good part of a run, ρ_t no longer says how much is missing.
    factor, sweeps = float(np.clip(rules.FAMILIES * share, *rules.GROWTH_OF_A_CURE)), protocol.sweeps
    if finding.remedy in ("sweeps", "move", "ceiling"):
        factor, sweeps = factor / rules.GROWTH_OF_A_CURE[0], rules.MORE_SWEEPS * sweeps
        if protocol.betas is not None and finding.kind in ("few_families", "poor_move", "first_order"):
            # Only up to where the families stop growing, and more where they grow the most.
            growth = np.diff(np.log(runs.rho_t.mean(0, dtype=float)), append=0).clip(0) * runs.rho_t.mean(0)
            # A step with perfect sweeps adds the variance of its log-weights to ρ_t.
            slow = growth > rules.SLOW_GROWTH * step_width(runs.histogram_overlap.mean(0)) ** 2 + rules.NOISY_GROWTH
            sweeps = np.where(np.convolve(slow, np.ones(5))[2:-2] > 0, sweeps, protocol.sweeps)
    population = rounded_up(protocol.population * factor)
    dwell = np.ceil(protocol.dwell * protocol.population / population * np.where(sweeps > protocol.sweeps, 0.5, 1))
    changes: dict[str, Any] = {
        "sweeps": np.minimum(sweeps, 2**30),
        "dwell": dwell.astype(np.int32),
        "population": population,
    }
    return protocol.followed_by(**changes)


def with_more_replicas(protocol: Protocol, factor: float) -> Protocol:
    population = rounded_up(protocol.population * min(factor, rules.MOST_GROWTH))
    dwell = np.minimum(protocol.dwell, (2**31 - 1) // population)
    return protocol.followed_by(population=population, dwell=dwell)


def for_a_hard_sample(protocol: Protocol, attempt: int) -> Protocol:
    replicas, sweeps = rules.FOR_HARD_SAMPLES[attempt]
    return dataclasses.replace(protocol, population=replicas * protocol.population, sweeps=sweeps * protocol.sweeps)
