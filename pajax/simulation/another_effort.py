"""The check by another effort: runs with a quarter of the sweeps must give the same results."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import scipy.special

from pajax._threefry import folded_in
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.thermal.estimates import Estimates
from pajax.records.parts import WITH_CLUSTERS
from pajax.records.run import Run
from pajax.simulation.doubt import Doubt
from pajax.simulation.protocol import Protocol
from pajax.simulation.request import Request, quantity

FOLDER = "fewer-sweeps"  # in the checkpoint of the runs that they check
_FEWER = 4
_STREAM = 2**32 - 4  # no run, sample or stage has this number
_ALWAYS = ("log_z", "energy", "heat_capacity")  # since users read them whatever they asked for
_FALSE_ALARMS, _FREEDOM = 0.02, 20  # for all comparisons together, with errors as uncertain as those of 21 runs
_ROUNDING = 1e-6


def lighter(protocol: Protocol) -> Protocol:
    """Half as many runs, with keys of their own. A step that had few sweeps may be left with none."""
    sweeps, dwell = np.ceil(protocol.sweeps / _FEWER), np.ceil(protocol.dwell / 2)
    if protocol.betas is not None:
        shared_out = np.diff(np.ceil(np.cumsum(protocol.sweeps / _FEWER)), prepend=0)
        sweeps = np.where(protocol.dwell > 1, sweeps, shared_out)
    return dataclasses.replace(
        protocol,
        key=np.asarray(folded_in(protocol.key, _STREAM)),
        sweeps=np.array(sweeps, np.int32),
        dwell=np.array(dwell, np.int32),
        runs=protocol.in_whole_batches(math.ceil(protocol.runs / 2)),
    )


def compared(request: Request, estimates: Estimates, overlap: Overlap | None) -> dict[str, Measurement]:
    """The results on which both must agree."""
    return {name: quantity(vars(estimates), name, overlap) for name in dict.fromkeys([*_ALWAYS, *request.errors])}


def least_error_ratio(runs: Run, lighter_runs: Run) -> float:
    """Of the lighter runs to the others. They have less of everything, so theirs cannot be the smaller errors.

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
    """From what the fewer sweeps change at each point."""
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
