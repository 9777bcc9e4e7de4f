"""Unit cells, and their shells of neighbours."""

import functools
import itertools
from typing import NamedTuple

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
_SAME_DISTANCE = 1e-3  # of the shortest, since people type √3 / 2 as 0.866
_MOST_CANDIDATES = 10**7

Bond = tuple[int, int, tuple[int, ...]]  # from a site to a site of the cell at an offset


class Cell(NamedTuple):
    vectors: np.ndarray  # (d, d)
    sites: np.ndarray  # (sites, d), in terms of the vectors

    @property
    def spacings(self) -> np.ndarray:
        """Between opposite faces."""
        return 1 / np.linalg.norm(np.linalg.inv(self.vectors), axis=0)

    def length(self, first: np.ndarray | int, second: np.ndarray | int, offset: np.ndarray | tuple) -> np.ndarray:
        return np.linalg.norm((self.sites[second] - self.sites[first] + offset) @ self.vectors, axis=-1)

    def shell(self, number: int) -> list[Bond]:
        """The bonds with the n-th shortest length, each once. The search widens until no shorter one can be missing."""
        dimensions, pairs = len(self.vectors), np.triu_indices(len(self.sites))
        if number == len(self.sites) == 1 and np.array_equal(self.vectors, np.eye(dimensions)):
            return [(0, 0, tuple(axis)) for axis in np.eye(dimensions, dtype=int)]
        for reach in itertools.count(1):
            if len(pairs[0]) * (2 * reach + 1) ** dimensions > _MOST_CANDIDATES:
                raise ValueError(f"shell {number} is too far out to search for: list its bonds with motif")
            steps = [0, *(sign * step for step in range(1, reach + 1) for sign in (1, -1))]
            offsets = np.array(list(itertools.product(steps, repeat=dimensions)))
            forward = offsets[np.arange(len(offsets)), (offsets != 0).argmax(1)] > 0
            pair, offset = np.nonzero((pairs[0] < pairs[1])[:, None] | forward[None])
            first, second, offsets = pairs[0][pair], pairs[1][pair], offsets[offset]
            lengths = self.length(first, second, offsets)
            if lengths.min() < 1e-9 * self.spacings.min():
                raise ValueError("two sites of basis lie on top of each other, or a whole number of cells apart")
            ordered = np.sort(lengths)
            starts = np.append(ordered[np.diff(ordered, prepend=-np.inf) > _SAME_DISTANCE * ordered[0]], np.inf)
            unseen = (self.spacings * (reach + 1 - np.ptp(self.sites, axis=0))).min()
            if number < len(starts) and starts[number - 1] + _SAME_DISTANCE * ordered[0] < unseen:
                break
        chosen = np.flatnonzero((lengths >= starts[number - 1]) & (lengths < starts[number]))
        return [(int(first[bond]), int(second[bond]), tuple(offsets[bond].tolist())) for bond in chosen]


@functools.cache
def named_cell(kind: str, dimensions: int) -> Cell:
    """With nearest neighbours at a distance of 1."""
    if kind == "hypercubic":
        return Cell(np.eye(dimensions), np.zeros((1, dimensions)))
    cell = Cell(*(np.array(part, float) for part in _CELLS[kind]))
    if dimensions != len(cell.vectors):
        raise ValueError(f"a {kind} lattice has {len(cell.vectors)} dimensions, but shape has {dimensions} sides")
    return Cell(cell.vectors / cell.length(*cell.shell(1)[0]), cell.sites)
