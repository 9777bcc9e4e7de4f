"""Lattices: their sites, and the sets of sites that terms act on."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pajax._checks import finite_array, one_of, whole_number
from pajax.geometry.cells import LATTICE_KINDS, SAME_DISTANCE, Bond, Cell, named_cell

MAX_SPINS = 10_000_000
BOUNDARIES = ("periodic", "open")
OWN_CELL = "custom"  # the kind of such a lattice
_LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-12, 0.25  # rounding; and more would join the shells of a square lattice

Rows = tuple[tuple[float, ...], ...]


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Made by `lattice`. Sites are numbered in the C order of a state."""

    shape: tuple[int, ...]
    kind: str
    boundary: tuple[str, ...]
    vectors: Rows | None = None  # of an own cell
    basis: Rows | None = None
    tolerance: float | None = None  # if the user has set it

    def __str__(self) -> str:
        boundary = self.boundary[0] if len(set(self.boundary)) == 1 else "/".join(self.boundary)
        kind = "" if self.kind == "hypercubic" else f" {self.kind}"
        return f"{'x'.join(map(str, self.shape))} {boundary}{kind} lattice"

    @property
    def num_spins(self) -> int:
        return math.prod(self.state_shape)

    @property
    def positions(self) -> np.ndarray:
        """The Cartesian positions, `(N, d)`. A cell that has more coordinates than axes gives more columns."""
        return self.in_cells @ self.cell.vectors + np.tile(self.cell.heights, (math.prod(self.shape), 1))

    @property
    def edges(self) -> np.ndarray:
        """The bonds, `(E, 2)`: for each bond of the cell in turn, that bond of every cell."""
        return self.neighbours(1)

    def neighbours(self, shell: int) -> np.ndarray:
        """`(pairs, 2)`: the pairs of sites at the n-th shortest distance of the infinite lattice, each once."""
        bonds, length, near_tie = self.cell.shell(whole_number("shell", shell, 1))
        pairs = np.concatenate([sites[inside] for sites, inside in map(self._bond_of_each_cell, bonds)])
        if near_tie and self.kind == OWN_CELL and self.tolerance is None:
            enough = float(f"{1.2 * abs(near_tie - length) / self.cell.shell(1).length:.2g}")
            warnings.warn(
                f"shell {shell} has the distance {length:.5g}, and another nearly the same, {near_tie:.5g}. If they "
                f"are one shell, pass lattice tolerance={enough:g}; to keep them apart, tolerance={SAME_DISTANCE:g}",
                stacklevel=2,
            )
        if not len(pairs) and self.num_spins > 1:
            warnings.warn(
                f"shell {shell} of the {self} is empty: all bonds of the length {length:.5g} cross an open boundary. "
                "Take a later shell with neighbours(n), or more cells along that axis",
                stacklevel=2,
            )
        return pairs

    def motif(self, offsets: Any) -> np.ndarray:
        """`(copies, k)`: the sites of every translate of k offsets, in whole cells.

        Where a cell has several sites, an offset ends with its site's number. An open boundary drops the copies
        that cross it.

        Example:
            >>> pajax.lattice((2, 3), boundary="open").motif([(0, 0), (0, 1), (1, 1)]).tolist()
            [[0, 1, 4], [1, 2, 5]]
        """
        offsets, axes, members = finite_array("offsets", offsets), len(self.shape), len(self.cell.sites)
        if offsets.ndim == 2 and offsets.shape[1] == axes and members == 1:
            offsets = np.pad(offsets, ((0, 0), (0, 1)))
        if offsets.ndim != 2 or offsets.shape[1] != axes + 1 or not len(offsets) or (offsets % 1).any():
            each = f"{axes} whole numbers of cells" + f", and then a site from 0 to {members - 1}" * (members > 1)
            raise ValueError(f"offsets must be a list in which each has {each}; got shape {offsets.shape}")
        cells, sites = offsets[:, :-1].astype(int), offsets[:, -1].astype(int)
        if ((sites < 0) | (sites >= members)).any():
            raise ValueError(f"the last number of an offset must be a site of the cell, from 0 to {members - 1}")
        found, inside = self._translates(cells - cells.min(0) * np.equal(self.boundary, "open"), sites)
        return found[inside]

    def _translates(self, cells: np.ndarray, sites: Sequence[int] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each cell: the sites at these offsets, `(*shape, k)`, and whether no open boundary cuts them off."""
        numbers, axes = np.arange(self.num_spins).reshape(*self.shape, -1), tuple(range(len(self.shape)))
        found = [np.roll(numbers[..., site], -offset, axes) for offset, site in zip(cells, sites, strict=True)]
        inside = np.ones(self.shape, bool)
        for axis, place in enumerate(np.indices(self.shape, sparse=True)):
            if self.boundary[axis] == "open":
                inside &= (place + cells[:, axis].min() >= 0) & (place + cells[:, axis].max() < self.shape[axis])
        return np.stack(found, axis=-1), inside

    def _bond_of_each_cell(self, bond: Bond) -> tuple[np.ndarray, np.ndarray]:
        return self._translates(np.outer([0, 1], bond[2]), bond[:2])

    @functools.cached_property
    def cell(self) -> Cell:
        if self.vectors is None:
            return named_cell(self.kind, len(self.shape))
        cell = Cell.with_basis(np.array(self.vectors), np.array(self.basis))
        return cell._replace(tolerance=self.tolerance or SAME_DISTANCE)

    @property
    def in_cells(self) -> np.ndarray:
        """`(N, d)`: the positions in terms of the cell's vectors."""
        corners = np.indices(self.shape).reshape(len(self.shape), -1).T
        return (corners[:, None] + self.cell.sites[None]).reshape(self.num_spins, -1)

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.shape if len(self.cell.sites) == 1 else (*self.shape, len(self.cell.sites))

    @property
    def is_torus(self) -> bool:
        return self.kind == "hypercubic" and "open" not in self.boundary

    @functools.cached_property
    def uncut(self) -> np.ndarray:
        """Whether each bond exists, `(bonds of a cell, *shape)`. It does not where it would cross an open boundary."""
        return np.stack([self._bond_of_each_cell(bond)[1] for bond in self.cell.shell(1).bonds])

    @property
    def longest_axes(self) -> list[int]:
        return [axis for axis, side in enumerate(self.shape) if side == max(self.shape)]

    @property
    def twisted_axes(self) -> list[int]:
        """The longest of the periodic ones."""
        sides = np.where(np.equal(self.boundary, "periodic"), self.shape, 0)
        return np.flatnonzero((sides == sides.max()) & (sides > 0)).tolist()

    def twists(self, rows: np.ndarray) -> np.ndarray | None:
        """`(axes, rows, k)`: how far each site of a row is from the first along a twist, scaled to a volume of N.

        A row that is no bond takes the shortest way. None if that could as well lead round the other side.
        """
        cell, axes, sides = self.cell, self.twisted_axes, np.array(self.shape)[None, None]
        bonds = cell.shell(1).bonds
        if np.array_equal(
            rows, np.concatenate([ends[present] for ends, present in map(self._bond_of_each_cell, bonds)])
        ):
            offsets = np.array([(np.zeros_like(offset), offset) for *_, offset in bonds])[np.nonzero(self.uncut)[0]]
        else:
            cells = np.stack(np.unravel_index(rows // len(cell.sites), self.shape), axis=-1)
            rounds = (self.in_cells[rows] - self.in_cells[rows[:, :1]]) / sides
            if np.isclose(rounds[..., axes] % 1, 0.5).any():
                return None
            offsets = cells - cells[:, :1] - sides * rounds.round()
        return np.moveaxis(offsets * cell.spacings[None, None], -1, 0)[axes] * np.sqrt(len(cell.sites) / cell.volume)


def _own_cell(vectors: Any, basis: Any, dimensions: int) -> tuple[Rows, Rows]:
    vectors = np.eye(dimensions) if vectors is None else finite_array("vectors", vectors)
    basis = np.zeros((1, dimensions)) if basis is None else finite_array("basis", basis)
    if vectors.ndim != 2 or len(vectors) != dimensions or np.linalg.matrix_rank(vectors) < dimensions:
        raise ValueError(
            f"vectors must be {dimensions} independent rows of {dimensions} or more numbers, one for each side"
        )
    if basis.ndim != 2 or basis.shape[1] < dimensions or not len(basis):
        raise ValueError(
            f"basis must have a row of {dimensions} or more numbers for each site of the cell, got {basis.shape}"
        )
    width = max(vectors.shape[1], basis.shape[1])
    vectors, basis = (np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in (vectors, basis))
    return tuple(map(tuple, vectors.tolist())), tuple(map(tuple, basis.tolist()))


def lattice(
    shape: Sequence[int],
    *,
    kind: str = "hypercubic",
    boundary: str | Sequence[str] = "periodic",
    vectors: Any = None,
    basis: Any = None,
    tolerance: float | None = None,
) -> Lattice:
    """A lattice, for wherever a shape is accepted.

    It has `.shape`, `.kind`, `.boundary`, `.num_spins`, `.positions`, `.edges`, `.neighbours` and `.motif`.

    Args:
        shape: the unit cells along each axis. A periodic side of 2 has double bonds, and one of 1 can join a
            site to itself.
        kind: "hypercubic" in any dimension; "triangular", "honeycomb" or "kagome", on a rhombus; "bcc", "fcc",
            "diamond" or "pyrochlore", on cubic cells. Nearest neighbours are 1 apart. Where a cell has several
            sites, they are a state's last axis.
        boundary: "periodic" or "open", or one of them for each axis.
        vectors, basis: an own cell in place of a kind: its primitive vectors `(d, d)`, and the Cartesian
            positions of its sites `(n, d)`. By default they are the unit vectors, and one site. Further
            columns put the lattice into a space of more dimensions, as for a buckled layer.
        tolerance: distances of an own cell are one shell if they differ by less than this share of the shortest.
            Without it that is 0.001, and a shell that nearly ties with another gives a warning.

    Example:
        >>> pajax.lattice((4, 4, 4), kind="fcc", boundary=("open", "periodic", "periodic")).num_spins
        256
    """
    if np.ndim(shape) != 1 or len(shape) == 0:
        raise ValueError(f"shape must list the side lengths, such as (64, 64) or (100,); got {shape!r}")
    sides = tuple(whole_number("each side of shape", side, 1) for side in shape)
    each = [boundary] * len(sides) if np.ndim(boundary) == 0 else list(boundary)
    if len(each) != len(sides):
        raise ValueError(f"boundary must be one word, or one for each of the {len(sides)} axes; got {boundary!r}")
    ends = tuple(one_of("boundary", end, BOUNDARIES) for end in each)
    if tolerance is not None:
        if (share := finite_array("tolerance", tolerance)).shape or not 0 <= share <= _MOST_TOLERANCE:
            raise ValueError(
                f"tolerance must be a share of the shortest distance, up to {_MOST_TOLERANCE}; got {share}"
            )
        tolerance = max(float(share), _LEAST_TOLERANCE)
    if vectors is None and basis is None:
        made = Lattice(sides, one_of("kind", kind, LATTICE_KINDS), ends)
    elif kind in ("hypercubic", OWN_CELL):
        made = Lattice(sides, OWN_CELL, ends, *_own_cell(vectors, basis, len(sides)), tolerance)
        made.cell.require_distinct_sites()
    else:
        raise ValueError(f"a {kind} lattice has its own cell: pass either kind, or vectors and basis")
    whole_number("the number of spins in shape", made.num_spins, 1, MAX_SPINS)
    return _first_made(made)


@functools.lru_cache(maxsize=32)
def _first_made(made: Lattice) -> Lattice:
    """Thousands of disorder samples then share what it has worked out."""
    return made


def as_lattice(shape: Any) -> Lattice:
    return shape if isinstance(shape, Lattice) else lattice(shape)
