"""Runs that cross a first-order transition: from a pilot's walk to a protocol with an umbrella where one is needed."""

import contextlib
import copy
import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from pajax._arrays import float_dtype
from pajax.models.protocol import Model
from pajax.models.target import Target
from pajax.records.status import AnnealError
from pajax.records.umbrellas import Umbrella
from pajax.simulation import planning
from pajax.simulation.doubt import Doubt
from pajax.simulation.protocol import MEASUREMENT_IN_SWEEPS, WITH_CLOSED_UMBRELLA, Protocol
from pajax.simulation.remedies import TWO_PHASES
from pajax.simulation.request import Request, gains_from_dwelling
from pajax.simulation.streams import Stream
from pajax.simulation.survey import Allowance, Pacing, Stop, Survey, begun_pilot, pilot_population, with_tuned_move
from pajax.simulation.walk import Station, Walk
from pajax.tuning.moves import from_knots

_USUAL_SWEEPS = 2000  # of a whole walk
_POINTS_SHARE = 1 / 16  # of its time that is left, for one point
_MOST_STATIONS = 2000
_COLDEST = 32  # the walk ends at this multiple of the wanted β, as the search for a missed phase does
_EARLIER = 0.7  # the umbrella opens at this multiple of the β at which the trouble begins
_DEEP_ENOUGH = 3  # within so many spreads of the low phase's energy, the walk has arrived
_SOFT = 0.2  # if the entropy's curvature is below this share of the stiffness, only the umbrella holds the replicas
_NEGLIGIBLE = -6  # where ln of the weight of soft energies is below this, an anneal in β will do
_BETA_MARGIN = 1e-3  # the share of the wanted β that is left free for the labels of the steps under the umbrella
_NEIGHBOURS = 7  # a step gets the sweeps that the slowest of so many around it needs
_DWELLING_SHARE = 0.5  # of the anneal's work


def _under_umbrella(stations: Sequence[Station]) -> np.ndarray:
    """Which stations need the umbrella: those at whose slope a canonical population would reach soft energies.

    An energy is soft if the slope of the entropy hardly rises there as the energy falls, as between two phases.
    """
    slope, stiffness, energy = np.transpose([(each.slope, each.stiffness, each.energy) for each in stations])
    walked = stiffness[1:] > 0
    fall = np.where(walked, -np.diff(energy), 0)
    soft = np.append(False, walked & (fall > 0) & (np.diff(slope) < _SOFT * stiffness[1:] * fall))
    entropy = np.append(0, np.cumsum(-fall * (slope[1:] + slope[:-1]) / 2))
    depth = np.append(0, np.cumsum(fall))
    # ln of the weight of each column's energy over that of each row's, at the slope of the row.
    log_weights = entropy[None] - entropy[:, None] + slope[:, None] * (depth[None] - depth[:, None])
    so_far = np.cumsum(soft)
    beyond_soft = (so_far[None] > so_far[:, None]) | ((so_far - soft)[None] < so_far[:, None])
    return (stiffness > 0) & (beyond_soft & (log_weights > _NEGLIGIBLE)).any(1)


def _arrives(walk: Walk, low_energy: float) -> bool:
    """Leads the walk beyond the wanted β and into the low phase. True if it gets to where an anneal in β will do."""
    with contextlib.suppress(AnnealError):
        while len(walk.stations) < _MOST_STATIONS:
            last = walk.advance()
            deep = last.energy <= low_energy + _DEEP_ENOUGH * last.spread or last.slope > _COLDEST * walk.wanted_beta
            if deep and last.slope >= walk.wanted_beta and not _under_umbrella(walk.stations)[-1]:
                return True
    return False


def _path(stations: list[Station], wanted_beta: float) -> tuple[np.ndarray, Umbrella]:
    """The betas and the umbrella of the runs. A step in β has its own β, and the others get those between as labels."""
    needed, slopes = _under_umbrella(stations), np.array([each.slope for each in stations])
    after = np.flatnonzero(needed)[-1] + 1
    last = after + int(np.argmax(slopes[after:] >= wanted_beta))
    slopes, needed = np.append(0, slopes[: last + 1]), np.append(False, needed[: last + 1])
    slopes[-1] = wanted_beta if last > after else slopes[-1]
    plain = np.where(~needed & (slopes < (1 - _BETA_MARGIN) * wanted_beta), slopes, 0)[:-1]
    own = np.flatnonzero(np.diff(np.maximum.accumulate(plain), prepend=-1) > 0)
    betas = np.interp(np.arange(len(slopes)), [*own, len(plain)], [*slopes[own], wanted_beta])
    used = [stations[0], *stations[: last + 1]]
    stiffness, centre, block = np.transpose([(each.stiffness, each.energy, each.block) for each in used])
    return betas.astype(float_dtype()), Umbrella(stiffness**0.5 * needed, centre, slopes - betas, block)


def _least_sweeps(route: planning.Route, protocol: Protocol) -> np.ndarray:
    """Under the umbrella a step sweeps until its log-weights are forgotten, since a droplet's shape is slower still."""
    assert protocol.umbrella is not None
    memories = scipy.ndimage.maximum_filter1d([stop.relaxation.memory for stop in route.stops], _NEIGHBOURS)
    return np.where(protocol.umbrella.stiffness[1:] > 0, memories, 1)


def _with_dwelling(protocol: Protocol, request: Request) -> Protocol:
    """Dwells at the steps in β next to the wanted points. Under the umbrella, errors come from ln Z and would stay."""
    assert protocol.umbrella is not None
    steps = np.unique(np.searchsorted(protocol.betas, request.betas))
    steps = steps[~protocol.umbrella.is_open[steps]]
    if not len(steps) or not any(map(gains_from_dwelling, request.errors)):
        return protocol
    work, dwell = protocol.sweeps + MEASUREMENT_IN_SWEEPS, protocol.dwell.copy()
    dwell[steps] = min(math.ceil(_DWELLING_SHARE * work.sum() / work[steps].sum()), 2**12)
    return dataclasses.replace(protocol, dwell=dwell)


def _to_be_tuned(model: Any) -> Model:
    """A `Target` loses its move, to get a tuned one, since no one step size suits both phases."""
    if isinstance(model, Target) and not model.lacks_prior:
        model = copy.copy(model)
        model.move = None
    return model


def _opening_beta(protocol: Protocol, doubts: Sequence[Doubt]) -> float:
    """Where the umbrella opens: well before the first step at which the runs' replicas, or the heated ones, lagged."""
    lagging = [step for doubt in doubts if doubt.kind in TWO_PHASES for step in doubt.slow_steps]
    return _EARLIER * float(protocol.betas[min(lagging, default=-1)])


def _walk_of(protocol: Protocol, request: Request, doubts: Sequence[Doubt], allowance: Allowance) -> Walk:
    model, wanted_beta, start = _to_be_tuned(protocol.model), float(request.betas.max()), time.monotonic()
    key, population = Stream.UMBRELLA_WALK.key_from(protocol.key), pilot_population(protocol.model, _USUAL_SWEEPS)
    pilot = begun_pilot(key, model, request, protocol.options | WITH_CLOSED_UMBRELLA, population, searches=True)
    allowance = allowance._replace(deadline=allowance.deadline + time.monotonic() - start)  # which went to compiling
    return Walk(pilot, Pacing(pilot, model, allowance, _POINTS_SHARE), _opening_beta(protocol, doubts), wanted_beta)


def _route(walk: Walk, betas: np.ndarray, model: Model) -> planning.Route:
    """The walk as a route for the planner, with the move as it was tuned at each station."""
    labelled = list(zip(betas[1:], walk.stations, strict=False))
    knots = [each.knot._replace(betas=beta[None]) for beta, each in labelled if each.knot]
    stops = [Stop(beta, each.relaxation, each.sweep_cost, None) for beta, each in labelled]
    model = with_tuned_move(model, from_knots(knots) if knots else None)
    return planning.Route(Survey(model, walk.population, 0.0, stops, 0))


def across_the_transition(
    protocol: Protocol, request: Request, doubts: Sequence[Doubt], low_energy: float, allowance: Allowance
) -> Protocol | None:
    """The next stage. None if a walk from the start of the trouble down to the `low_energy` meets no two phases."""
    walk = _walk_of(protocol, request, doubts, allowance)
    if not _arrives(walk, low_energy) or not _under_umbrella(walk.stations).any():
        return None
    betas, umbrella = _path(walk.stations, walk.wanted_beta)
    route = _route(walk, betas, protocol.model)
    stage = protocol.followed_by(betas=betas, umbrella=umbrella, missed_phase=(math.nan, math.nan))
    stage = stage.at_betas(route.betas)
    # A result at any β may rest on all steps, and so have the error of ln Z at the last.
    strictest = {name: errors.min(keepdims=True) for name, errors in request.errors.items()}
    at_the_end = request._replace(betas=betas[-1:], errors=strictest)
    planned = planning.plan(route, at_the_end, stage.key, stage.options, _least_sweeps(route, stage))
    effort = {name: getattr(planned, name) for name in ("model", "sweeps", "dwell", "population", "runs")}
    return _with_dwelling(dataclasses.replace(stage, **effort), request)
