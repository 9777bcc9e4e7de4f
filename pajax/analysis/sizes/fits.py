"""T_c and ν from the collapse of several sizes onto one curve."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from pajax._checks import finite_array
from pajax._text import printable
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.points import Axis
from pajax.analysis.sizes.crossings import crossing
from pajax.analysis.sizes.curves import Curve, Quantity, require_one_model, scaling_curve

_DEGREE = 4
_BAND = 0.35  # about the value at the crossing, relative to it: where a polynomial is trusted
_LEAST_CHANCE = 0.01
_IN_BETA = Axis()


class Points(NamedTuple):
    """The points of all sizes, side by side."""

    sizes: np.ndarray
    betas: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    doubtful: np.ndarray
    deviations: np.ndarray  # (points, units)

    def only(self, chosen: np.ndarray) -> "Points":
        return Points(*(part[chosen] for part in self))

    def scaled(self, beta: float, nu: float) -> np.ndarray:
        return (self.betas - beta) * self.sizes ** (1 / nu)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScalingFit:
    """Made by `scaling_fit`.

    Attributes:
        location, beta, temperature, nu, value: of the critical point, each a `Measurement`. `location` is β, or the
            strength or the p that varies, and `value` is the quantity there.
        chi_square: for each degree of freedom, so about 1 for a good fit however correlated the points are.
        doubtful: whether the fit is poor, or rests on points that `diagnose` doubts.
        points: those that were fitted, less any correction, for `plot.collapse`.
    """

    beta: Measurement
    temperature: Measurement
    nu: Measurement
    value: Measurement
    chi_square: float
    doubtful: bool
    points: Points
    location: Measurement
    axis: Axis

    def __repr__(self) -> str:
        doubt = " Doubtful: leave out small sizes, narrow the window, or add a correction." * self.doubtful
        where = f"{self.axis.term or 'p'}_c = {self.location}"
        where = f"β_c = {self.beta}, T_c = {self.temperature}" if self.axis.is_beta else where
        return printable(
            f"{where}, ν = {self.nu}, from {len(self.points.betas)} points with "
            f"χ² = {self.chi_square:.2g} for each degree of freedom.{doubt}"
        )


def points_of(sizes: Sequence[float], curves: Sequence[Curve]) -> Points:
    each = [
        (np.full(len(c.places), size, float), c.places, c.values.value, c.values.error, c.doubtful)
        for size, c in zip(sizes, curves, strict=True)
    ]
    deviations = scipy.linalg.block_diag(*(curve.deviations.T for curve in curves))
    points = Points(*(np.concatenate(part) for part in zip(*each, strict=True)), deviations)  # type: ignore[call-arg]
    return points.only(np.isfinite(points.values) & np.isfinite(points.errors) & (points.errors > 0))


def _near(points: Points, beta: float, nu: float, value: float) -> Points:
    """The points near the crossing, as far on both sides as the quantity stays in its band on either."""
    distance, outside = abs(points.scaled(beta, nu)), abs(points.values - value) > _BAND * abs(value)
    ranked = np.sort(distance)
    return points.only(
        distance <= max(distance[outside].min(initial=np.inf), ranked[min(len(ranked), 4 * _DEGREE) - 1])
    )


def _solved(
    points: Points, start: np.ndarray, omega: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """β_c, 1 / ν and the coefficients; the whitened residuals and their Jacobian; and the corrections."""
    reach = abs(points.scaled(start[0], 1 / start[1])).max()
    degree = min(_DEGREE, len(points.betas) - 4 - 2 * (omega is not None))
    if degree < 1 or len(np.unique(points.sizes)) < 3:
        raise ValueError(f"only {len(points.betas)} points lie near the crossing: add more there")

    def design(critical: np.ndarray) -> np.ndarray:
        powers = np.vander(points.scaled(critical[0], 1 / critical[1]) / reach, degree + 1, increasing=True)
        both = powers if omega is None else np.hstack([powers, powers[:, :2] * points.sizes[:, None] ** -omega])
        return both / points.errors[:, None]

    def coefficients(critical: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(design(critical), points.values / points.errors)[0]

    def residuals(critical: np.ndarray, linear: np.ndarray) -> np.ndarray:
        return design(critical) @ linear - points.values / points.errors

    units = np.array([np.ptp(points.betas), 1])
    critical = scipy.optimize.least_squares(
        lambda c: residuals(c, coefficients(c)), start, x_scale=units, bounds=([-np.inf, 0.05], [np.inf, 10])
    ).x
    linear = coefficients(critical)
    slopes = [
        (residuals(critical + step, linear) - residuals(critical - step, linear)) / (2 * step.sum())
        for step in np.diag(1e-5 * units)
    ]
    corrections = design(critical)[:, degree + 1 :] @ linear[degree + 1 :] * points.errors
    return (
        np.append(critical, linear),
        residuals(critical, linear),
        np.column_stack([*slopes, design(critical)]),
        corrections,
    )


def fitted(
    points: Points, beta: float, value: float, omega: float | None, windowed: bool, axis: Axis = _IN_BETA
) -> ScalingFit:
    """Least squares by each point's own error. The covariance, which is too noisy to invert, gives the errors."""
    fitted, near = np.array([beta, 1.0]), points
    for _ in range(3):
        near = points if windowed else _near(points, fitted[0], 1 / fitted[1], value)
        fitted, residuals, jacobian, corrections = _solved(near, fitted[:2], omega)
    noise = near.deviations / near.errors[:, None]
    shifts = np.linalg.pinv(jacobian) @ noise
    # χ² of correlated points is about a multiple of one with fewer degrees of freedom (Satterthwaite 1946).
    left = np.linalg.svd(noise - jacobian @ shifts, compute_uv=False) ** 2
    chi_square, freedom = residuals @ residuals / left.sum(), left.sum() ** 2 / (left**2).sum()
    poor = scipy.stats.chi2.sf(chi_square * freedom, freedom) < _LEAST_CHANCE
    (beta, inverse_nu, value), errors = fitted[:3], np.linalg.norm(shifts[:3], axis=1)
    return ScalingFit(
        *axis.beta_and_temperature(location := Measurement(beta, errors[0])),
        Measurement(1 / inverse_nu, errors[1] / inverse_nu**2),
        Measurement(value, errors[2]),
        float(chi_square),
        bool(poor or near.doubtful.any()),
        near._replace(values=near.values - corrections),
        location,
        axis,
    )


def scaling_fit(
    results: Mapping[float, Any],
    quantity: Quantity = "correlation_length",
    *,
    omega: float | None = None,
    window: Any = None,
) -> ScalingFit:
    """β_c and ν from Q = f(x) + L^-ω (a + b x), with x = (β - β_c) L^(1/ν) and a polynomial f of degree 4.

    In place of β, one strength may vary. The errors come from leaving out whole runs, or whole disorder samples, so
    they allow for the correlation of a run's points. They do not include corrections to scaling that the form omits.

    Args:
        results: `{L: result}` for three or more sizes, from `simulate`, `estimate`, `reweight`, `overlap` or
            `disorder_average`. Their runs must be independent. For a parameter of the disorder, `{L: {p: result}}`.
        quantity: as for `crossing`.
        omega: the exponent of the correction. By default there is none.
        window: the lowest and the highest β, strength or p to fit. By default, where Q is within 35% of its value
            at the crossing.

    Raises:
        ValueError: if the smallest and the largest size do not cross.
    """
    if not isinstance(results, Mapping) or len(results) < 3:
        raise ValueError("results must be a dict {L: result} of three or more sizes; for two, use crossing")
    sizes = sorted(results, key=lambda size: float(finite_array("each size", size)))
    if sizes[0] <= 0 or (omega is not None and not finite_array("omega", omega) > 0):
        raise ValueError(f"the sizes and omega must be positive, got {sizes} and {omega}")
    curves = [scaling_curve(results[size], quantity) for size in sizes]
    for size in sizes[1:]:
        require_one_model(results[sizes[0]], results[size])
    if (np.diff([curve.side for curve in curves]) <= 0).any():
        raise ValueError(f"the results for the sizes {sizes} are of lattices with the sides {[c.side for c in curves]}")
    start, points = crossing(results[sizes[0]], results[sizes[-1]], quantity), points_of(sizes, curves)
    if window is not None:
        if (window := finite_array("window", window)).shape != (2,):
            raise ValueError(f"window must be the lowest and the highest beta, got {window}")
        inside = abs(points.betas - window.mean()) <= np.ptp(window) / 2 + 1e-6 * abs(window).max()
        if not inside.any():
            raise ValueError(
                f"the window {window} holds no point: {start.axis.name} goes from {points.betas.min():g} to "
                f"{points.betas.max():g} in the results"
            )
        points = points.only(inside)
    found = fitted(points, float(start.location.value), float(start.value.value), omega, window is not None, start.axis)
    return dataclasses.replace(found, doubtful=found.doubtful or bool(np.isnan(start.location.error)))
