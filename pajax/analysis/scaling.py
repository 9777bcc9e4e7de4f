"""Finite-size scaling: the curves that do not depend on the size at a critical point, and where they cross."""

from typing import NamedTuple

import numpy as np

from pajax._checks import one_of
from pajax.analysis.estimates import Estimates
from pajax.analysis.measurement import Measurement
from pajax.analysis.overlaps import Overlap

QUANTITIES = ("correlation_length", "binder")
_APART = 2  # errors by which the curves must differ on either side, for the crossing to have an error


class Curve(NamedTuple):
    side: int  # L, or N on a graph
    betas: np.ndarray  # increasing
    values: Measurement
    doubtful: np.ndarray


def scaling_curve(result: Estimates | Overlap, quantity: str) -> Curve:
    """ξ / L, or the Binder ratio."""
    if not isinstance(result, Estimates | Overlap):
        raise TypeError(f"each size must be a result of estimate, reweight or overlap, got {type(result).__name__}")
    if result.betas.ndim > 1:
        raise ValueError("there are several disorder samples: pass their disorder_average")
    system, values = result._replicates.parts._system, getattr(result, one_of("quantity", quantity, QUANTITIES))
    if np.isnan(values.value).all():
        raise ValueError(f"the result has no {quantity}: a correlation length needs structure_factor=True")
    side = max(system.graph.lattice.shape) if system.graph and system.graph.lattice else system.size
    betas, order = np.unique(result.betas, return_index=True)
    unit = side if quantity == "correlation_length" else 1
    return Curve(side, betas, Measurement(values.value / unit, values.error / unit)[order], result.doubtful[order])


class Crossing(NamedTuple):
    """`doubtful` says whether `diagnose` doubts either curve there."""

    beta: Measurement
    temperature: Measurement
    value: Measurement
    doubtful: bool


def _zero(betas: np.ndarray, values: np.ndarray) -> float:
    """Of a broken line. Where noise makes several, the middle between the first and the last."""
    before = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))[[0, -1]]
    return float(np.mean(betas[before] - values[before] * np.diff(betas)[before] / np.diff(values)[before]))


def crossing(first: Estimates | Overlap, second: Estimates | Overlap, quantity: str = "correlation_length") -> Crossing:
    """Where the larger of two sizes overtakes the smaller on cooling, in ξ / L or in the "binder" ratio.

    The two must come from independent runs and samples. The curves are joined by straight lines, so `reweight`
    a coarse schedule first. The error is half the range in which they differ by less than one error. It is NaN
    unless they are two errors apart on both sides.

    Returns:
        `.beta`, `.temperature` and `.value`, each a `Measurement`, and `.doubtful`.
    """
    curves = sorted((scaling_curve(result, quantity) for result in (first, second)), key=lambda curve: curve.side)
    if curves[0].side == curves[1].side:
        raise ValueError(f"both results are for size {curves[0].side}: a crossing needs two sizes")

    def at(betas: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Both curves' values and errors."""
        lines = [
            [np.interp(betas, c.betas, y, np.nan, np.nan) for y in (c.values.value, c.values.error)] for c in curves
        ]
        return np.array(lines)[:, 0], np.array(lines)[:, 1]

    betas = np.union1d(curves[0].betas, curves[1].betas)
    values, errors = at(betas)
    known = np.isfinite(values + errors).all(0) & errors.any(0)
    betas, gap, error = betas[known], (values[1] - values[0])[known], np.hypot(*errors)[known]
    below, above = np.maximum.accumulate(-gap / error), np.maximum.accumulate((gap / error)[::-1])[::-1]
    clearness = np.minimum(below[:-1], above[1:])
    if clearness.max(initial=0) <= 0:
        raise ValueError(
            f"size {curves[1].side} does not overtake size {curves[0].side} in {quantity} at the betas where both "
            "have a value and an error: widen the range"
        )
    middle = clearness.argmax() + 1
    between = slice(np.argmin((gap / error)[:middle]), middle + np.argmax((gap / error)[middle:]) + 1)
    betas, gap, error = betas[between], gap[between], error[between]

    beta, spread, value_error = _zero(betas, gap), np.nan, np.nan
    values, errors = at(beta)
    if clearness.max() >= _APART:
        ends = np.array([_zero(betas, gap + error), _zero(betas, gap - error)])
        spread, rises = abs(ends[1] - ends[0]) / 2, np.diff(at(ends)[0])[:, 0]
        value_error = np.hypot(*(rises[::-1] * errors)) / abs(rises[1] - rises[0])
    return Crossing(
        Measurement(beta, spread),
        Measurement(1 / beta, spread / beta**2),
        Measurement(values.mean(), value_error),
        any(np.interp(beta, curve.betas, curve.doubtful) > 0 for curve in curves),
    )
