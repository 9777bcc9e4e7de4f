"""Who is coupled to whom: the static part of a spin model."""

import functools
import hashlib
import math

import numpy as np

from pajax.kernels.plan import Plan, plan_sweep


class Graph:
    """Compared by content, so that an equal model built again does not compile again."""

    def __init__(self, edges: np.ndarray, num_spins: int, lattice: tuple[int, ...] | None = None) -> None:
        self.edges = np.ascontiguousarray(edges, dtype=np.int32).reshape(-1, 2)
        self.edges.flags.writeable = False
        self.num_spins = num_spins
        self.lattice = lattice
        self._identity = (num_spins, lattice, hashlib.sha256(self.edges.tobytes()).digest())
        self._plans: dict[bool, Plan] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        if self.lattice:
            return f"{'x'.join(map(str, self.lattice))} periodic lattice"
        return f"graph of {self.num_spins} spins and {len(self.edges)} edges"

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.lattice or (self.num_spins,)

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """A colour for each site that no neighbour shares."""
        return _colour_lattice(self.lattice) if self.lattice else _colour_graph(self.edges, self.num_spins)

    def plan(self, with_fields: bool) -> Plan:
        if with_fields not in self._plans:
            self._plans[with_fields] = plan_sweep(self.edges, self.colours, with_fields)
        return self._plans[with_fields]


@functools.lru_cache(maxsize=32)
def periodic_lattice(shape: tuple[int, ...]) -> Graph:
    """Edge a N + x joins site x to x + e_a, with sites numbered in C order."""
    sites = np.arange(math.prod(shape)).reshape(shape)
    edges = [np.stack([sites, np.roll(sites, -1, axis)], axis=-1) for axis in range(len(shape))]
    return Graph(np.stack(edges), sites.size, shape)


def _colour_lattice(shape: tuple[int, ...]) -> np.ndarray:
    """Colour each ring, and add the rings' colours modulo their number: two, or three if a side is odd."""
    count = 2 if all(side % 2 == 0 or side == 1 for side in shape) else 3
    rings = [np.arange(side) % count for side in shape]
    for ring in rings:
        if len(ring) > 1 and ring[-1] == 0:
            ring[-1] = 1
    return (sum(np.ix_(*rings), np.zeros(shape, int)) % count).ravel()


def _colour_graph(edges: np.ndarray, num_spins: int) -> np.ndarray:
    import networkx  # here, because only general graphs are worth its import time

    graph = networkx.Graph(edges.tolist())
    bipartite = networkx.is_bipartite(graph)
    colour_of = networkx.bipartite.color(graph) if bipartite else networkx.greedy_color(graph, "largest_first")
    colours = np.zeros(num_spins, int)
    colours[list(colour_of)] = list(colour_of.values())
    return colours
