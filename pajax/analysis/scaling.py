"""Finite-size scaling: the curves that do not depend on the size at a critical point, and where they cross."""

from typing import Any, NamedTuple

import numpy as np

from pajax._checks import one_of
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.thermal.estimates import Estimates

QUANTITIES = ("correlation_length", "binder")
_APART = 2  # errors by which the curves must differ on either side, for the crossing to have an error
_LEAST_GROWTH = 0.25  # the power of N


class Curve(NamedTuple):
    side: int  # L, or N on a graph
    betas: np.ndarray  # increasing
    values: Measurement
    doubtful: np.ndarray
    spins: int
    square: np.ndarray  # of the order parameter, per spin


def scaling_curve(result: Estimates | Overlap, quantity: str) -> Curve:
    """ξ / L, or the Binder ratio."""
    if not isinstance(result, Estimates | Overlap):
        raise TypeError(f"each size must be a result of estimate, reweight or overlap, got {type(result).__name__}")
    if result.betas.ndim > 1:
        raise ValueError("there are several disorder samples: pass their disorder_average")
    if any(map(np.ptp, result.strengths.values())):
        raise ValueError("strengths move along this result, so it is no curve in beta: reweight it to fixed strengths")
    system, values = result.replicates.parts.system, getattr(result, one_of("quantity", quantity, QUANTITIES))
    if np.isnan(values.value).all():
        raise ValueError(f"the result has no {quantity}: a correlation length needs structure_factor=True")
    side = max(system.graph.lattice.shape) if system.graph and system.graph.lattice else system.size
    betas, order = np.unique(result.betas, return_index=True)
    unit = side if quantity == "correlation_length" else 1
    square = (
        result.mean_square if isinstance(result, Overlap) else result.derive(lambda a: a.moment("magnetization", 2))
    )
    values = Measurement(values.value / unit, values.error / unit)[order]
    return Curve(side, betas, values, result.doubtful[order], system.size, square.value[order])


def _family(result: Estimates | Overlap) -> dict[str, Any]:
    """What two sizes of one model share."""
    system = result.replicates.parts.system
    lattice = system.graph and system.graph.lattice
    return {
        "order parameter": "the overlap" if isinstance(result, Overlap) else "the magnetization",
        "kind of spin": system.kind,
        "terms": system.terms,
        "cell": lattice and (lattice.vectors, lattice.basis),
        "lattice": lattice and f"{lattice.kind} in {len(lattice.shape)} dimensions, {'/'.join(lattice.boundary)}",
        **{name: "disordered" if np.isnan(value) else f"{value + 0:.5g}" for name, value in result.constants.items()},
        "strengths": {name: f"{values[0] + 0:.5g}" for name, values in result.strengths.items()},
    }


def _require_one_model(first: Estimates | Overlap, second: Estimates | Overlap) -> None:
    ours, theirs = _family(first), _family(second)
    for name in ours:
        if ours[name] != theirs.get(name):
            raise ValueError(
                f"a crossing needs two sizes of one model, but these differ in their {name}: "
                f"{ours[name]} and {theirs.get(name)}"
            )


def _require_order(curves: list[Curve], betas: np.ndarray) -> None:
    """N ⟨m²⟩ grows at least like √N at a transition, and not at all if m is blind to the order that sets in."""
    small, large = (curve.spins * np.interp(betas, curve.betas, curve.square) for curve in curves)
    if (large < small * (curves[1].spins / curves[0].spins) ** _LEAST_GROWTH).all():
        raise ValueError(
            f"the order parameter shows no order at beta = {betas[0]:.4g}: its susceptibility does not grow with the "
            "size there, so the curves can only cross by chance. The magnetization cannot see antiferromagnetic, "
            "striped or glassy order: give the model its pattern as order=, or use the overlap"
        )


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
    _require_one_model(first, second)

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
        if len(betas):
            _require_order(curves, betas[::-1])
        raise ValueError(
            f"size {curves[1].side} does not overtake size {curves[0].side} in {quantity} at the betas where both "
            "have a value and an error: widen the range"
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
    return Crossing(
        Measurement(beta, spread),
        Measurement(1 / beta, spread / beta**2),
        Measurement(values.mean(), value_error),
        any(np.interp(beta, curve.betas, curve.doubtful) > 0 for curve in curves),
    )
