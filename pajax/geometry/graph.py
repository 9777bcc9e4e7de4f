"""The sites of a spin model, and its bonds."""

import functools

import numpy as np

from pajax._arrays import Constant
from pajax.geometry.lattices import Lattice


class Graph:
    """Compared by content, so that an equal model built again does not compile again."""

    def __init__(self, edges: np.ndarray, num_spins: int, lattice: Lattice | None = None) -> None:
        self.bonds = Constant(np.reshape(edges, (-1, 2)), np.int32)
        self.edges, self.num_spins, self.lattice = self.bonds.array, num_spins, lattice

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and (self.bonds, self.num_spins, self.lattice) == (
            other.bonds,
            other.num_spins,
            other.lattice,
        )

    def __hash__(self) -> int:
        return hash((self.bonds, self.num_spins))

    def __repr__(self) -> str:
        if self.lattice:
            return str(self.lattice)
        return f"graph of {self.num_spins} spins and {len(self.edges)} edges"

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.lattice.state_shape if self.lattice else (self.num_spins,)

    @functools.cached_property
    def each_site(self) -> Constant:
        """The rows of a term that acts on every site alone."""
        return Constant(np.arange(self.num_spins)[:, None], np.int32)


@functools.lru_cache(maxsize=32)
def graph_of(lattice: Lattice) -> Graph:
    return Graph(lattice.edges, lattice.num_spins, lattice)
