"""A colour for each site that no neighbour shares. Sites of one colour can be updated at once."""

import numpy as np

from pajax.geometry.lattices import Lattice


def _rings(lattice: Lattice, count: int) -> tuple[np.ndarray, ...]:
    """A colouring of each axis, shaped to broadcast."""
    rings = [np.arange(side) % count for side in lattice.shape]
    for ring, boundary in zip(rings, lattice.boundary, strict=True):
        if boundary == "periodic" and len(ring) > 1 and ring[-1] == 0:
            ring[-1] = 1
    return np.ix_(*rings)


def colour_lattice(lattice: Lattice) -> np.ndarray:
    if len(lattice.cell.sites) > 1:
        return np.arange(lattice.num_spins) % len(lattice.cell.sites)
    closed = [side for side, end in zip(lattice.shape, lattice.boundary, strict=True) if end == "periodic"]
    count = 2 if all(side % 2 == 0 or side == 1 for side in closed) else 3
    if lattice.kind == "hypercubic":
        return (sum(_rings(lattice, count), np.zeros(lattice.shape, int)) % count).ravel()
    if all(side % 3 == 0 for side in closed):
        return np.subtract(*np.indices(lattice.shape)).ravel() % 3
    rows, columns = _rings(lattice, count)
    return (count * rows + columns).ravel()


def colour_graph(edges: np.ndarray, num_spins: int) -> np.ndarray:
    import networkx  # here, because only general graphs are worth its import time

    graph = networkx.Graph(edges.tolist())
    bipartite = networkx.is_bipartite(graph)
    colour_of = networkx.bipartite.color(graph) if bipartite else networkx.greedy_color(graph, "largest_first")
    colours = np.zeros(num_spins, int)
    colours[list(colour_of)] = list(colour_of.values())
    return colours
