"""The place and the height of a maximum, in β or in a strength."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from pajax._checks import finite_array, one_of
from pajax.analysis.averaging.inputs import while_populated
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.points import Axis, Located, axis_of
from pajax.analysis.sizes.curves import Quantity, Result, beyond_noise, result_of, reweighted_between, with_deviations
from pajax.analysis.thermal.reweighting import reweight
from pajax.records.columns import term_column
from pajax.records.run import Run, checked_runs, common_path

_PEAKED = ("heat_capacity", "susceptibility", "connected_susceptibility")
_POINTS = 33
_NEAR_THE_TOP = 5  # errors
_STENCIL = 0.35  # over the spread of the total energy: about one step of a usual schedule


class _Top(NamedTuple):
    beta: Measurement
    temperature: Measurement
    height: Measurement
    doubtful: bool


class Peak(Located, _Top):
    """`location` is β, or the strength that varies. `doubtful` says whether `diagnose` doubts the runs there, or
    the points are too far apart for the peak's width.
    """


def _located(location: Measurement, axis: Axis, height: Measurement, doubtful: Any) -> Peak:
    return Peak(*axis.beta_and_temperature(location), height, bool(doubtful)).at(location, axis)


def _highest(values: np.ndarray, places: np.ndarray, axis: Axis) -> int:
    if (highest := int(np.argmax(np.nan_to_num(values, nan=-np.inf)))) in (0, len(values) - 1):
        raise ValueError(
            f"the largest value is at the edge, {axis.in_words(places[highest])}: anneal further, or widen the window"
        )
    return highest


def _require_one_peak(found: Measurement, places: np.ndarray, axis: Axis) -> None:
    """The first and the last of these points are as high as any, within noise. No deep valley may lie between them."""
    valley = int(np.argmin(found.value))
    if found.value[[0, -1]].min() - found.value[valley] > _NEAR_THE_TOP * np.nan_to_num(found.error).max():
        first, second = places[found.value[:valley].argmax()], places[valley + found.value[valley:].argmax()]
        raise ValueError(
            f"there are two peaks of about the same height, near {axis.in_words(first)} and {axis.in_words(second)}: "
            f"choose one with window=(lowest, highest), which is in {axis.name}"
        )


def _among_points(result: Result, quantity: Quantity, window: np.ndarray | None) -> Peak:
    """The peak of a parabola through all points that noise might have made the highest, and their neighbours.

    Its own error is twice the change that a cubic with one more point on either side makes.
    """
    (axis, places, points), (values, deviations) = (
        axis_of(result.betas, result.strengths, result.in_temperatures),
        with_deviations(result, quantity),
    )
    if window is not None and (inside := (places >= window.min()) & (places <= window.max())).any():
        places, points = places[inside], points[inside]
    elif window is not None:
        raise ValueError(f"the window {window} holds no point: {axis.name} goes from {places[0]:g} to {places[-1]:g}")
    found, highest = values[points], _highest(values.value[points], places, axis)
    high = np.flatnonzero(found.value >= found.value[highest] - _NEAR_THE_TOP * np.nan_to_num(found.error[highest]))
    _require_one_peak(found[high[0] : high[-1] + 1], places[high[0] : high[-1] + 1], axis)
    near = slice(max(0, high[0] - 1), high[-1] + 2)
    fitting = np.linalg.pinv(np.vander(places[near] - places[highest], 3))
    (curvature, slope, _), shifts = fitting @ found.value[near], fitting @ deviations[:, points[near]].T
    if not curvature < 0:
        raise ValueError("noise hides the peak among these points: ask for smaller errors, or widen the range")
    powers = (offset := -slope / (2 * curvature)) ** np.arange(3)[::-1]
    error = np.linalg.norm(shifts[1] + 2 * offset * shifts[0]) / abs(2 * curvature) or np.nan
    height, top = powers @ fitting @ found.value[near], places[highest] + offset

    both, misfits = np.vstack([found.value, deviations[:, points]]), []
    for start, stop in ((near.start - 1, near.stop), (near.start, near.stop + 1)):
        if start >= 0 and stop <= len(places) and np.isfinite(found.value[start:stop]).all():
            cubic = np.polyfit(places[start:stop] - top, both[:, start:stop].T, 3)
            change = cubic[2:] - np.polyfit(places[near] - top, both[:, near].T, 2)[1:]
            misfits.append(2 * beyond_noise(change[:, 0], change[:, 1:].T) / [abs(2 * curvature), 1])
    # Between points that fall off so fast, the top may be anywhere and much higher.
    drop = found.value[highest] - found.value[[highest - 1, highest + 1]].min()
    unresolved = drop > (found.value[highest] - min(0, np.nanmin(found.value))) / 2
    if unresolved or not misfits:
        misfits.append([np.diff(places[highest - 1 : highest + 2]).max() / 2, drop / 2])
    errors = np.hypot(np.array([error, np.linalg.norm(powers @ shifts) or np.nan]), np.max(misfits, axis=0))
    doubtful = unresolved or result.doubtful[points[near]].any()
    return _located(Measurement(top, errors[0]), axis, Measurement(height, errors[1]), doubtful)


def _of_result(given: Any, result: Result, quantity: Quantity, window: np.ndarray | None) -> Peak:
    """The peak among a result's points, or a reweighted one around it if the runs of a path give a better answer."""
    found, places = [_among_points(result, quantity, window)], axis_of(result.betas, result.strengths)[1]
    nearest = int(np.clip(abs(places - found[0].location.value).argmin(), 1, len(places) - 2))
    low, high = np.clip(places[[nearest - 1, nearest + 1]], *(places[[0, -1]] if window is None else np.sort(window)))
    for finer in reweighted_between(given, result, low, high):
        with contextlib.suppress(ValueError):  # its noise hides the top
            found.append(_among_points(finer, quantity, None))
    return min(found, key=lambda each: (each.doubtful, np.nan_to_num(each.location.error, nan=np.inf)))


def _spanned(runs: Run) -> np.ndarray:
    """The betas that microcanonical runs cover: from 0 to the largest slope of the entropy against the ceiling."""
    populated = while_populated(runs)
    entropy = scipy.special.logsumexp(populated.log_q.astype(float).cumsum(-1), axis=0)
    return np.array([0, np.max(-np.diff(entropy[1:]) / np.diff(populated.betas[0, 1:]), initial=0)])


def peak(runs: Any, quantity: Quantity = "heat_capacity", *, window: Any = None) -> Peak:
    """The maximum of the heat capacity, a susceptibility or a function as `derive` takes, found by reweighting.

    The error of its place is that of the slope there, over the curvature.

    Args:
        runs: or a result of `simulate` or `reweight`, whose points a parabola joins where no runs can be reweighted.
            The parabola's own error then counts too.
            Of runs that ramp a strength at a fixed β, the peak is that in the strength.
        window: the lowest and the highest β or strength to search, by default all. Under a ceiling, the betas that its
            energies span.

    Returns:
        `.location` in the parameter that varies, `.beta`, `.temperature` and `.height`, and `.doubtful`.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5)
        >>> round(float(pajax.peak(runs).beta.value), 2)
        0.42
    """
    quantity = quantity if callable(quantity) else one_of("quantity", quantity, _PEAKED)
    if window is not None and (window := finite_array("window", window)).shape != (2,):
        raise ValueError(f"window must be the lowest and the highest beta, got {window}")
    if not isinstance(own := getattr(runs, "runs", runs), Run) or (own is not runs and len(own.shape) > 1):
        of_one_replica = quantity in ("heat_capacity", "connected_susceptibility")
        result = result_of(getattr(runs, "estimates", runs) if of_one_replica else runs)
        return _of_result(runs, result, quantity, window)
    runs, axis, steps = jax.device_get(checked_runs(own)), Axis(), None
    if runs.system.thermal:
        axis, steps, _ = axis_of(
            runs.betas[(0,) * len(runs.shape)].astype(float), common_path(runs), runs.system.in_temperatures
        )
    if window is None and runs.system.under_ceiling:
        window = _spanned(runs)
    if window is None and steps is None:
        raise ValueError("these runs have no betas of their own: say where to look with window=(lowest, highest)")
    low, high = steps[[0, -1]].astype(float) if window is None else np.sort(window)  # type: ignore[index]

    def at(places: np.ndarray) -> tuple[Any, Measurement, np.ndarray]:
        result = result_of(
            reweight(runs, axis.beta, strengths={axis.term: places}) if axis.term else reweight(runs, places)
        )
        return result, *with_deviations(result, quantity)

    grid = np.union1d(
        np.linspace(low, high, _POINTS if steps is not None else 4 * _POINTS),
        [] if steps is None else steps[(steps > low) & (steps < high)],
    )
    grid = grid[np.append(True, np.diff(grid) > 1e-6 * (high - low))]
    highest = _highest(at(grid)[1].value, grid, axis)
    grid = np.linspace(grid[highest - 1], grid[highest + 1], _POINTS)
    result, values, _ = at(grid)
    middle = int(np.clip(values.value.argmax(), 1, _POINTS - 2))
    curvature, slope, height = np.polyfit(
        grid[middle - 1 : middle + 2] - grid[middle], values.value[middle - 1 : middle + 2], 2
    )
    beta = grid[middle] - slope / (2 * curvature)

    conjugate, unit = (term_column(axis.term), axis.beta) if axis.term else ("energy", runs.system.size)
    reach = _STENCIL / unit / result.central_moment(conjugate, 2).value[middle] ** 0.5
    sides = np.clip([beta - reach, beta + reach], low, high)
    if steps is not None:  # where the errors of a few runs are not interpolated
        sides = steps[
            [np.searchsorted(steps, sides[0], "right") - 1, min(np.searchsorted(steps, sides[1]), len(steps) - 1)]
        ]
    deviations = at(sides)[2]
    error = np.linalg.norm(deviations[:, 1] - deviations[:, 0]) / np.ptp(sides) / abs(2 * curvature) or np.nan
    height = Measurement(height - slope**2 / (4 * curvature), values.error[middle])
    return _located(Measurement(beta, error), axis, height, result.doubtful[middle])
