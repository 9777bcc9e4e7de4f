"""From doubts to the effort that should cure them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pajax.analysis.averaging import doubts as diagnosis
from pajax.analysis.findings import LEAST_STEP_OVERLAP, Finding, step_width
from pajax.records.run import Run, last_plain_step
from pajax.simulation.doubt import Doubt, around
from pajax.simulation.planning import FAMILIES
from pajax.simulation.protocol import CLOSED, Protocol, rounded_up
from pajax.simulation.survey import cost_of

MOST_STAGES = 12
_MORE_SWEEPS = 4
_MORE_REPLICAS = (1.5, 6)  # less is not worth new runs, and ρ_t cannot tell more once one family fills much of a run
_SPARE_REPLICAS = 1.2  # so that one more stage is enough
_MOST_GROWTH = 16  # of the population for a smaller error, before it is measured again
_SLOW_GROWTH, _NOISY_GROWTH = 2, 0.1  # of ρ_t in a slow step: over that with perfect sweeps, and beyond noise
_MOST_FURTHER_CURES = 2  # that a missed phase may still need, at the rate at which the last two have shrunk it
_FAR_BEYOND, _NEARLY_CURED = 30, 2  # sizes of a missed phase. A cure usually takes 5 to 20 off
_SWEEPS_OF_A_CROSSING = 1000  # about the fewest in a run under an umbrella
_QUICK_SHRINKING = 0.4  # what a cure leaves of that size, if sweeps can cross
_CHEAPER_CURE = 3  # times, than an umbrella. If it fails, it has then added only a third to the time
_CHEAP_SECONDS = 0.5  # of a run, below which another cure is always worth a try
_LONG_SECONDS, _NEAR = 5, 3  # of a run; and the size of a doubt that twice the sweeps usually cure
_MOST_BETWEEN_PHASES = 2**14  # sweeps at a step
TWO_PHASES = ("missed_phase", "first_order")
_NO_CURE = ("check", "precision")


def _slow_steps(runs: Run) -> tuple[int, ...]:
    """Where ρ_t grows by much more than the variance of the step's log-weights, which perfect sweeps would add."""
    rho_t = runs.rho_t.mean(0, dtype=float)
    growth = np.diff(np.log(rho_t), append=0).clip(0) * rho_t
    return around(growth > _SLOW_GROWTH * step_width(runs.histogram_overlap.mean(0)) ** 2 + _NOISY_GROWTH)


def doubt_of(finding: Finding, runs: Run, betas: np.ndarray) -> Doubt:
    """A finding of `diagnose`, with what the planner can do about it."""
    remedy = "sweeps" if finding.remedy in ("sweeps", "move", "ceiling") else "population"
    size = FAMILIES * diagnosis.share(runs.rho_t, runs).max()
    doubt = Doubt(finding.kind, str(finding), None if finding.remedy in _NO_CURE else remedy, size=size)
    if runs.system.under_ceiling:
        return doubt
    later = betas[betas >= runs.betas[0, min(finding.steps[0], last_plain_step(runs))]]
    local = finding.kind in ("few_families", "poor_move", "first_order")
    wide = tuple(np.flatnonzero(runs.histogram_overlap.mean(0) < LEAST_STEP_OVERLAP).tolist())
    return dataclasses.replace(
        doubt, betas=tuple(later.tolist()), slow_steps=_slow_steps(runs) if local else (), wide_steps=wide
    )


def _sweeps_cannot_cross(protocol: Protocol, doubt: Doubt) -> bool:
    """Whether it shows two phases, between which no affordable number of sweeps takes the replicas."""
    if doubt.kind not in TWO_PHASES:
        return False
    fall = (protocol.missed_phase[0] - doubt.size) / len(protocol.missed_phase)
    stalled = doubt.kind == "missed_phase" and doubt.size > _MOST_FURTHER_CURES * fall
    dear = cost_of(protocol.model).each * protocol.work > _CHEAP_SECONDS
    return (stalled and dear) or protocol.sweeps.max() > _MOST_BETWEEN_PHASES


def objection_to_an_umbrella(protocol: Protocol) -> str | None:
    try:
        dataclasses.replace(protocol, options=protocol.options | CLOSED).job(0)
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
    if protocol.umbrella or protocol.betas is None or not of_phases or not _can_be_cured(protocol, doubts):
        return False
    dear = _MORE_SWEEPS * cost_of(protocol.model).each * protocol.work > _CHEAP_SECONDS
    needed = dear and not all(_sweeps_may_do(protocol, doubt) for doubt in of_phases)
    stuck = any(_sweeps_cannot_cross(protocol, doubt) for doubt in of_phases)
    return (needed or stuck) and not objection_to_an_umbrella(protocol)


def explained(protocol: Protocol, doubt: Doubt, alone: bool) -> Doubt:
    """For the verdict, which is to say why the effort was raised no further."""
    if not _sweeps_cannot_cross(protocol, doubt):
        return doubt
    why = "More sweeps have hardly helped"
    if not protocol.umbrella and protocol.betas is not None:
        objection = objection_to_an_umbrella(protocol) if alone else "an umbrella is for one model at a time"
        why += f", as at a first-order transition. But {objection or 'no umbrella has led a pilot across'}"
    return dataclasses.replace(doubt, text=f"{doubt} {why}.", remedy=None)


def _growth(doubt: Doubt) -> float:
    """Of the population. Where sweeps are the remedy for few families, it makes up for what those will not mend."""
    missing = float(np.clip(np.nan_to_num(doubt.size), *_MORE_REPLICAS))
    if doubt.remedy == "population":
        return missing
    return max(1, missing / _MORE_SWEEPS**0.5) if doubt.kind == "few_families" else 1


def _divided(protocol: Protocol, wide: np.ndarray, least_sweeps: np.ndarray) -> Protocol:
    """Each wide step becomes several, which share its sweeps."""
    assert protocol.betas is not None
    parts = np.where(wide, _MORE_SWEEPS, 1)
    ends, steps = np.cumsum(parts), np.arange(len(parts)).repeat(parts)
    betas = np.interp(np.arange(1, ends[-1] + 1), ends, protocol.betas).astype(protocol.betas.dtype)
    sweeps = np.ceil(np.maximum(protocol.sweeps / parts, least_sweeps)).astype(np.int32)[steps]
    dwell = np.ones(len(steps), np.int32)
    dwell[ends - 1] = protocol.dwell
    divided = dataclasses.replace(protocol.at_betas(betas), sweeps=sweeps, dwell=dwell)
    return divided if (np.diff(betas) > 0).all() else protocol


def _is_a_near_miss(protocol: Protocol, doubts: Sequence[Doubt]) -> bool:
    """Of runs that take so long that a cure should not overshoot."""
    return cost_of(protocol.model).each * protocol.work > _LONG_SECONDS and all(each.size < _NEAR for each in doubts)


def _cured(protocol: Protocol, doubts: Sequence[Doubt], alone: bool) -> Protocol:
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
    """Replicas that find a missed phase drift, as they do under a wrong move."""
    missed = any(doubt.kind == "missed_phase" for doubt in doubts)
    return [doubt for doubt in doubts if not (missed and doubt.kind == "wrong_move")]


def _can_be_cured(protocol: Protocol, doubts: Sequence[Doubt]) -> bool:
    return bool(doubts) and protocol.stage < MOST_STAGES and all(doubt.remedy for doubt in _to_be_cured(doubts))


def next_stage(protocol: Protocol, doubts: Sequence[Doubt], alone: bool) -> Protocol | None:
    """On the same path. None if there is no doubt, or if nothing helps."""
    if not _can_be_cured(protocol, doubts) or any(_sweeps_cannot_cross(protocol, doubt) for doubt in doubts):
        return None
    return _cured(protocol, _to_be_cured(doubts), alone)


def crossing_or_cure(protocol: Protocol, doubts: Sequence[Doubt], crossing: Protocol) -> Protocol:
    """An umbrella's plan may turn out far dearer than more sweeps. Those then come first, if they have a chance."""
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
