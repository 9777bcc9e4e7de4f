"""Who is coupled to whom: the static part of a spin model."""

import functools
import hashlib

import numpy as np

from pajax.engines.xla.plan import Plan, plan_sweep
from pajax.geometry.colouring import colour_graph, colour_lattice
from pajax.geometry.lattices import Lattice


class Graph:
    """Compared by content, so that an equal model built again does not compile again."""

    def __init__(self, edges: np.ndarray, num_spins: int, lattice: Lattice | None = None) -> None:
        self.edges = np.ascontiguousarray(edges, dtype=np.int32).reshape(-1, 2)
        self.edges.flags.writeable = False
        self.num_spins = num_spins
        self.lattice = lattice
        self._identity = (num_spins, lattice, hashlib.sha256(self.edges.tobytes()).digest())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        if self.lattice:
            return str(self.lattice)
        return f"graph of {self.num_spins} spins and {len(self.edges)} edges"

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.lattice.state_shape if self.lattice else (self.num_spins,)

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """A colour for each site that no neighbour shares."""
        return colour_lattice(self.lattice) if self.lattice else colour_graph(self.edges, self.num_spins)

    @functools.cached_property
    def plan(self) -> Plan:
        return plan_sweep(self.edges, self.colours)


@functools.lru_cache(maxsize=32)
def graph_of(lattice: Lattice) -> Graph:
    return Graph(lattice.edges, lattice.num_spins, lattice)
