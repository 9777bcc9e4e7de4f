"""Where the curves of two sizes cross."""

from typing import NamedTuple

import numpy as np

from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.points import Located
from pajax.analysis.sizes.curves import Curve, Quantity, Result, require_one_model, result_of, scaling_curve

_APART = 2  # errors by which the curves must differ on either side, for the crossing to have an error
_LEAST_GROWTH = 0.25  # the power of N


def _require_order(curves: list[Curve], betas: np.ndarray) -> None:
    """N ⟨m²⟩ grows at least like √N at a transition, and not at all if m is blind to the order that sets in."""
    small, large = (curve.spins * np.interp(betas, curve.places, curve.square) for curve in curves)
    if (large < small * (curves[1].spins / curves[0].spins) ** _LEAST_GROWTH).all():
        raise ValueError(
            f"the order parameter shows no order at {curves[0].axis.name} = {betas[0]:.4g}: its susceptibility "
            "does not grow with the size there, so the curves can only cross by chance. The magnetization cannot see "
            "antiferromagnetic, striped or glassy order: give the model its pattern as order=, or use the overlap"
        )


class _Crossed(NamedTuple):
    beta: Measurement
    temperature: Measurement
    value: Measurement
    doubtful: bool


class Crossing(Located, _Crossed):
    """`location` is β, or the strength that varies. `doubtful` says whether `diagnose` doubts either curve there."""


def _zero(betas: np.ndarray, values: np.ndarray) -> float:
    """Of a broken line. Where noise makes several, the middle between the first and the last."""
    before = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))[[0, -1]]
    return float(np.mean(betas[before] - values[before] * np.diff(betas)[before] / np.diff(values)[before]))


def crossing(first: Result, second: Result, quantity: Quantity = "correlation_length") -> Crossing:
    """Where the larger of two sizes overtakes the smaller on cooling, in ξ / L or in the "binder" ratio.

    In place of β, one strength may vary at a fixed β. The quantity may also be a function, as `derive` takes, which
    grows with the order and is the same for all sizes at the transition.

    The two must come from independent runs and samples. The curves are joined by straight lines, so `reweight`
    a coarse schedule first. The error is half the range in which they differ by less than one error. It is NaN
    unless they are two errors apart on both sides.

    Returns:
        `.location` in the parameter that varies, `.beta`, `.temperature` and `.value`, each a `Measurement`; and
        `.doubtful`.
    """
    curves = sorted((scaling_curve(result, quantity) for result in (first, second)), key=lambda curve: curve.side)
    if curves[0].side == curves[1].side:
        raise ValueError(f"both results are for size {curves[0].side}: a crossing needs two sizes")
    require_one_model(result_of(first), result_of(second))

    def at(betas: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Both curves' values and errors."""
        lines = [
            [np.interp(betas, c.places, y, np.nan, np.nan) for y in (c.values.value, c.values.error)] for c in curves
        ]
        return np.array(lines)[:, 0], np.array(lines)[:, 1]

    axis, betas = curves[0].axis, np.union1d(curves[0].places, curves[1].places)
    values, errors = at(betas)
    known = np.flatnonzero(np.isfinite(values + errors).all(0) & errors.any(0))
    if axis.term and len(known) and values[1, known[0]] > values[1, known[-1]]:  # order grows as the strength falls
        known = known[::-1]
    betas, gap, error = betas[known], (values[1] - values[0])[known], np.hypot(*errors)[known]
    below, above = np.maximum.accumulate(-gap / error), np.maximum.accumulate((gap / error)[::-1])[::-1]
    clearness = np.minimum(below[:-1], above[1:])
    if clearness.max(initial=0) <= 0:
        if len(betas):
            _require_order(curves, betas[::-1])
        raise ValueError(
            f"size {curves[1].side} does not overtake size {curves[0].side} in "
            f"{'the quantity' if callable(quantity) else quantity} where both have a value and an error: "
            "widen the range"
        )
    middle = clearness.argmax() + 1
    between = slice(np.argmin((gap / error)[:middle]), middle + np.argmax((gap / error)[middle:]) + 1)
    betas, gap, error = betas[between], gap[between], error[between]

    beta, spread, value_error = _zero(betas, gap), np.nan, np.nan
    _require_order(curves, np.array([beta]))
    values, errors = at(beta)
    if clearness.max() >= _APART:
        ends = np.array([_zero(betas, gap + error), _zero(betas, gap - error)])
        spread, rises = abs(ends[1] - ends[0]) / 2, np.diff(at(ends)[0])[:, 0]
        value_error = np.hypot(*(rises[::-1] * errors)) / abs(rises[1] - rises[0])
    location, doubtful = Measurement(beta, spread), any(np.interp(beta, c.places, c.doubtful) > 0 for c in curves)
    found = Crossing(*axis.beta_and_temperature(location), Measurement(values.mean(), value_error), doubtful)
    return found.at(location, axis)
