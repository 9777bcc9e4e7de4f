"""Results at points of β and the strengths: which parameter varies among them, and how to join several."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy

from pajax._text import point_in_words
from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.jackknife import trailing
from pajax.analysis.averaging.measurement import PROVENANCE, Measurement

Result = TypeVar("Result")


class Axis(NamedTuple):
    """The one parameter that varies: β, the strength of a term at a fixed β, or a parameter p of the disorder."""

    term: str | None = None
    beta: float = np.nan
    betas_by_p: tuple[tuple[float, float], ...] = ()  # β may follow p, as on the Nishimori line
    in_temperatures: bool = False  # whether messages name T in place of β

    @property
    def is_beta(self) -> bool:
        return self.term is None and not self.betas_by_p

    @property
    def name(self) -> str:
        return "p" if self.betas_by_p else "beta" if self.is_beta else f"the strength of {self.term!r}"

    def in_words(self, place: float) -> str:
        return point_in_words(place, {}, self.in_temperatures) if self.is_beta else f"{self.name} = {place:.4g}"

    def beta_and_temperature(self, location: Measurement) -> tuple[Measurement, Measurement]:
        beta = location if self.is_beta else Measurement(self.beta, 0.0)
        if self.betas_by_p:
            around = location.value + np.nan_to_num(location.error) * np.array([-1, 0, 1])
            low, middle, high = scipy.interpolate.PchipInterpolator(*np.transpose(self.betas_by_p))(around)
            beta = Measurement(middle, abs(high - low) / 2 + 0 * location.error)
        with np.errstate(all="ignore"):
            return beta, Measurement(np.divide(1, beta.value), np.divide(beta.error, beta.value**2))


def axis_of(
    betas: np.ndarray, strengths: Mapping[str, np.ndarray], in_temperatures: bool = False
) -> tuple[Axis, np.ndarray, np.ndarray]:
    """The parameter that varies, its distinct values in order, and their points.

    A ramp after cooling gives the ramp.
    """
    points = np.arange(len(betas))
    if not any(map(np.ptp, strengths.values())):
        return Axis(in_temperatures=in_temperatures), *np.unique(betas, return_index=True)
    distinct, counts = np.unique(betas, return_counts=True)
    ramps = [
        (name, beta)
        for beta in distinct[counts > 1]
        for name, values in strengths.items()
        if np.ptp(values[betas == beta])
    ]
    if len(ramps) != 1:
        raise ValueError(
            "several parameters vary along this result, so it is no curve: reweight it to fixed strengths, or to one "
            "beta and one strength that varies"
        )
    (name, beta), points = ramps[0], points[betas == ramps[0][1]]
    places, last = np.unique(strengths[name][points[::-1]], return_index=True)
    return Axis(name, float(beta)), places, points[::-1][last]


class Located:
    """Gives a named tuple a `location`, which is not one of the items that it unpacks to."""

    location: Measurement
    axis: Axis

    def at(self, location: Measurement, axis: Axis) -> Any:
        self.location, self.axis = location, axis
        return self

    def __repr__(self) -> str:
        own = super().__repr__()
        return own if getattr(self, "axis", Axis()).is_beta else f"{own} where {self.axis.name} is {self.location}"


def _as_deviations(source: Replicates, units: int, axis: int) -> Any:
    """The parts as so many `units`, whose squared deviations from the whole add up to the source's variance."""

    def padded(whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
        whole, count = np.expand_dims(whole, axis), parts.shape[axis]
        if source.shares is None:
            deviations = (parts - parts.mean(axis, keepdims=True)) * (1 - 1 / count if count > 1 else np.nan) ** 0.5
        else:
            deviations = (parts - whole) * trailing(1 - source.shares, parts) ** 0.5
        deviations = np.where((parts == whole).all(axis, keepdims=True), 0, deviations)
        return whole + np.pad(deviations, [(0, (units - count) * (each == axis)) for each in range(parts.ndim)])

    return jax.tree.map(padded, source.whole, source.parts)


def joined_points(results: Sequence[Result], order: np.ndarray) -> Result:
    """`Estimates` or `Overlap`s of independent runs as one, with all their points in this order."""
    first: Any = results[0]
    axis, each = first.betas.ndim - 1, [vars(result) for result in results]

    def joined(trees: Sequence[Any], axis: int) -> Any:
        leaves = zip(*map(jax.tree.leaves, trees), strict=True)
        whole = [np.concatenate(same, axis).take(order, axis) for same in leaves]
        return jax.tree.unflatten(jax.tree.structure(trees[0]), whole)

    def of_sources(sources: list[Replicates]) -> Replicates:
        units = max(source.parts.betas.shape[axis] for source in sources)
        with np.errstate(all="ignore"):
            parts = joined([_as_deviations(source, units, axis) for source in sources], axis + 1)
        return Replicates(joined([source.whole for source in sources], axis), parts, np.zeros(parts.betas.shape))

    own: list[Replicates] = [fields["replicates"] for fields in each]
    floor = of_sources([source.floor or source for source in own]) if any(source.floor for source in own) else None
    replicates = dataclasses.replace(of_sources(own), floor=floor, unseen=joined([s.unseen for s in own], axis))
    constants = jax.tree.map(lambda *v: np.where(np.ptp(v, axis=0) == 0, v[0], np.nan), *(e["constants"] for e in each))
    by_point = joined([{name: fields[name] for name in fields.keys() - PROVENANCE} for fields in each], axis)
    return type(first)(**by_point, replicates=replicates, fingerprint=first.fingerprint, constants=constants)
