"""Sums over pairs of replicas at one beta, for each way of pairing. `overlap` turns them into estimates."""

from typing import NamedTuple

import numpy as np

from pajax.analysis.jackknife import LEAST_WEIGHT_LEFT, sums_without_each
from pajax.geometry.graph import Graph
from pajax.run import Pairs

_LEAST_PAIRS = 2**16
_BONDS_FOR_LINKS = 2**22  # summed over the pairs that give the link overlap
_WORDS_AT_ONCE = 2**22


class PairSums(NamedTuple):
    """Weighted histograms, and (Σ w, Σ w q_link), of all pairs and with each unit left out."""

    histogram: np.ndarray  # (N + 1,)
    histogram_without: np.ndarray  # (units, N + 1)
    link: np.ndarray  # (2,)
    link_without: np.ndarray  # (units, 2)


def _from_units(histograms: np.ndarray, links: np.ndarray) -> PairSums:
    return PairSums(histograms.sum(0), sums_without_each(histograms), links.sum(0), sums_without_each(links))


def within_runs(pairs: Pairs, weights: np.ndarray) -> PairSums:
    """The paper's Σ w P̂(q)."""
    histograms = pairs.histogram / pairs.histogram.sum(1, keepdims=True)
    link = pairs.sums[..., 3].sum(1, dtype=float) / pairs.counts[..., 3].sum(1)
    # A nearest-integer population can shrink to one replica, and then has no pair.
    weights = np.where(pairs.histogram.any(1), weights, 0)[:, None]
    links = np.stack([np.ones_like(link), link], axis=1)
    return _from_units(*(np.where(weights > 0, weights * values, 0) for values in (histograms, links)))


def _overlaps(
    pairs: Pairs, graph: Graph, members: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take a kept replica at random from each run in `members`, `(2, n)`.

    Gives each pair's number of agreeing spins, then some of the pairs and their link overlaps.
    """
    replicas = generator.integers(pairs.sample_size[members])

    def differing(chosen: np.ndarray | slice) -> np.ndarray:
        first, second = pairs.sample[members[:, chosen], replicas[:, chosen]]
        return first ^ second

    count, batch = members.shape[1], max(1, _WORDS_AT_ONCE // pairs.sample.shape[-1])
    distances = [
        np.bitwise_count(differing(slice(i, i + batch))).sum(1, dtype=int) for i in range(0, count or 1, batch)
    ]
    some = generator.choice(count, min(count, max(256, _BONDS_FOR_LINKS // (len(graph.edges) + 1))), replace=False)
    bits = np.unpackbits(differing(some).astype("<u4").view(np.uint8), axis=1, bitorder="little").T.copy()
    changed = (bits[graph.edges[:, 0]] ^ bits[graph.edges[:, 1]]).sum(0)
    return graph.num_spins - np.concatenate(distances), some, 1 - 2 * changed / len(graph.edges)


def _by_unit(
    unit: np.ndarray, units: int, weights: np.ndarray, overlaps: tuple[np.ndarray, ...], bins: int
) -> tuple[np.ndarray, np.ndarray]:
    agreeing, some, link = overlaps
    histograms = np.bincount(unit * bins + agreeing, weights, units * bins).reshape(units, bins)
    links = [np.bincount(unit[some], weights[some] * values, units) for values in (1, link)]
    return histograms, np.stack(links, axis=1)


def across_runs(pairs: Pairs, weights: np.ndarray, graph: Graph, generator: np.random.Generator) -> PairSums:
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
    overlaps = _overlaps(pairs, graph, members, generator)

    as_first, as_second = (_by_unit(run, runs, pair_weights, overlaps, graph.num_spins + 1) for run in members)
    results = []
    for first, second in zip(as_first, as_second, strict=True):
        results += [first.sum(0), sums_without_each(first) - second]
    return PairSums(*results)


def independent_runs(pairs: Pairs, weights: np.ndarray, graph: Graph, generator: np.random.Generator) -> PairSums:
    """Run 0 with run 1, run 2 with run 3, and so on."""
    couples = len(weights) // 2
    couple = np.repeat(np.arange(couples), max(4 * int(pairs.sample_size.max()), _LEAST_PAIRS // couples))
    members = np.stack([2 * couple, 2 * couple + 1])
    overlaps = _overlaps(pairs, graph, members, generator)
    return _from_units(*_by_unit(couple, couples, weights[members].prod(0), overlaps, graph.num_spins + 1))


def normalised_rows(sums: np.ndarray, norms: np.ndarray, whole: float) -> np.ndarray:
    """NaN where leaving a unit out leaves next to nothing."""
    return sums / np.where(norms > LEAST_WEIGHT_LEFT * whole, norms, np.nan)
