"""Unit cells, and their shells of neighbours."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

_RHOMBUS, _CUBE = [[1, 0], [0.5, 0.75**0.5]], np.eye(3)
_FACES = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
# The cell's vectors, and its sites in terms of them.
_CELLS = {
    "triangular": (_RHOMBUS, [[0, 0]]),
    "honeycomb": (_RHOMBUS, [[0, 0], [1 / 3, 1 / 3]]),
    "kagome": (_RHOMBUS, [[0, 0], [0.5, 0], [0, 0.5]]),
    "bcc": (_CUBE, [[0, 0, 0], [0.5, 0.5, 0.5]]),
    "fcc": (_CUBE, _FACES),
    "diamond": (_CUBE, [*_FACES, *(_FACES + 0.25)]),
    "pyrochlore": (_CUBE, (_FACES[:, None] + _FACES[None] / 2).reshape(-1, 3)),
}
LATTICE_KINDS = ("hypercubic", *_CELLS)
SAME_DISTANCE = 1e-3  # of the shortest, since people type √3 / 2 as 0.866
_NEAR_TIE = 0.03  # likewise: what two typed decimals, or the relaxation of a cell, can do to one distance
_MOST_CANDIDATES = 10**7
_DIGITS = 9  # to which two sites may agree

Bond = tuple[int, int, tuple[int, ...]]  # from a site to a site of the cell at an offset


class Shell(NamedTuple):
    bonds: list[Bond]
    length: float
    near_tie: float | None  # the length of another shell, if it is nearly the same


class Cell(NamedTuple):
    vectors: np.ndarray  # (d, D), where the lattice may lie in a space of more dimensions
    sites: np.ndarray  # (sites, d), in terms of the vectors
    heights: np.ndarray  # (sites, D): what is left of their positions, as in a buckled layer
    tolerance: float = SAME_DISTANCE

    @classmethod
    def flat(cls, vectors: Any, sites: Any) -> "Cell":
        return cls(np.array(vectors, float), np.array(sites, float), np.zeros(np.shape(sites)))

    @classmethod
    def with_basis(cls, vectors: np.ndarray, basis: np.ndarray) -> "Cell":
        if len(vectors) == vectors.shape[1]:
            return cls.flat(vectors, basis @ np.linalg.inv(vectors))
        sites = basis @ np.linalg.pinv(vectors)
        return cls(vectors, sites, basis - sites @ vectors)

    @property
    def spacings(self) -> np.ndarray:
        """Between opposite faces."""
        return 1 / np.linalg.norm(np.linalg.pinv(self.vectors), axis=0)

    @property
    def volume(self) -> float:
        return float(np.sqrt(np.linalg.det(self.vectors @ self.vectors.T)))

    def length(self, first: np.ndarray | int, second: np.ndarray | int, offset: np.ndarray | tuple) -> np.ndarray:
        along = (self.sites[second] - self.sites[first] + offset) @ self.vectors
        return np.linalg.norm(along + self.heights[second] - self.heights[first], axis=-1)

    def require_distinct_sites(self) -> None:
        places = np.hstack([self.sites.round(_DIGITS) % 1, self.heights / self.spacings.min()]).round(_DIGITS) + 0.0
        if len(np.unique(places, axis=0)) < len(places):
            raise ValueError("two sites of basis lie on top of each other, or a whole number of cells apart")

    def shell(self, number: int) -> Shell:
        """The bonds with the n-th shortest length, each once. The search widens until no shorter one can be missing."""
        dimensions, pairs = len(self.vectors), np.triu_indices(len(self.sites))
        if number == len(self.sites) == 1 and np.array_equal(self.vectors, np.eye(dimensions)):
            return Shell([(0, 0, tuple(axis)) for axis in np.eye(dimensions, dtype=int)], 1, None)
        for reach in itertools.count(1):
            if len(pairs[0]) * (2 * reach + 1) ** dimensions > _MOST_CANDIDATES:
                raise ValueError(f"shell {number} is too far out to search for: list its bonds with motif")
            steps = [0, *(sign * step for step in range(1, reach + 1) for sign in (1, -1))]
            offsets = np.array(list(itertools.product(steps, repeat=dimensions)))
            forward = offsets[np.arange(len(offsets)), (offsets != 0).argmax(1)] > 0
            pair, offset = np.nonzero((pairs[0] < pairs[1])[:, None] | forward[None])
            first, second, offsets = pairs[0][pair], pairs[1][pair], offsets[offset]
            lengths = self.length(first, second, offsets)
            ordered = np.sort(lengths)
            starts = np.append(ordered[np.diff(ordered, prepend=-np.inf) > self.tolerance * ordered[0]], np.inf)
            if number >= len(starts):
                continue
            inside = (lengths >= starts[number - 1]) & (lengths < starts[number])
            unseen = (self.spacings * (reach + 1 - np.ptp(self.sites, axis=0))).min()
            if lengths[inside].max() + self.tolerance * ordered[0] < unseen:
                break
        length, others = float(starts[number - 1]), lengths[~inside]
        ties = others[abs(others - length) < _NEAR_TIE * ordered[0]]
        bonds = [
            (int(first[bond]), int(second[bond]), tuple(offsets[bond].tolist())) for bond in np.flatnonzero(inside)
        ]
        return Shell(bonds, length, float(ties[abs(ties - length).argmax()]) if len(ties) else None)


@functools.cache
def named_cell(kind: str, dimensions: int) -> Cell:
    """The unit cell of a named lattice, with nearest neighbours at a distance of 1."""
    if kind == "hypercubic":
        return Cell.flat(np.eye(dimensions), np.zeros((1, dimensions)))
    cell = Cell.flat(*_CELLS[kind])
    if dimensions != len(cell.vectors):
        raise ValueError(f"a {kind} lattice has {len(cell.vectors)} dimensions, but shape has {dimensions} sides")
    return Cell.flat(cell.vectors / cell.length(*cell.shell(1).bonds[0]), cell.sites)
