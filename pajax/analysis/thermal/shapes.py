"""The shape of a distribution: its levels or bins, its peaks, and the barrier between them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.measurement import Measurement
from pajax.records.parts import FINEST_LEVEL

_USUAL_BINS, _MOST_LEVELS = 48, 4097
_LARGEST_EXACT = 2**40  # beyond which the units of a level no longer fit an integer
_ROUNDING = 2e-6  # by which 32 bits can part the energies of one level, over the largest
TAIL = 1e-6  # of the probability, which the outermost bins take in
_RARE = 0.3  # the relative error of a value that was visited about ten times
_SURE_PEAK = 4  # errors above the trough. Both are the extremes of many bins, so noise alone gives two or three
_TOP = 0.6  # of a peak's height, down to which it is fitted: about one standard deviation
_WIDE_GAP = 4  # levels; up to three in a row are impossible above a ground state
_NOISY = 0.05  # the mean relative error of the values, from which noise would deepen a trough


class Barrier(Measurement):
    """`lower_bound` says that no replica visited the trough, so the barrier is at least `value`."""

    lower_bound = False

    def __repr__(self) -> str:
        return f"at least {self.value:.2g}" if self.lower_bound else super().__repr__()


def _spacing(values: np.ndarray) -> float:
    """The spacing of equally spaced levels that hold all the values, in any unit, or 0 if there are no such levels."""
    above, size = np.unique(values) - values.min(), abs(values).max()
    if np.all(values % FINEST_LEVEL == 0) and size < _LARGEST_EXACT:
        return FINEST_LEVEL * max(1, np.gcd.reduce((above / FINEST_LEVEL).round().astype(np.int64)))
    gaps = np.diff(above)[np.diff(above) > _ROUNDING * size]
    if not len(gaps) or above[-1] / gaps.min() > _MOST_LEVELS:
        return 0.0
    spacing = above[-1] / (above[-1] / gaps.min()).round()
    return spacing * bool(abs(above - spacing * (above / spacing).round()).max() < _ROUNDING * size)


def binned(values: np.ndarray, weights: np.ndarray, bins: int | None) -> tuple[np.ndarray, np.ndarray]:
    if spacing := _spacing(values):
        values = values.min() + spacing * ((values - values.min()) / spacing).round()
    if bins is None and (np.ptp(values) == 0 or 0 < np.ptp(values) < spacing * _MOST_LEVELS):
        return np.unique(values, return_inverse=True)  # type: ignore[return-value]
    low, high = np.quantile(values, [TAIL, 1 - TAIL], weights=weights, method="inverted_cdf")
    count, width = bins or _USUAL_BINS, (high - low + spacing) / (bins or _USUAL_BINS) or 1.0
    if spacing:  # each bin holds equally many levels
        width = spacing * np.ceil(width / spacing)
        count = int(np.ceil((high - low + spacing) / width))
    first = (low + high - count * width) / 2 if not spacing else low - spacing / 2
    return first + width * (np.arange(count) + 0.5), ((values - first) // width).clip(0, count - 1).astype(int)


def _highest_two(values: np.ndarray, chances: np.ndarray) -> tuple[int, int]:
    """The highest points on either side of the cut that parts the distribution best (Otsu 1979)."""
    below, moment = chances.cumsum()[:-1], (chances * (values - chances @ values)).cumsum()[:-1]
    cut = 1 + int(np.argmax(np.where((below > 0) & (below < 1), moment**2 / (below * (1 - below)), 0)))
    return int(chances[:cut].argmax()), cut + int(chances[cut:].argmax())


def _top(values: np.ndarray, chances: np.ndarray, highest: int, side: slice) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the place of the peak on this side, for any distribution near these chances."""
    near = np.arange(len(values))[side][chances[side] >= _TOP * chances[highest]]
    near = np.union1d(near, [each for each in (highest - 1, highest + 1) if 0 <= each < len(values) and chances[each]])
    near, unit = near.astype(int), np.ptp(values) or 1
    offsets = (values[near] - values[highest]) / unit
    fitting = np.linalg.pinv(np.vander(offsets, 3))

    def place(chances: np.ndarray) -> np.ndarray:
        curvature, slope, _ = np.moveaxis(np.log(chances[..., near]) @ fitting.T, -1, 0)
        vertex = np.clip(-slope / (2 * curvature), offsets[0], offsets[-1])
        return values[highest] + unit * np.where((curvature < 0) & (offsets[0] < 0 < offsets[-1]), vertex, 0)

    return place


def _peaks(values: np.ndarray, replicates: Replicates, two: bool) -> tuple[Measurement, Measurement]:
    """The places of the one or two peaks, and their separation."""
    chances = replicates.centre
    tops = [_top(values, chances, int(chances.argmax()), slice(None))]
    if two:
        first, last = _highest_two(values, chances)
        trough = first + int(chances[first : last + 1].argmin())
        tops = [_top(values, chances, first, slice(trough + 1)), _top(values, chances, last, slice(trough, None))]
    places = replicates.measure(lambda each: np.stack([top(each) for top in tops], axis=-1))
    return places, replicates.measure(lambda each: tops[-1](each) - tops[0](each))


def _barrier(values: np.ndarray, replicates: Replicates, replicas: float) -> Barrier:
    chances = (found := replicates.measure(lambda chances: chances)).value
    if np.count_nonzero(chances) < 2:
        return Barrier(0.0, 0.0)
    first, last = _highest_two(values, chances)
    visited = first + np.flatnonzero(chances[first : last + 1])
    trough = visited[chances[visited].argmin()]

    missing = np.diff(values[visited]) / np.diff(values).min() - 1
    if spacing := _spacing(values):
        missing = np.diff(values[visited]) / spacing - 1
    rare = ~(found.error[visited] < _RARE * chances[visited])
    if ((missing > _WIDE_GAP - 0.5) | ((missing > 0.5) & rare[:-1] & rare[1:])).any():
        # What none of n independent replicas has shown is rarer than 3 / n, with 95% confidence.
        deepest = chances[visited][~rare].min(initial=3 / replicas)
        bound = Barrier(max(0.0, np.log(np.sqrt(chances[first] * chances[last]) / deepest)), np.nan)
        object.__setattr__(bound, "lower_bound", True)
        return bound
    if trough in (first, last):
        return Barrier(0.0, 0.0)
    lower = min(first, last, key=chances.__getitem__)
    height = replicates.measure(lambda p: np.log(p[..., lower] / p[..., trough]))
    if not height.value < _SURE_PEAK * height.error:  # or it may be noise on the other peak's slope
        height = replicates.measure(lambda p: np.log(p[..., first] * p[..., last]) / 2 - np.log(p[..., trough]))
    return Barrier(float(height.value), float(height.error))


def _in_usual_bins(values: np.ndarray, replicates: Replicates) -> tuple[np.ndarray, Replicates]:
    middles, place = binned(values, replicates.whole, _USUAL_BINS)
    members = place[:, None] == np.arange(len(middles))

    def summed(source: Replicates) -> Replicates:
        floor = source.floor and summed(source.floor)
        return dataclasses.replace(source, whole=source.whole @ members, parts=source.parts @ members, floor=floor)

    return middles, summed(replicates)


def shape_of(values: np.ndarray, replicates: Replicates, replicas: float) -> tuple[Barrier, Measurement, Measurement]:
    """The barrier, the peaks and their separation. Very many values are pooled for that, lest noise make the peaks."""
    coarse = _in_usual_bins(values, replicates) if len(values) > 2 * _USUAL_BINS else (values, replicates)
    found = replicates.measure(lambda chances: chances)
    noisy = not found.error[found.value > 0].sum() <= _NOISY
    barrier = _barrier(*coarse if noisy else (values, replicates), replicas)
    return barrier, *_peaks(*coarse, barrier.value > 0 or barrier.lower_bound)
