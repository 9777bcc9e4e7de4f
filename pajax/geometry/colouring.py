"""A colour for each site that no neighbour shares. Sites of one colour can be updated at once."""

import numpy as np


def colour_lattice(shape: tuple[int, ...]) -> np.ndarray:
    """Colour each ring, and add the rings' colours modulo their number: two, or three if a side is odd."""
    count = 2 if all(side % 2 == 0 or side == 1 for side in shape) else 3
    rings = [np.arange(side) % count for side in shape]
    for ring in rings:
        if len(ring) > 1 and ring[-1] == 0:
            ring[-1] = 1
    return (sum(np.ix_(*rings), np.zeros(shape, int)) % count).ravel()


def colour_graph(edges: np.ndarray, num_spins: int) -> np.ndarray:
    import networkx  # here, because only general graphs are worth its import time

    graph = networkx.Graph(edges.tolist())
    bipartite = networkx.is_bipartite(graph)
    colour_of = networkx.bipartite.color(graph) if bipartite else networkx.greedy_color(graph, "largest_first")
    colours = np.zeros(num_spins, int)
    colours[list(colour_of)] = list(colour_of.values())
    return colours
