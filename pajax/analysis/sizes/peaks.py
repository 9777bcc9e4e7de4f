"""The place and the height of a maximum in β."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from pajax._checks import finite_array, one_of
from pajax.analysis.averaging.inputs import while_populated
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.sizes.curves import Quantity, result_of, with_deviations
from pajax.analysis.thermal.reweighting import reweight
from pajax.records.run import Run, checked_runs

_PEAKED = ("heat_capacity", "susceptibility", "connected_susceptibility")
_POINTS = 33
_STENCIL = 0.35  # over the spread of the total energy: about one step of a usual schedule


class Peak(NamedTuple):
    """`doubtful` says whether `diagnose` doubts the runs there."""

    beta: Measurement
    temperature: Measurement
    height: Measurement
    doubtful: bool


def _spanned(runs: Run) -> np.ndarray:
    """From 0 to the largest slope of the entropy against the ceiling."""
    populated = while_populated(runs)
    entropy = scipy.special.logsumexp(populated.log_q.astype(float).cumsum(-1), axis=0)
    return np.array([0, np.max(-np.diff(entropy[1:]) / np.diff(populated.betas[0, 1:]), initial=0)])


def peak(runs: Run, quantity: Quantity = "heat_capacity", *, window: Any = None) -> Peak:
    """The maximum of the heat capacity, a susceptibility or a function as `derive` takes, found by reweighting.

    The error of its place is that of the slope there, over the curvature.

    Args:
        window: the lowest and the highest β to search, by default all. Under a ceiling, those that its energies span.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5)
        >>> round(float(pajax.peak(runs).beta.value), 2)
        0.42
    """
    quantity = quantity if callable(quantity) else one_of("quantity", quantity, _PEAKED)
    steps = np.unique(checked_runs(runs).betas).astype(float) if runs.system.thermal else None
    if window is None and runs.system.under_ceiling:
        window = _spanned(runs)
    if window is None and steps is None:
        raise ValueError("these runs have no betas of their own: say where to look with window=(lowest, highest)")
    if window is not None and (window := finite_array("window", window)).shape != (2,):
        raise ValueError(f"window must be the lowest and the highest beta, got {window}")
    low, high = steps[[0, -1]] if window is None else np.sort(window)  # type: ignore[index]

    def at(betas: np.ndarray) -> tuple[Any, Measurement, np.ndarray]:
        result = result_of(reweight(runs, betas))
        return result, *with_deviations(result, quantity)

    grid = np.union1d(
        np.linspace(low, high, 4 * _POINTS), [] if steps is None else steps[(steps > low) & (steps < high)]
    )
    grid = grid[np.append(True, np.diff(grid) > 1e-6 * (high - low))]
    highest = int(np.argmax(np.nan_to_num(at(grid)[1].value, nan=-np.inf)))
    if highest in (0, len(grid) - 1):
        raise ValueError(
            f"the largest value is at the edge, beta = {grid[highest]:g}: anneal further, or widen the window"
        )
    grid = np.linspace(grid[highest - 1], grid[highest + 1], _POINTS)
    result, values, _ = at(grid)
    middle = int(np.clip(values.value.argmax(), 1, _POINTS - 2))
    curvature, slope, _ = np.polyfit(
        grid[middle - 1 : middle + 2] - grid[middle], values.value[middle - 1 : middle + 2], 2
    )
    beta = grid[middle] - slope / (2 * curvature)

    reach = _STENCIL / runs.system.size / result.central_moment("energy", 2).value[middle] ** 0.5
    sides = np.clip([beta - reach, beta + reach], low, high)
    if steps is not None:  # where the errors of a few runs are not interpolated
        sides = steps[
            [np.searchsorted(steps, sides[0], "right") - 1, min(np.searchsorted(steps, sides[1]), len(steps) - 1)]
        ]
    deviations = at(sides)[2]
    error = np.linalg.norm(deviations[:, 1] - deviations[:, 0]) / np.ptp(sides) / abs(2 * curvature) or np.nan
    return Peak(
        Measurement(beta, error), Measurement(1 / beta, error / beta**2), values[middle], bool(result.doubtful[middle])
    )
