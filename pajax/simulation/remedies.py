"""From doubts to the effort that should cure them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pajax.analysis.averaging import doubts as diagnosis
from pajax.analysis.findings import LEAST_STEP_OVERLAP, Finding, step_width
from pajax.records.run import Run, last_plain_step
from pajax.simulation.doubt import Doubt, around
from pajax.simulation.planning import FAMILIES
from pajax.simulation.protocol import WITH_CLOSED_UMBRELLA, Protocol, rounded_up
from pajax.tuning.timing import cost_of

MOST_STAGES = 12
_MORE_SWEEPS = 4  # the usual factor of a cure
# The limits of the factor on R. Less is not worth new runs, and ρ_t cannot tell more once one family fills a run.
_MORE_REPLICAS = (1.5, 6)
_SPARE_REPLICAS = 1.2  # so that one more stage is enough
_MOST_GROWTH = 16  # the largest factor on R for a smaller error, before that is measured again
_SLOW_GROWTH = 2  # in a slow step, ρ_t grows by so many times what perfect sweeps would add,
_NOISY_GROWTH = 0.1  # and by this much more, which noise can explain
_MOST_FURTHER_CURES = 2  # sweeps are given up if a missed phase would need more cures, at the rate of the last two
_FAR_BEYOND, _NEARLY_CURED = 30, 2  # values of a missed phase's `Doubt.size`, which a cure lowers by 5 to 20
_SWEEPS_OF_A_CROSSING = 1000  # about the fewest in a run under an umbrella
_QUICK_SHRINKING = 0.4  # where sweeps can cross, a cure leaves less than this share of that size
_CHEAPER_CURE = 3  # sweeps come first if an umbrella costs so many times more, since little is lost if they fail
_CHEAP_SECONDS = 0.5  # for runs that are quicker than this, another cure is always worth a try
_LONG_SECONDS = 5  # from which a run counts as long
_NEAR = 3  # a `Doubt.size` that twice the sweeps usually cure
_MOST_BETWEEN_PHASES = 2**14  # sweeps at a step
TWO_PHASES = ("missed_phase", "first_order")
_NO_CURE = ("check", "precision")


def _slow_steps(runs: Run) -> tuple[int, ...]:
    """The steps where ρ_t grows by much more than the variance of the log-weights, which is all
    that it must grow by.
    """
    rho_t = runs.rho_t.mean(0, dtype=float)
    growth = np.diff(np.log(rho_t), append=0).clip(0) * rho_t
    return around(growth > _SLOW_GROWTH * step_width(runs.histogram_overlap.mean(0)) ** 2 + _NOISY_GROWTH)


def doubt_of(finding: Finding, runs: Run, betas: np.ndarray) -> Doubt:
    """A finding of `diagnose`, with what the planner can do about it."""
    remedy = "sweeps" if finding.remedy in ("sweeps", "move", "ceiling") else "population"
    size = FAMILIES * diagnosis.share(runs.rho_t, runs).max()
    doubt = Doubt(finding.kind, str(finding), None if finding.remedy in _NO_CURE else remedy, size=size)
    if not runs.system.path.has_betas:
        return doubt
    later = betas[betas >= runs.betas[0, min(finding.steps[0], last_plain_step(runs))]]
    local = finding.kind in ("few_families", "poor_move", "first_order")
    wide = tuple(np.flatnonzero(runs.histogram_overlap.mean(0) < LEAST_STEP_OVERLAP).tolist())
    return dataclasses.replace(
        doubt, betas=tuple(later.tolist()), slow_steps=_slow_steps(runs) if local else (), wide_steps=wide
    )


def _sweeps_cannot_cross(protocol: Protocol, doubt: Doubt) -> bool:
    """Whether the doubt shows two phases, between which no affordable number of sweeps takes the replicas."""
    if doubt.kind not in TWO_PHASES:
        return False
    fall = (protocol.missed_phase[0] - doubt.size) / len(protocol.missed_phase)
    stalled = doubt.kind == "missed_phase" and doubt.size > _MOST_FURTHER_CURES * fall
    costly = cost_of(protocol.model).each * protocol.work > _CHEAP_SECONDS
    return (stalled and costly) or protocol.sweeps.max() > _MOST_BETWEEN_PHASES


def objection_to_an_umbrella(protocol: Protocol) -> str | None:
    try:
        dataclasses.replace(protocol, options=protocol.options | WITH_CLOSED_UMBRELLA).job(0)
    except ValueError as error:
        return str(error)
    return None


def _sweeps_may_do(protocol: Protocol, doubt: Doubt) -> bool:
    """Whether one or two more cures are likely to end a doubt about two phases, with less work than an umbrella."""
    quick, earlier = protocol.sweeps.sum() < _SWEEPS_OF_A_CROSSING, protocol.missed_phase[-1]
    if doubt.kind == "first_order":
        return quick and protocol.stage == 0
    shrinking = doubt.size < (_FAR_BEYOND if np.isnan(earlier) else _QUICK_SHRINKING * earlier)
    return doubt.size < _NEARLY_CURED or (quick and shrinking)


def calls_for_an_umbrella(protocol: Protocol, doubts: Sequence[Doubt]) -> bool:
    """Whether the runs show two phases, and a pilot's walk would cost less than more sweeps."""
    of_phases = [doubt for doubt in doubts if doubt.kind in TWO_PHASES]
    if protocol.umbrella or not of_phases or not _can_be_cured(protocol, doubts):
        return False
    costly = _MORE_SWEEPS * cost_of(protocol.model).each * protocol.work > _CHEAP_SECONDS
    needed = costly and not all(_sweeps_may_do(protocol, doubt) for doubt in of_phases)
    stuck = any(_sweeps_cannot_cross(protocol, doubt) for doubt in of_phases)
    return (needed or stuck) and not objection_to_an_umbrella(protocol)


def explained(protocol: Protocol, doubt: Doubt, alone: bool) -> Doubt:
    """The doubt as the verdict gives it, with the reason why the effort was raised no further."""
    if not _sweeps_cannot_cross(protocol, doubt):
        return doubt
    why = "More sweeps have hardly helped"
    if not protocol.umbrella:
        objection = objection_to_an_umbrella(protocol) if alone else "an umbrella is for one model at a time"
        why += f", as at a first-order transition. But {objection or 'no umbrella has led a pilot across'}"
    return dataclasses.replace(doubt, text=f"{doubt} {why}.", remedy=None)


def _growth(doubt: Doubt) -> float:
    """The factor on the population.

    Where few families call for more sweeps, it makes up for what those will not mend.
    """
    missing = float(np.clip(np.nan_to_num(doubt.size), *_MORE_REPLICAS))
    if doubt.remedy == "population":
        return missing
    return max(1, missing / _MORE_SWEEPS**0.5) if doubt.kind == "few_families" else 1


def _divided(protocol: Protocol, wide: np.ndarray, least_sweeps: np.ndarray) -> Protocol:
    """The protocol with each wide step divided into several, which share its sweeps."""
    parts = np.where(wide, _MORE_SWEEPS, 1)
    ends, steps = np.cumsum(parts), np.arange(len(parts)).repeat(parts)
    betas = np.interp(np.arange(1, ends[-1] + 1), ends, protocol.betas).astype(protocol.betas.dtype)
    sweeps = np.ceil(np.maximum(protocol.sweeps / parts, least_sweeps)).astype(np.int32)[steps]
    dwell = np.ones(len(steps), np.int32)
    dwell[ends - 1] = protocol.dwell
    divided = dataclasses.replace(protocol.at_betas(betas), sweeps=sweeps, dwell=dwell)
    return divided if (np.diff(betas) > 0).all() else protocol


def _is_a_near_miss(protocol: Protocol, doubts: Sequence[Doubt]) -> bool:
    """Whether long runs have only just failed, so that a cure should not overshoot."""
    return cost_of(protocol.model).each * protocol.work > _LONG_SECONDS and all(each.size < _NEAR for each in doubts)


def _with_remedy(protocol: Protocol, doubts: Sequence[Doubt], alone: bool) -> Protocol:
    """The next stage. Only a model that is `alone` can get more steps, since listed samples share theirs."""
    slow, wide = np.zeros(protocol.sweeps.shape, bool), np.zeros(protocol.sweeps.size, bool)
    missed, growth = protocol.missed_phase, max(map(_growth, doubts))
    for doubt in doubts:
        wide[list(doubt.wide_steps)] = alone
        if doubt.remedy == "sweeps":
            slow[list(doubt.slow_steps) or ...] = True
        if doubt.kind == "missed_phase":
            missed, growth = (*missed[1:], doubt.size), 1  # the families cannot be judged until the phase is found
    population = protocol.population if growth == 1 else rounded_up(protocol.population * growth)
    more = _MORE_SWEEPS**0.5 if _is_a_near_miss(protocol, doubts) else _MORE_SWEEPS
    # Where a few steps have most of the sweeps, the others can have many times theirs at little cost.
    least = protocol.sweeps.mean() * (slow & (protocol.sweeps > 0))
    sweeps = np.where(slow, np.clip(more * protocol.sweeps.astype(float), least, 2**30), protocol.sweeps)
    # The measurements that the errors need are now spread over more replicas, or lie further apart.
    dwell = np.ceil(protocol.dwell * (protocol.population / population) / np.where(slow, more, 1))
    stage = protocol.followed_by(
        sweeps=sweeps.astype(np.int32), dwell=np.array(dwell, np.int32), population=population, missed_phase=missed
    )
    return _divided(stage, wide, least) if wide.any() else stage


def _to_be_cured(doubts: Sequence[Doubt]) -> list[Doubt]:
    """Leaves out a "wrong_move" beside a missed phase, since replicas that find such a phase drift in the same way."""
    missed = any(doubt.kind == "missed_phase" for doubt in doubts)
    return [doubt for doubt in doubts if not (missed and doubt.kind == "wrong_move")]


def _can_be_cured(protocol: Protocol, doubts: Sequence[Doubt]) -> bool:
    return bool(doubts) and protocol.stage < MOST_STAGES and all(doubt.remedy for doubt in _to_be_cured(doubts))


def next_stage(protocol: Protocol, doubts: Sequence[Doubt], alone: bool) -> Protocol | None:
    """A protocol with more effort on the same path. None if there is no doubt, or if nothing helps."""
    if not _can_be_cured(protocol, doubts) or any(_sweeps_cannot_cross(protocol, doubt) for doubt in doubts):
        return None
    return _with_remedy(protocol, _to_be_cured(doubts), alone)


def crossing_or_cure(protocol: Protocol, doubts: Sequence[Doubt], crossing: Protocol) -> Protocol:
    """An umbrella's plan may turn out far costlier than more sweeps. Those then come first, if they have a chance."""
    cure, sizes = next_stage(protocol, doubts, True), [doubt.size for doubt in doubts if doubt.kind == "missed_phase"]
    promising = bool(sizes) and max(sizes) < _FAR_BEYOND
    return cure if cure and promising and _CHEAPER_CURE * cure.work < crossing.work else crossing


def with_more_replicas(protocol: Protocol, factor: float) -> Protocol | None:
    """The next stage, if its errors need more than the replicas that it has."""
    if factor <= 1 or protocol.stage >= MOST_STAGES:
        return None
    population = rounded_up(protocol.population * min(_SPARE_REPLICAS * factor, _MOST_GROWTH))
    dwell = np.minimum(protocol.dwell, (2**31 - 1) // population)
    return protocol.followed_by(population=population, dwell=dwell)
