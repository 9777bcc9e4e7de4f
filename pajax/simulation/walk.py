"""Lead a pilot from one phase to the other under an umbrella, which is as stiff as the energies there need."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pajax._arrays import float_dtype
from pajax.analysis.findings import LATENT_HEAT_CAPACITY
from pajax.execution.costs import Cost
from pajax.records.parts import Tuning
from pajax.records.paths import Point
from pajax.records.umbrellas import Umbrella
from pajax.simulation.survey import Pacing
from pajax.tuning.pilot import Pilot
from pajax.tuning.relaxation import Relaxation, relax

_OVERLAP = 0.6  # the histogram overlap of a step
_LONGEST_STEP = 0.5  # as a share of the slope. It limits a step where all replicas are alike
_CONVEX_MARGIN = 3  # where the entropy is convex, the stiffness is so many times its curvature
_SOFTENING = 0.7  # one step leaves at least this share of the stiffness
# Replicas have slipped from under the umbrella if they spread or fall by so many spreads of the step before.
_SLIP_WIDTH, _SLIP_SHIFT = 1.6, 3
_STIFFENING, _MOST_SLIPS = 4, 3
_ACCEPTED = (0.55, 0.8)  # a block is halved or doubled when its acceptance leaves this range
_BLOCKS = (2, 128)  # the fewest and the most sweeps in a block
_SAME_LEVEL = 1e-5  # energies that differ by a smaller share are one level


class Station(NamedTuple):
    """A point of the walk, where ln v = -slope · E - stiffness (E - energy)² / 2."""

    slope: float  # of the entropy too, since the replicas' mean energy is the centre
    stiffness: float
    energy: float
    spread: float
    block: int
    relaxation: Relaxation
    sweep_cost: Cost
    knot: Tuning | None


_START = Station(0, 0, 0, 0, _BLOCKS[0], None, None, None)  # type: ignore[arg-type]


def _energies(pilot: Pilot) -> np.ndarray:
    return pilot.latest.observed["energy"].astype(float)


def _level_spacing(energies: np.ndarray) -> float:
    """The usual gap between these energies, or infinity if they are all the same."""
    gaps = np.diff(np.sort(energies))
    gaps = gaps[gaps > _SAME_LEVEL * abs(energies).max()]
    return float(np.median(gaps)) if len(gaps) else math.inf


def _stiffness(here: Station, size: int) -> float:
    """The next stiffness, from the curvature of the entropy, which is the present stiffness less 1 / spread²."""
    curvature = here.stiffness - 1 / here.spread**2 if here.spread else 0
    least = here.slope**2 / (LATENT_HEAT_CAPACITY * size)  # keeps c below that of two phases
    return max(-curvature, _CONVEX_MARGIN * curvature, _SOFTENING * here.stiffness, least)


def _next_point(pilot: Pilot, here: Station, stiffness: float, wanted_beta: float) -> Point:
    """The next point of the walk. Its β is 0, since only the whole walk shows which betas its points can stand for."""

    def at(slope: float, centre: float = here.energy) -> Point:
        return Point(0.0, pilot.point.strengths, Umbrella(stiffness**0.5, centre, slope, here.block))  # type: ignore[arg-type]

    longest = max(_LONGEST_STEP * max(here.slope, wanted_beta), 2 * stiffness**0.5)
    ends = np.array([here.slope, here.slope + longest], float_dtype())
    slope = pilot.furthest(at, ends[0], ends[1], _OVERLAP)[0]
    if not stiffness:
        return at(slope)
    # The same v, written about the mean energy that it will give. Sweeps at that slope are rejected least.
    mean = softmax(pilot.log_weights(pilot.point, at(slope))[1].astype(float)) @ _energies(pilot)
    return at(max(0, slope + stiffness * (mean - here.energy)), mean)


@np.errstate(all="ignore")
def _station(pilot: Pilot, relaxation: Relaxation, cost: Cost) -> Station:
    assert pilot.point.umbrella is not None
    (inverse_width, centre, slope, block), energies = map(float, pilot.point.umbrella), _energies(pilot)
    stiffness = inverse_width**2
    mean, accepted = float(np.nan_to_num(energies.mean(), posinf=0)), pilot.latest.acceptance
    if stiffness and relaxation.lags[-1] >= block:
        block = np.clip(block * 2.0 ** (np.searchsorted(_ACCEPTED, accepted) - 1), *_BLOCKS)
    slope = max(0, slope + stiffness * (mean - centre))
    return Station(slope, stiffness, mean, energies.std(), int(block), relaxation, cost, pilot.latest_knot)


class Walk:
    """Anneals a pilot in β up to the slope at which the umbrella `opens`, and under the umbrella from there on."""

    def __init__(self, pilot: Pilot, pacing: Pacing, opens: float, wanted_beta: float) -> None:
        self._pilot, self._pacing, self._opens, self.wanted_beta = pilot, pacing, opens, wanted_beta
        self._size = pilot.model.graph.num_spins if pilot.model.graph else pilot.model.numbers_in_a_state
        self.population, self.stations = pilot.settings.population, list[Station]()

    def _step(self, here: Station, stiffness: float) -> Station:
        pilot, longest = self._pilot, self._pacing.longest()
        pilot.go(_next_point(pilot, here, stiffness, self.wanted_beta))
        if stiffness:  # the way on depends on its mean energy, which therefore must not lag
            relax(pilot, longest)
            pilot.sweep(0)  # which times a step alone
        relaxation = relax(pilot, longest)
        return _station(pilot, relaxation, self._pacing.note(relaxation))

    def _held_step(self, here: Station) -> Station:
        """A step at which the replicas slip away is made again, under a stiffer umbrella."""
        replicas, point, spacing = self._pilot.replicas, self._pilot.point, _level_spacing(_energies(self._pilot))
        # A stiffer one would hold the replicas on a single level.
        stiffest, width = 1 / spacing**2, max(here.spread, spacing)
        stiffness = min(_stiffness(here, self._size), stiffest)
        for _ in range(_MOST_SLIPS):
            there = self._step(here, stiffness)
            held = there.spread <= _SLIP_WIDTH * width and here.energy - there.energy <= _SLIP_SHIFT * width
            if held or stiffness == stiffest:
                return there
            self._pilot.replicas, stiffness = replicas, min(_STIFFENING * stiffness, stiffest)
            self._pilot.jump(point)
        return self._step(here, stiffness)

    def advance(self) -> Station:
        here = self.stations[-1] if self.stations else _START
        held = bool(self.stations) and here.slope >= self._opens
        self.stations.append(self._held_step(here) if held else self._step(here, 0))
        return self.stations[-1]
