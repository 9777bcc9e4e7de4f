"""The check by another effort: runs with a quarter of the sweeps must give the same results."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import scipy.special

from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.thermal.estimates import Estimates
from pajax.records.parts import WITH_CLUSTERS
from pajax.records.run import Run
from pajax.simulation.doubt import Doubt
from pajax.simulation.protocol import Protocol
from pajax.simulation.request import Request, quantity
from pajax.simulation.streams import Stream

FOLDER = "fewer-sweeps"  # in the checkpoint of the runs that they check
_FEWER = 4
_ALWAYS = ("log_z", "energy", "heat_capacity")  # are always compared, since users read them whatever they asked for
_FALSE_ALARMS = 0.02  # the chance that a right result fails any of the comparisons
_FREEDOM = 20  # of Student's t, since the errors are about as uncertain as those from 21 runs
_ROUNDING = 1e-6


def lighter(protocol: Protocol) -> Protocol:
    """Half as many runs, with keys of their own, a quarter of the sweeps and half of the measurements."""
    return dataclasses.replace(
        protocol,
        key=Stream.FEWER_SWEEPS.key_from(protocol.key),
        sweeps=protocol.divided_sweeps(_FEWER),
        dwell=np.array(np.ceil(protocol.dwell / 2), np.int32),
        runs=protocol.in_whole_batches(math.ceil(protocol.runs / 2)),
    )


def compared(request: Request, estimates: Estimates, overlap: Overlap | None) -> dict[str, Measurement]:
    """The results on which both must agree."""
    return {name: quantity(vars(estimates), name, overlap) for name in dict.fromkeys([*_ALWAYS, *request.errors])}


def least_error_ratio(runs: Run, lighter_runs: Run) -> float:
    """The least ratio of the lighter runs' errors to the others'. They have less of everything, so it is 1 or more.

    With clusters, runs may have so few families that the lighter ones have too few to tell their own errors.
    """
    if not (runs.system.thermal and (runs.origin.update == WITH_CLUSTERS).all()):
        return 1
    ours, theirs = (each.rho_t[:, -1].mean() / len(each) for each in (runs, lighter_runs))
    return max(1, math.sqrt(theirs / ours))


@np.errstate(all="ignore")
def differences(
    results: Mapping[str, Measurement], of_lighter: Mapping[str, Measurement], least_ratio: float
) -> dict[str, Measurement]:
    found = {}
    for name, ours in results.items():
        error = np.hypot(ours.error, np.fmax(of_lighter[name].error, least_ratio * ours.error))
        found[name] = Measurement(of_lighter[name].value - ours.value, error + _ROUNDING * abs(ours.value))
    return found


@np.errstate(all="ignore")
def disagreement(request: Request, changes: Mapping[str, Measurement]) -> list[Doubt]:
    """A doubt, if what the fewer sweeps change at some point is more than chance explains."""
    pulls = {name: abs(change.value / change.error).reshape(len(request.betas), -1) for name, change in changes.items()}
    count = sum(np.isfinite(each).sum() for each in pulls.values())
    limit = -scipy.special.stdtrit(_FREEDOM, _FALSE_ALARMS / 2 / max(count, 1))
    worst = {name: np.where(np.isfinite(each), each, 0).max(1, initial=0) for name, each in pulls.items()}
    name = max(worst, key=lambda name: worst[name].max())
    if worst[name].max() <= limit:
        return []
    text = (
        f"At {request.in_words(request.betas[worst[name].argmax()])}, runs with a quarter of the sweeps give a {name} "
        f"that differs by {worst[name].max():.1f} errors, so the sweeps may still be too few."
    )
    doubted = request.betas[np.max(list(worst.values()), axis=0) > limit]
    return [Doubt("fewer_sweeps", text, "sweeps", tuple(doubted.tolist()), size=worst[name].max() - limit)]
