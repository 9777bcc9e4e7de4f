"""P(E) and P(m) at any β, and the barrier between their peaks."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from pajax._checks import checked_strengths, finite_array, one_of, whole_number
from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.inputs import for_each_sample, while_populated
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.thermal.blurring import sharp_pool
from pajax.analysis.thermal.other_strengths import has_replicas, histogram_of_replicas
from pajax.analysis.thermal.pooling import histogram_of, pooled_histograms
from pajax.analysis.thermal.reweighting import check_range, reweight, strengths_at, warn_of_wide_bins
from pajax.records.parts import FINEST_LEVEL
from pajax.records.run import Run, checked_runs
from pajax.records.system import FOR_DISTRIBUTION, term_column

_NEGLIGIBLE = 1e-12
_USUAL_BINS, _MOST_LEVELS = 48, 4097
_LARGEST_EXACT = 2**40  # beyond which the units of a level no longer fit an integer
_ROUNDING = 2e-6  # by which 32 bits can part the energies of one level, over the largest
_TAIL = 1e-6  # of the probability, which the outermost bins take in
_RARE = 0.3  # the relative error of a value that was visited about ten times
_SURE_PEAK = 4  # errors above the trough. Both are the extremes of many bins, so noise alone gives two or three
_TOP = 0.6  # of a peak's height, down to which it is fitted: about one standard deviation
_WIDE_GAP = 4  # levels; up to three in a row are impossible above a ground state


class Barrier(Measurement):
    """`lower_bound` says that no replica visited the trough, so the barrier is at least `value`."""

    lower_bound = False

    def __repr__(self) -> str:
        return f"at least {self.value:.2g}" if self.lower_bound else super().__repr__()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """Made by `distribution`.

    Attributes:
        values: per spin. Of discrete values those that were visited, and otherwise the middles of equal bins.
        probability: of each, a `Measurement` that sums to 1.
        barrier: ln(peak / trough), with the mean of the two peaks taken in the logarithm; 0 for a single peak.
        peaks: the place of each peak, from a parabola through the top of ln P.
        separation: their distance, or 0. For the energy at a first-order transition it is the latent heat.
        doubtful: whether `diagnose` doubts the runs at this β.
    """

    quantity: str
    beta: float
    values: np.ndarray
    probability: Measurement
    barrier: Barrier
    doubtful: bool
    peaks: Measurement
    separation: Measurement

    def __repr__(self) -> str:
        return (
            f"Distribution of the {self.quantity} at beta = {self.beta:.6g}: {len(self.values)} values from "
            f"{self.values[0]:.4g} to {self.values[-1]:.4g}, barrier {self.barrier}{', doubtful' * self.doubtful}"
        )


def _spacing(values: np.ndarray) -> float:
    """Of the equally spaced levels that hold all the values, in any unit; or 0 if there are none such."""
    above, size = np.unique(values) - values.min(), abs(values).max()
    if np.all(values % FINEST_LEVEL == 0) and size < _LARGEST_EXACT:
        return FINEST_LEVEL * max(1, np.gcd.reduce((above / FINEST_LEVEL).round().astype(np.int64)))
    gaps = np.diff(above)[np.diff(above) > _ROUNDING * size]
    if not len(gaps) or above[-1] / gaps.min() > _MOST_LEVELS:
        return 0.0
    spacing = above[-1] / (above[-1] / gaps.min()).round()
    return spacing * bool(abs(above - spacing * (above / spacing).round()).max() < _ROUNDING * size)


def _binned(values: np.ndarray, weights: np.ndarray, bins: int | None) -> tuple[np.ndarray, np.ndarray]:
    if spacing := _spacing(values):
        values = values.min() + spacing * ((values - values.min()) / spacing).round()
    if bins is None and (np.ptp(values) == 0 or 0 < np.ptp(values) < spacing * _MOST_LEVELS):
        return np.unique(values, return_inverse=True)  # type: ignore[return-value]
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    count, width = bins or _USUAL_BINS, (high - low + spacing) / (bins or _USUAL_BINS) or 1.0
    if spacing:  # each bin holds equally many levels
        width = spacing * np.ceil(width / spacing)
        count = int(np.ceil((high - low + spacing) / width))
    first = (low + high - count * width) / 2 if not spacing else low - spacing / 2
    return first + width * (np.arange(count) + 0.5), ((values - first) // width).clip(0, count - 1).astype(int)


def _of_histograms(runs: Run, beta: float, bins: int | None) -> tuple[np.ndarray, Replicates] | None:
    """None where single replicas do better: a recorded bin of several energies would move as a whole."""
    sharp = sharp_pool(runs, np.array([beta]), None)
    pool = sharp or pooled_histograms(runs, None)
    weights = softmax(pool.log_states - beta * pool.energies, axis=1)
    seen = weights[0] > _NEGLIGIBLE
    if sharp and weights[0, ~pool.exact].sum() <= _TAIL:
        seen &= pool.exact
    elif has_replicas(runs):
        return None
    elif runs.system.thermal:
        warn_of_wide_bins()
    values, place = _binned(pool.energies[seen], weights[0, seen], bins)
    sums = np.array([np.bincount(place, row[seen], len(values)) for row in weights])
    sums = sums / sums.sum(1, keepdims=True)
    return values, Replicates(sums[0], sums[1:])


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
    """And their separation."""
    chances = replicates.centre
    tops = [_top(values, chances, int(chances.argmax()), slice(None))]
    if two:
        first, last = _highest_two(values, chances)
        trough = first + int(chances[first : last + 1].argmin())
        tops = [_top(values, chances, first, slice(trough + 1)), _top(values, chances, last, slice(trough, None))]
    places = replicates.measure(lambda each: np.stack([top(each) for top in tops], axis=-1))
    return places, replicates.measure(lambda each: tops[-1](each) - tops[0](each))


def _barrier(values: np.ndarray, replicates: Replicates, found: Measurement, replicas: float) -> Barrier:
    chances = found.value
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


def distribution(
    runs: Run, quantity: str, beta: Any, *, bins: int | None = None, strengths: Mapping[str, Any] | None = None
) -> Distribution:
    """P of the "energy", the signed "magnetization" or a term, per spin, at any β, from runs on any path in β or E.

    P(E) comes from the histograms of all steps and runs, as in `reweight`, if each bin holds one level. Otherwise it
    comes from 2 · `energy_bins` single replicas of each step. So does P(m), which needs runs made with
    `distributions=["magnetization"]`. An order parameter of several components has no sign.

    Args:
        bins: about so many equal bins. By default discrete values stay apart, and others get 48.
        strengths: `{name: value}`, as for `reweight`. A term's own energy is without its strength.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5)
        >>> found = pajax.distribution(runs, "energy", 0.47)
        >>> float(found.values[0]), round(float(found.probability.value.sum()), 6)
        (-2.0, 1.0)
    """
    system, beta = checked_runs(runs).system, finite_array("beta", beta)
    bins = None if bins is None else whole_number("bins", bins, 2, 2**16)
    if beta.shape:
        raise ValueError(f"beta must be one number, got shape {beta.shape}")
    wanted = {name: np.ravel(value) for name, value in checked_strengths(strengths, system.terms).items()}
    if len(runs.shape) > 1 or any(len(value) != 1 for value in wanted.values()):
        cure = "call distribution(runs[sample], ...) for each" if len(runs.shape) > 1 else "give one value a strength"
        raise ValueError(f"a distribution is that of one Hamiltonian: {cure}")
    columns = {f"{prefix}{name}": term_column(name) for prefix in ("", "terms.") for name in system.terms}
    columns |= {"energy": "energy", "magnetization": FOR_DISTRIBUTION}
    if (column := columns[one_of("quantity", quantity, columns)]) not in system.columns:
        raise ValueError('these runs did not record P(m): anneal with distributions=["magnetization"]')

    def of_sample(all_steps: Run) -> Distribution:
        check_range(sample := while_populated(all_steps), beta[None])
        histogram, binning = histogram_of(sample), functools.partial(_binned, bins=bins)
        # Only single replicas know their families, which are all that gives one run its errors.
        at = {n: v[0] for n, v in strengths_at(sample, beta[None], wanted).items()} if wanted or system.moving else None
        doubtful = bool(reweight(all_steps, beta, strengths=strengths).doubtful[0])
        by_replicas = bool(at) or quantity != "energy" or (len(sample) == 1 and histogram.sample_blocks.any())
        pooled = None if by_replicas else _of_histograms(sample, beta, bins)
        by_replicas = pooled is None
        values, replicates = pooled or histogram_of_replicas(sample, beta, at, column, binning)
        apart = sum(
            (abs(sample.strengths[name][0] - at[name]) for name in system.moving if at), abs(sample.betas[0] - beta)
        )
        step = np.nanargmin(apart) if system.thermal else 0
        replicas = float((sample.population_size / sample.rho_t)[:, step].sum())
        replicas = min(replicas, int(np.count_nonzero(histogram.sample_blocks[:, step]))) if by_replicas else replicas
        found = replicates.measure(lambda chances: chances)
        barrier = _barrier(values, replicates, found, replicas)
        found = Measurement(found.value, np.where(found.error == 0, 1 / replicas, found.error))
        peaks = _peaks(values := values / system.size, replicates, barrier.value > 0 or barrier.lower_bound)
        return Distribution(quantity, float(beta), values, found, barrier, doubtful, *peaks)

    return for_each_sample(of_sample, runs)
