"""Sums over pairs of replicas at one beta, for each way of pairing. `overlap` turns them into estimates."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import ceil_div, on_device
from pajax.analysis.averaging.jackknife import LEAST_WEIGHT_LEFT, sums_without_each
from pajax.measurements import any_overlap
from pajax.measurements.overlaps import on_the_host
from pajax.records.columns import CORRELATION, POWERS, pair_column, width
from pajax.records.parts import Pairs
from pajax.records.run import plain_states
from pajax.records.system import System
from pajax.records.words import unpack_codes

_LEAST_PAIRS = 2**16
_BONDS_FOR_LINKS = 2**22  # summed over the pairs that give the link overlap
_LEAST_FOR_LINKS, _LEAST_FOR_WAVES = 256, 4096
_WORDS_AT_ONCE, _SPINS_AT_ONCE = 2**22, 2**17
_SPINS_OF_ALL_PAIRS = 2**21  # limits the pairs of other spins than Ising's, which cannot be compared bit by bit


class PairSums(NamedTuple):
    """Weighted histograms, and Σ w followed by the Σ w x of the extras, of all pairs and with each unit left out.

    The extras are the columns of pairs. For Ising spins the histogram gives the powers of q from more pairs.
    """

    histogram: np.ndarray  # (N + 1,)
    histogram_without: np.ndarray  # (units, N + 1)
    extras: np.ndarray  # (1 + X,)
    extras_without: np.ndarray  # (units, 1 + X)


def _from_units(histograms: np.ndarray, extras: np.ndarray) -> PairSums:
    return PairSums(histograms.sum(0), sums_without_each(histograms), extras.sum(0), sums_without_each(extras))


def within_runs(pairs: Pairs, weights: np.ndarray) -> PairSums:
    """The paper's Σ w P̂(q)."""
    histograms = pairs.histogram / pairs.histogram.sum(1, keepdims=True)
    means = pairs.sums.sum(1, dtype=float) / pairs.counts.sum(1)
    # A nearest-integer population can shrink to one replica, and then has no pair.
    weights = np.where(pairs.histogram.any(1), weights, 0)[:, None]
    extras = np.column_stack([np.ones(len(means)), means])
    return _from_units(*(np.where(weights > 0, weights * values, 0) for values in (histograms, extras)))


def _measured(system: System, occupied: np.ndarray, stored: np.ndarray) -> dict[str, np.ndarray]:
    """What is measured of pairs of stored replicas `(2, n, ...)`."""
    plain = functools.partial(plain_states, system, stored, occupied[None])
    if system.overlap_in_bits:
        found = on_the_host(system, unpack_codes(stored[0] ^ stored[1], system.size).T.copy())
    else:
        states = plain().astype(float)
        found = any_overlap.of_pairs(system, occupied, *states)
        found |= (
            any_overlap.correlation_of_pairs(system, occupied, *states) if CORRELATION in dict(system.sampled) else {}
        )
    for name, function in (system.pair_functions or {}).items():
        found[pair_column(name)] = jax.vmap(on_device(function))(*jnp.asarray(plain(), float))
    return found


def _extras(system: System, found: dict[str, np.ndarray], count: int) -> np.ndarray:
    """The columns of n pairs, as `(n, X)`."""
    columns = system.pair_columns.items()
    each = [(found.get(name, np.full((count, *shape), np.nan)), math.prod(shape)) for name, (_, shape) in columns]
    return np.hstack([np.asarray(values, float).reshape(count, size) for values, size in each])


def _pairs_to_draw(system: System, usual: int) -> int:
    return usual if system.overlap_in_bits else min(usual, max(_LEAST_FOR_WAVES, _SPINS_OF_ALL_PAIRS // system.size))


def _overlaps(
    pairs: Pairs, system: System, occupied: np.ndarray, members: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take a kept replica at random from each run in `members`, `(2, n)`.

    Gives each pair's bin, then some of the pairs and their extras.
    """
    replicas, count = generator.integers(pairs.sample_size[members]), members.shape[1]
    if not count:
        return np.zeros(0, int), np.zeros(0, int), _extras(system, {}, 0)
    if not system.overlap_in_bits:
        batches = np.array_split(np.arange(count), min(count, ceil_div(count * system.size, _SPINS_AT_ONCE)))
        each = [_measured(system, occupied, pairs.sample[members[:, some], replicas[:, some]]) for some in batches]
        found = jax.tree.map(lambda *parts: np.concatenate(parts), *each)
        return any_overlap.bins_of(found[any_overlap.Q], system), np.arange(count), _extras(system, found, count)

    def differing(chosen: np.ndarray | slice) -> np.ndarray:
        first, second = pairs.sample[members[:, chosen], replicas[:, chosen]]
        return first ^ second

    batch = max(1, _WORDS_AT_ONCE // pairs.sample.shape[-1])
    distances = [np.bitwise_count(differing(slice(i, i + batch))).sum(1, dtype=int) for i in range(0, count, batch)]
    assert system.graph is not None
    least = _LEAST_FOR_WAVES if width(system.pair_columns) > len(POWERS) + 1 else _LEAST_FOR_LINKS
    some = generator.choice(
        count, min(count, max(least, _BONDS_FOR_LINKS // (len(system.graph.edges) + 1))), replace=False
    )
    extras = _extras(system, _measured(system, occupied, pairs.sample[members[:, some], replicas[:, some]]), len(some))
    return system.size - np.concatenate(distances), some, extras


def _by_unit(
    unit: np.ndarray, units: int, weights: np.ndarray, overlaps: tuple[np.ndarray, ...], bins: int
) -> tuple[np.ndarray, np.ndarray]:
    agreeing, some, extras = overlaps
    histograms = np.bincount(unit * bins + agreeing, weights, units * bins).reshape(units, bins)
    sums = [np.bincount(unit[some], weights[some] * values, units) for values in (1, *extras.T)]
    return histograms, np.stack(sums, axis=1)


def between_runs(
    pairs: Pairs,
    weights: np.ndarray,
    units: np.ndarray,
    system: System,
    occupied: np.ndarray,
    generator: np.random.Generator,
) -> PairSums:
    """Σ w w' over pairs from different `units`, sampled, so that the cost is linear in the number of runs.

    `weights` is `(2, runs)`: for the first of a pair, and for the second.
    """
    count = _pairs_to_draw(system, max(_LEAST_PAIRS, int(pairs.sample_size.sum())))
    # Runs are drawn in proportion to their weight, except that none may outweigh all its partners together,
    # or most draws would pair it with itself. The pair's weight makes up the difference.
    partners = [sums_without_each(np.bincount(units, side))[units] for side in weights[::-1]]
    chances, members = np.minimum(weights, partners), np.zeros((2, 0), int)
    if chances.any(1).all():
        places = (np.arange(count) + generator.random()) / count
        first, second = (np.searchsorted(side / side[-1], places, side="right") for side in chances.cumsum(1))
        members = np.stack([first, generator.permutation(second)])
        members = members[:, units[members[0]] != units[members[1]]]
    pair_weights = np.divide(*(np.take_along_axis(each, members, 1) for each in (weights, chances))).prod(0)
    overlaps = _overlaps(pairs, system, occupied, members, generator)

    as_first, as_second = (
        _by_unit(units[r], units.max() + 1, pair_weights, overlaps, system.size + 1) for r in members
    )
    results = []
    for first, second in zip(as_first, as_second, strict=True):
        results += [first.sum(0), sums_without_each(first) - second]
    return PairSums(*results)


def across_runs(
    pairs: Pairs, weights: np.ndarray, system: System, occupied: np.ndarray, generator: np.random.Generator
) -> PairSums:
    return between_runs(pairs, np.stack([weights, weights]), np.arange(len(weights)), system, occupied, generator)


def independent_runs(
    pairs: Pairs, weights: np.ndarray, system: System, occupied: np.ndarray, generator: np.random.Generator
) -> PairSums:
    """Run 0 with run 1, run 2 with run 3, and so on."""
    couples = len(weights) // 2
    couple = np.repeat(
        np.arange(couples), max(4 * int(pairs.sample_size.max()), _pairs_to_draw(system, _LEAST_PAIRS) // couples)
    )
    members = np.stack([2 * couple, 2 * couple + 1])
    overlaps = _overlaps(pairs, system, occupied, members, generator)
    return _from_units(*_by_unit(couple, couples, weights[members].prod(0), overlaps, system.size + 1))


def normalised_rows(sums: np.ndarray, norms: np.ndarray, whole: float) -> np.ndarray:
    """NaN where leaving a unit out leaves next to nothing."""
    return sums / np.where(norms > LEAST_WEIGHT_LEFT * whole, norms, np.nan)
