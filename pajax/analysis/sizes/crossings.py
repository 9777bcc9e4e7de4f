"""Where the curves of two sizes cross."""

from typing import Any, NamedTuple

import numpy as np

from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.points import Located
from pajax.analysis.sizes.curves import (
    Curve,
    Quantity,
    require_one_model,
    result_of,
    reweighted_between,
    scaling_curve,
)

_APART = 2  # errors by which the curves must differ on either side, for the crossing to have an error
_PARTS = 16  # of the way from one point to the next
_REACH = 3  # errors on either side of a crossing, which are reweighted
_LEAST_GROWTH = 0.25  # the power of N


def _require_order(curves: list[Curve], betas: np.ndarray) -> None:
    """N ⟨m²⟩ grows at least like √N at a transition, and not at all if m is blind to the order that sets in."""
    small, large = (curve.spins * np.interp(betas, curve.places, curve.square) for curve in curves)
    if (large < small * (curves[1].spins / curves[0].spins) ** _LEAST_GROWTH).all():
        raise ValueError(
            f"the order parameter shows no order at {curves[0].axis.in_words(betas[0])}: its susceptibility "
            "does not grow with the size there, so the curves can only cross by chance. The magnetization cannot see "
            "antiferromagnetic, striped or glassy order: give the model its pattern as order=, or use the overlap"
        )


class _Crossed(NamedTuple):
    beta: Measurement
    temperature: Measurement
    value: Measurement
    doubtful: bool


class Crossing(Located, _Crossed):
    """`location` is the β, strength or p that varies. `doubtful` says whether `diagnose` doubts either curve there."""


def _zero(betas: np.ndarray, values: np.ndarray) -> float:
    """Where the line through these points is 0. If noise makes several such places, the middle of the outer two."""
    before = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))[[0, -1]]
    return float(np.mean(betas[before] - values[before] * np.diff(betas)[before] / np.diff(values)[before]))


def _crossing(curves: list[Curve], quantity: Quantity) -> Crossing:
    def at(betas: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Both curves' values and errors."""
        values, errors = (
            np.array([np.interp(betas, c.places, getattr(c.values, part), np.nan, np.nan) for c in curves])
            for part in ("value", "error")
        )
        return values, np.hypot(errors, [curve.interpolation_error(np.asarray(betas)) for curve in curves])

    axis, betas = curves[0].axis, np.union1d(curves[0].places, curves[1].places)
    values, errors = at(betas)
    known = np.flatnonzero(np.isfinite(values + errors).all(0) & errors.any(0))
    if not axis.is_beta and len(known) and values[1, known[0]] > values[1, known[-1]]:  # order grows as it falls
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
    betas, beta = betas[between], _zero(betas[between], gap[between])
    spread = value_error = np.nan
    _require_order(curves, np.array([beta]))
    values, errors = at(beta)
    if clearness.max() >= _APART:
        finer = np.interp(np.arange(_PARTS * (len(betas) - 1) + 1) / _PARTS, np.arange(len(betas)), betas)
        (smaller, larger), their_errors = at(finer)
        gap, error = larger - smaller, np.hypot(*their_errors)
        ends = np.array([_zero(finer, gap + error), _zero(finer, gap - error)])
        spread, rises = abs(ends[1] - ends[0]) / 2, np.diff(at(ends)[0])[:, 0]
        value_error = np.hypot(*(rises[::-1] * errors)) / abs(rises[1] - rises[0])
    location, doubtful = Measurement(beta, spread), any(np.interp(beta, c.places, c.doubtful) > 0 for c in curves)
    found = Crossing(*axis.beta_and_temperature(location), Measurement(values.mean(), value_error), doubtful)
    return found.at(location, axis)


def _refined(given: Any, curve: Curve, quantity: Quantity, location: Measurement) -> Curve:
    """The curve with its points around a crossing reweighted from the best path, if that beats straight lines."""
    reach = location.value + _REACH * np.nan_to_num(location.error) * np.array([-1, 1])
    low, high = curve.places[np.clip(np.searchsorted(curve.places, reach) - [1, 0], 0, len(curve.places) - 1)]
    near = np.linspace(max(reach[0], low), min(reach[1], high), _PARTS)

    def error_of(each: Curve) -> float:
        return np.hypot(np.interp(near, each.places, each.values.error), each.interpolation_error(near)).mean()

    if curve.axis.betas_by_p or curve.interpolation_error(near).max() < error_of(curve) / 4:
        return curve
    parts = [scaling_curve(each, quantity) for each in reweighted_between(given, result_of(given), low, high)]
    sound = [curve.with_part(part) for part in parts if not np.interp(near, part.places, part.doubtful).any()]
    return min([curve, *sound], key=error_of)


def crossing(first: Any, second: Any, quantity: Quantity = "correlation_length") -> Crossing:
    """Where the larger of two sizes overtakes the smaller on cooling, in ξ / L or in the "binder" ratio.

    In place of β, one strength may vary at a fixed β. Or each size is a dict `{p: result}`, for a parameter of the
    disorder, with one β and samples of its own for each p. The quantity may also be a function, as `derive` takes,
    which grows with the order and is the same for all sizes at the transition.

    The two must come from independent runs and samples. Results of `simulate` are reweighted between their points,
    where their runs allow it. Other points are joined by straight lines, whose own error then counts too.
    The error is half the range in which the curves differ by less than one error. It is NaN unless they are two
    errors apart on both sides.

    Returns:
        `.location` in the parameter that varies, `.beta`, `.temperature` and `.value`, each a `Measurement`; and
        `.doubtful`.
    """
    both = sorted(((given, scaling_curve(given, quantity)) for given in (first, second)), key=lambda each: each[1].side)
    curves = [curve for _, curve in both]
    if curves[0].side == curves[1].side:
        raise ValueError(f"both results are for size {curves[0].side}: a crossing needs two sizes")
    require_one_model(first, second)
    rough = _crossing(curves, quantity).location
    return _crossing([_refined(given, curve, quantity, rough) for given, curve in both], quantity)
