"""A colour for each site, such that no row of a term holds two sites of one colour. Those can be updated at once."""

import functools
import itertools
import math

import numpy as np

from pajax._arrays import Constant
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import Lattice

_MOST_SEARCHED = 64  # sites of a dense graph
_PERIODS = (1, 2, 3, 4, 5, 6)
_MOST_FOLDED = (1024, 128)  # sites of a folded lattice: for a first colouring, and for a better one


def _conflicts(rows: tuple[Constant, ...]) -> np.ndarray:
    pairs = [each.array[:, ends] for each in rows for ends in itertools.combinations(range(each.array.shape[1]), 2)]
    found = np.concatenate([np.zeros((0, 2), np.int32), *pairs])
    return found[found[:, 0] != found[:, 1]]


def _greedy(pairs: np.ndarray, count: int, strategy: str) -> np.ndarray:
    import networkx  # here, because it is slow to import

    graph = networkx.Graph(pairs.tolist())
    bipartite = networkx.is_bipartite(graph)
    colour_of = networkx.bipartite.color(graph) if bipartite else networkx.greedy_color(graph, strategy)
    colours = np.zeros(count, int)
    colours[list(colour_of)] = list(colour_of.values())
    return colours


def _ring(side: int, period: int, closed: bool) -> np.ndarray:
    """Counts up in stretches of this period. A ring that it does not divide gets stretches one longer, if it can."""
    if not closed or side % period == 0:
        return np.arange(side) % period
    longer = [count for count in range(side // (period + 1) + 1) if (side - count * (period + 1)) % period == 0]
    if not longer:
        return np.arange(side)
    split = longer[-1] * (period + 1)
    return np.append(np.arange(split) % (period + 1), np.arange(side - split) % period)


def _folded(lattice: Lattice, pairs: np.ndarray, period: int, most: int) -> np.ndarray | None:
    """Fold the lattice onto a few cells and colour those, unless a term then meets itself."""
    rings = [_ring(side, period, end == "periodic") for side, end in zip(lattice.shape, lattice.boundary, strict=True)]
    rings.append(np.arange(len(lattice.cell.sites)))
    sizes = [int(ring.max()) + 1 for ring in rings]
    if (count := math.prod(sizes)) > most:
        return None
    image = np.ravel_multi_index(np.ix_(*rings), sizes).ravel()
    meet = np.bincount(image[pairs] @ [count, 1], minlength=count**2).reshape(count, count) > 0
    return None if meet.trace() else _greedy(np.argwhere(meet), count, "saturation_largest_first")[image]


@functools.lru_cache(maxsize=32)
def colouring(graph: Graph, rows: tuple[Constant, ...]) -> np.ndarray:
    """`rows` has the sites `(rows, k)` of each term."""
    if graph.num_spins > _MOST_SEARCHED and sum(len(each.array) for each in rows) > graph.num_spins**2 / 3:
        return np.arange(graph.num_spins)  # most pairs share a row, so a search would save few colours
    pairs, colours = _conflicts(rows), None
    # Most lattices end here, which spares them the import of NetworkX.
    if graph.lattice and len(pairs):
        checkerboard = np.indices((*graph.lattice.shape, len(graph.lattice.cell.sites)), np.int32).sum(0).ravel() % 2
        if np.not_equal(*checkerboard[pairs].T).all():
            return checkerboard
    fewest = max(2, *(each.array.shape[1] for each in rows)) if rows else 1
    for period in _PERIODS if graph.lattice else ():
        found = _folded(graph.lattice, pairs, period, _MOST_FOLDED[colours is not None])  # type: ignore[arg-type]
        if found is not None and (colours is None or found.max() < colours.max()):
            colours = found
        if colours is not None and colours.max() < fewest:
            break
    colours = _greedy(pairs, graph.num_spins, "largest_first") if colours is None else colours
    if (clash := np.equal(*colours[pairs].T)).any():
        raise AssertionError(f"the sites {pairs[clash][0]} share a term and a colour: this is a fault in pajax")
    return colours
