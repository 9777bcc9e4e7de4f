"""The curves that do not depend on the size at a critical point, with the correlations between their points."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from pajax._checks import finite_array, one_of
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.glasses.disorder import results_in
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.points import Axis, axis_of
from pajax.analysis.thermal.estimates import Estimates, estimators
from pajax.analysis.thermal.reweighting import reweight
from pajax.records.paths import recorded_strengths
from pajax.records.run import Run

_REWEIGHTED_POINTS, _NEAREST_PATHS = 33, 3
QUANTITIES = ("correlation_length", "binder")
Result = Estimates | Overlap
Quantity = str | Callable[[Any], Any]  # a name, or a function as `derive` takes


class Curve(NamedTuple):
    side: int  # L, or N on a graph
    places: np.ndarray  # along the axis, increasing
    values: Measurement
    doubtful: np.ndarray
    spins: int
    square: np.ndarray  # of the order parameter, per spin
    deviations: np.ndarray  # (units, places), whose products add up to the covariance of the values
    axis: Axis = Axis()

    def interpolation_error(self, places: np.ndarray) -> np.ndarray:
        """The error of the straight lines between the points: twice what the sharper bend at their ends would give."""
        known = np.isfinite(self.values.value)
        x, both = self.places[known], np.vstack([self.values.value, self.deviations])[:, known]
        if len(x) < 2:
            return np.zeros_like(places)
        # Two points show no bend, so it may be as large as their whole rise.
        bends = np.diff(np.diff(both) / np.diff(x)) / (x[2:] - x[:-2]) if len(x) > 2 else np.diff(both) / np.ptp(x) ** 2
        bends = np.pad(beyond_noise(bends[0], bends[1:]), 1, "edge")
        left = np.clip(np.searchsorted(x, places) - 1, 0, len(x) - 2)
        return 2 * np.maximum(bends[left], bends[left + 1]) * abs((places - x[left]) * (x[left + 1] - places))

    def with_part(self, part: "Curve") -> "Curve":
        """This curve with the points of another in place of its own, as far as those reach."""
        outside = (self.places < part.places[0]) | (self.places > part.places[-1])
        order = np.argsort(np.append(self.places[outside], part.places))
        names = "places", "values", "doubtful", "square"
        joined = {
            name: jax.tree.map(lambda a, b: np.append(a[outside], b)[order], getattr(self, name), getattr(part, name))
            for name in names
        }
        return self._replace(
            **joined, deviations=scipy.linalg.block_diag(self.deviations[:, outside], part.deviations)[:, order]
        )


def beyond_noise(values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The part of their size that two errors do not explain."""
    return np.sqrt(np.maximum(values**2 - 4 * (deviations**2).sum(0), 0))


def result_of(given: Any) -> Result:
    """The `Estimates` or the `Overlap` of one size. A simulation that aimed at the overlap gives its overlap."""
    result = results_in(given)
    if not isinstance(result, Result):
        raise TypeError(
            f"each size must be a result of simulate, estimate, reweight or overlap, got {type(given).__name__}"
        )
    if result.betas.ndim > 1:
        raise ValueError("there are several disorder samples: pass their disorder_average")
    return result


def reweighted_between(given: Any, result: Result, low: float, high: float) -> list[Estimates]:
    """A finer stretch of a simulation's result, from each of the paths next to it. Other results hold no runs."""
    (axis, own_places, points), paths = axis_of(result.betas, result.strengths), getattr(given, "runs", None) or ()
    paths = [paths] if isinstance(paths, Run) else list(paths)
    if isinstance(result, Overlap) or any(len(runs.shape) > 1 or runs.histogram is None for runs in paths):
        return []
    places = np.linspace(low, high, _REWEIGHTED_POINTS)
    if term := axis.term:
        strengths = {name: values[points[0]] for name, values in result.strengths.items()} | {term: places}
        paths = [runs for runs in paths if not runs.system.under_ceiling]
        paths.sort(key=lambda runs: abs(recorded_strengths(runs)[term][-1] - (low + high) / 2))
        found = [reweight(runs, axis.beta, strengths=strengths) for runs in paths[:_NEAREST_PATHS]]
    else:
        found = [reweight(runs, places) for runs in paths]
    # A simulation may have doubts that its runs do not show.
    doubted = np.interp(places, own_places, result.doubtful[points]) > 0
    return [dataclasses.replace(each, doubtful=each.doubtful | doubted) for each in found]


def with_deviations(result: Result, quantity: Quantity) -> tuple[Measurement, np.ndarray]:
    """The quantity, and the changes that leaving out each run, block or sample makes, scaled to its errors."""
    if callable(quantity):
        function, values = quantity, result.derive(quantity)
    else:
        by_name = {function.__name__: function for function in estimators(result.replicates.parts.system)}
        function = operator.attrgetter(quantity) if isinstance(result, Overlap) else by_name[quantity]
        values = getattr(result, quantity)
    if values.value.shape != result.betas.shape:
        raise ValueError(f"the quantity must be one number at each beta, got shape {values.value.shape}")
    with np.errstate(all="ignore"):
        parts = function((result.replicates.floor or result.replicates).parts)
        parts = np.nan_to_num(parts - parts.mean(0))
        return values, np.nan_to_num(parts * (values.error / np.linalg.norm(parts, axis=0)), posinf=0, neginf=0)


def _along_the_disorder(results: Mapping[Any, Any], quantity: Quantity) -> Curve:
    """Each value of p has samples of its own, so its error is independent of the others."""
    if len(results) < 2:
        raise ValueError(f"a size that is a dict {{p: result}} needs two or more values of p, got {len(results)}")
    values = finite_array("each p of a dict {p: result}", list(results))
    in_order = [list(results.values())[place] for place in np.argsort(values)]
    curves, values = [scaling_curve(result_of(given), quantity) for given in in_order], np.sort(values)
    for p, given, curve in zip(values, in_order, curves, strict=True):
        if len(curve.places) > 1 and not (curve.axis.is_beta and curve.places[0] == 0):
            raise ValueError(
                f"the result for p = {p:g} has {len(curve.places)} points, and a curve along p takes one from each: "
                "ask simulate for one beta, or pass a whole anneal, whose last beta counts"
            )
        if curve.spins != curves[0].spins:
            raise ValueError(f"a dict {{p: result}} is one size, but has {curves[0].spins} and {curve.spins} spins")
        _require_one_family(*(_family(result_of(each), along_p=True) for each in (in_order[0], given)))

    def joined(name: str) -> Any:
        return jax.tree.map(lambda *parts: np.array([part[-1] for part in parts]), *(getattr(c, name) for c in curves))

    betas = [float(result_of(given).betas.max()) for given in in_order]
    return curves[0]._replace(
        **{name: joined(name) for name in ("values", "doubtful", "square")},
        places=values,
        deviations=np.diag(np.nan_to_num(joined("values").error)),
        axis=Axis(betas_by_p=tuple(zip(values.tolist(), betas, strict=True))),
    )


def scaling_curve(given: Any, quantity: Quantity) -> Curve:
    """ξ / L, the Binder ratio, or a derived quantity, of one result or of a dict `{p: result}`."""
    if isinstance(given, Mapping):
        return _along_the_disorder(given, quantity)
    result = result_of(given)
    values, deviations = with_deviations(
        result, quantity if callable(quantity) else one_of("quantity", quantity, QUANTITIES)
    )
    if np.isnan(values.value).all():
        raise ValueError(f"the result has no {quantity}: a correlation length needs structure_factor=True")
    system = result.replicates.parts.system
    side = max(system.graph.lattice.shape) if system.graph and system.graph.lattice else system.size
    axis, places, order = axis_of(result.betas, result.strengths, result.in_temperatures)
    unit = side if quantity == "correlation_length" else 1
    square = np.full(len(result.betas), np.nan)  # a derived quantity may rest on any order parameter
    if not callable(quantity):
        square = (
            result.mean_square if isinstance(result, Overlap) else result.derive(lambda a: a.moment("magnetization", 2))
        ).value
    values = Measurement(values.value / unit, values.error / unit)[order]
    return Curve(
        side, places, values, result.doubtful[order], system.size, square[order], deviations[:, order] / unit, axis
    )


def _family(result: Result, along_p: bool) -> dict[str, Any]:
    """What two sizes of one model share. The parameter p may stand in any of its numbers."""
    system = result.replicates.parts.system
    lattice, (axis, _, points) = system.graph and system.graph.lattice, axis_of(result.betas, result.strengths)
    varies = "p" if along_p else axis.name + f" at beta = {axis.beta:.5g}" * (axis.term is not None)
    structure = {
        "parameter that varies": varies,
        "order parameter": "the overlap" if isinstance(result, Overlap) else "the magnetization",
        "kind of spin": system.kind,
        "terms": system.terms,
        "cell": lattice and (lattice.vectors, lattice.basis),
        "lattice": lattice and f"{lattice.kind} in {len(lattice.shape)} dimensions, {'/'.join(lattice.boundary)}",
    }
    numbers = {
        name: "disordered" if np.isnan(value) else f"{value + 0:.5g}"
        for name, value in result.constants.items()
        if name.removeprefix("strength of ") not in result.strengths
    }
    moving = {name: f"{values[points[0]] + 0:.5g}" for name, values in result.strengths.items() if name != axis.term}
    return structure if along_p else structure | numbers | {"strengths": moving}


def _require_one_family(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    for name in ours:
        if ours[name] != theirs.get(name):
            raise ValueError(
                f"a crossing needs two sizes of one model, but these differ in their {name}: "
                f"{ours[name]} and {theirs.get(name)}"
            )


def require_one_model(first: Any, second: Any) -> None:
    """Raises unless two sizes, each a result or a dict `{p: result}`, belong to one model."""

    def family(given: Any) -> dict[str, Any]:
        along_p = isinstance(given, Mapping)
        return _family(result_of(next(iter(given.values())) if along_p else given), along_p)

    _require_one_family(family(first), family(second))
    for p in first.keys() & second.keys() if isinstance(first, Mapping) else ():
        ours, theirs = (result_of(given[p]) for given in (first, second))
        at_p = [_family(each, False) | {f"beta at p = {p:g}": f"{each.betas.max():.5g}"} for each in (ours, theirs)]
        _require_one_family(*at_p)
