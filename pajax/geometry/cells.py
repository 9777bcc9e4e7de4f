"""The unit cells of the named lattices."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

_RHOMBUS, _CUBE = [[1, 0], [0.5, 0.75**0.5]], np.eye(3)

# The cell's vectors, and its sites in terms of them.
_CELLS = {
    "triangular": (_RHOMBUS, [[0, 0]]),
    "honeycomb": (_RHOMBUS, [[0, 0], [1 / 3, 1 / 3]]),
    "bcc": (_CUBE, [[0, 0, 0], [0.5, 0.5, 0.5]]),
    "fcc": (_CUBE, [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]),
}
LATTICE_KINDS = ("hypercubic", *_CELLS)


class Cell(NamedTuple):
    vectors: np.ndarray  # (d, d), in bond lengths
    sites: np.ndarray  # (sites, d)
    bonds: list[tuple[int, int, tuple[int, ...]]]  # from a site to a site of the cell at an offset


@functools.cache
def unit_cell(kind: str, dimensions: int) -> Cell:
    if kind == "hypercubic":
        axes = np.eye(dimensions, dtype=int)
        return Cell(axes, np.zeros((1, dimensions)), [(0, 0, tuple(axis)) for axis in axes])
    vectors, sites = map(np.array, _CELLS[kind])
    if dimensions != len(vectors):
        raise ValueError(f"a {kind} lattice has {len(vectors)} dimensions, but shape has {dimensions} sides")
    lengths = {
        (first, second, offset): np.linalg.norm((sites[second] - sites[first] + offset) @ vectors)
        for first, second in itertools.combinations_with_replacement(range(len(sites)), 2)
        for offset in itertools.product((0, 1, -1), repeat=dimensions)
        if first < second or offset > (0,) * dimensions
    }
    shortest = min(lengths.values())
    return Cell(vectors / shortest, sites, [bond for bond, length in lengths.items() if length < 1.001 * shortest])
