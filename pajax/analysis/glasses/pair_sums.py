"""Sums over pairs of replicas at one beta, for each way of pairing. `overlap` turns them into estimates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import on_device
from pajax.analysis.averaging.jackknife import LEAST_WEIGHT_LEFT, sums_without_each
from pajax.measurements.overlaps import on_the_host
from pajax.records.parts import Pairs
from pajax.records.system import POWERS, System, pair_column, width
from pajax.records.words import unpack_codes

_LEAST_PAIRS = 2**16
_BONDS_FOR_LINKS = 2**22  # summed over the pairs that give the link overlap
_LEAST_FOR_LINKS, _LEAST_FOR_WAVES = 256, 4096
_WORDS_AT_ONCE = 2**22


class PairSums(NamedTuple):
    """Weighted histograms, and Σ w followed by the Σ w x of the extras, of all pairs and with each unit left out.

    The extras are the columns after the powers of q, which are no functions of q.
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
    means = pairs.sums[..., len(POWERS) :].sum(1, dtype=float) / pairs.counts[..., len(POWERS) :].sum(1)
    # A nearest-integer population can shrink to one replica, and then has no pair.
    weights = np.where(pairs.histogram.any(1), weights, 0)[:, None]
    extras = np.column_stack([np.ones(len(means)), means])
    return _from_units(*(np.where(weights > 0, weights * values, 0) for values in (histograms, extras)))


def _extras(system: System, words: np.ndarray) -> np.ndarray:
    """`(n, X)`, for pairs of stored replicas `(2, n, words)`."""
    count, columns = words.shape[1], system.pair_columns
    if not count:
        return np.zeros((0, width(columns) - len(POWERS)))
    found = on_the_host(system, unpack_codes(words[0] ^ words[1], system.size).T.copy())
    for name, function in (system.pair_functions or {}).items():
        found[pair_column(name)] = jax.vmap(on_device(function))(*jnp.asarray(system.plain(words), float))
    each = [
        found.get(name, np.full((count, *shape), np.nan)) for name, (_, shape) in columns.items() if name not in POWERS
    ]
    return np.hstack([np.asarray(values, float).reshape(count, -1) for values in each])


def _overlaps(
    pairs: Pairs, system: System, members: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take a kept replica at random from each run in `members`, `(2, n)`.

    Gives each pair's number of agreeing spins, then some of the pairs and their extras.
    """
    replicas = generator.integers(pairs.sample_size[members])

    def differing(chosen: np.ndarray | slice) -> np.ndarray:
        first, second = pairs.sample[members[:, chosen], replicas[:, chosen]]
        return first ^ second

    count, batch = members.shape[1], max(1, _WORDS_AT_ONCE // pairs.sample.shape[-1])
    distances = [
        np.bitwise_count(differing(slice(i, i + batch))).sum(1, dtype=int) for i in range(0, count or 1, batch)
    ]
    assert system.graph is not None
    least = _LEAST_FOR_WAVES if width(system.pair_columns) > len(POWERS) + 1 else _LEAST_FOR_LINKS
    some = generator.choice(
        count, min(count, max(least, _BONDS_FOR_LINKS // (len(system.graph.edges) + 1))), replace=False
    )
    extras = _extras(system, pairs.sample[members[:, some], replicas[:, some]])
    return system.size - np.concatenate(distances), some, extras


def _by_unit(
    unit: np.ndarray, units: int, weights: np.ndarray, overlaps: tuple[np.ndarray, ...], bins: int
) -> tuple[np.ndarray, np.ndarray]:
    agreeing, some, extras = overlaps
    histograms = np.bincount(unit * bins + agreeing, weights, units * bins).reshape(units, bins)
    sums = [np.bincount(unit[some], weights[some] * values, units) for values in (1, *extras.T)]
    return histograms, np.stack(sums, axis=1)


def across_runs(pairs: Pairs, weights: np.ndarray, system: System, generator: np.random.Generator) -> PairSums:
    """Σ w w' over pairs from different runs, sampled, so that the cost is linear in the number of runs."""
    runs, count = len(weights), max(_LEAST_PAIRS, int(pairs.sample_size.sum()))
    # Runs are drawn in proportion to their weight, except that none may outweigh all others together,
    # or most draws would pair it with itself. The pair's weight makes up the difference.
    chances = np.minimum(weights, sums_without_each(weights))
    members = np.zeros((2, 0), int)
    if chances.any():
        edges = np.cumsum(chances) / np.cumsum(chances)[-1]
        drawn = np.searchsorted(edges, (np.arange(count) + generator.random()) / count, side="right")
        members = np.stack([drawn, generator.permutation(drawn)])
        members = members[:, members[0] != members[1]]
    pair_weights = (weights[members] / chances[members]).prod(0)
    overlaps = _overlaps(pairs, system, members, generator)

    as_first, as_second = (_by_unit(run, runs, pair_weights, overlaps, system.size + 1) for run in members)
    results = []
    for first, second in zip(as_first, as_second, strict=True):
        results += [first.sum(0), sums_without_each(first) - second]
    return PairSums(*results)


def independent_runs(pairs: Pairs, weights: np.ndarray, system: System, generator: np.random.Generator) -> PairSums:
    """Run 0 with run 1, run 2 with run 3, and so on."""
    couples = len(weights) // 2
    couple = np.repeat(np.arange(couples), max(4 * int(pairs.sample_size.max()), _LEAST_PAIRS // couples))
    members = np.stack([2 * couple, 2 * couple + 1])
    overlaps = _overlaps(pairs, system, members, generator)
    return _from_units(*_by_unit(couple, couples, weights[members].prod(0), overlaps, system.size + 1))


def normalised_rows(sums: np.ndarray, norms: np.ndarray, whole: float) -> np.ndarray:
    """NaN where leaving a unit out leaves next to nothing."""
    return sums / np.where(norms > LEAST_WEIGHT_LEFT * whole, norms, np.nan)
