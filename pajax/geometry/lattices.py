"""Lattices: their sites, bonds and planes."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pajax._checks import one_of, whole_number
from pajax.geometry.cells import LATTICE_KINDS, Cell, unit_cell

MAX_SPINS = 10_000_000
BOUNDARIES = ("periodic", "open")


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Made by `lattice`. Sites are numbered in the C order of a state."""

    shape: tuple[int, ...]
    kind: str
    boundary: tuple[str, ...]

    def __str__(self) -> str:
        boundary = self.boundary[0] if len(set(self.boundary)) == 1 else "/".join(self.boundary)
        kind = "" if self.kind == "hypercubic" else f" {self.kind}"
        return f"{'x'.join(map(str, self.shape))} {boundary}{kind} lattice"

    @property
    def num_spins(self) -> int:
        return math.prod(self.state_shape)

    @property
    def edges(self) -> np.ndarray:
        """`(E, 2)`: for each bond of the cell in turn, that bond of every cell."""
        sites, axes = np.arange(self.num_spins).reshape(*self.shape, -1), tuple(range(len(self.shape)))
        ends = [
            np.stack([sites[..., first], np.roll(sites[..., second], np.negative(offset), axes)], axis=-1)
            for first, second, offset in self.cell.bonds
        ]
        return np.stack(ends)[self.uncut]

    @property
    def cell(self) -> Cell:
        return unit_cell(self.kind, len(self.shape))

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.shape if len(self.cell.sites) == 1 else (*self.shape, len(self.cell.sites))

    @property
    def is_torus(self) -> bool:
        return self.kind == "hypercubic" and "open" not in self.boundary

    @functools.cached_property
    def uncut(self) -> np.ndarray:
        """`(bonds of a cell, *shape)`: False where a bond would cross an open boundary."""
        uncut = np.ones((len(self.cell.bonds), *self.shape), bool)
        for mask, (*_, offset) in zip(uncut, self.cell.bonds, strict=True):
            for axis in np.flatnonzero(offset):
                if self.boundary[axis] == "open":
                    np.moveaxis(mask, axis, 0)[-1 if offset[axis] > 0 else 0] = False
        return uncut

    @property
    def longest_axes(self) -> list[int]:
        return [axis for axis, side in enumerate(self.shape) if side == max(self.shape)]

    @functools.cached_property
    def waves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the longest wave along each axis: the sites `(n, planes)` that share a phase, and those phases."""
        waves = []
        for axis, cells in enumerate(np.indices(self.shape)):
            position = (cells[..., None] + self.cell.sites[:, axis]).ravel()
            planes = np.unique(position)
            sites = np.argsort(position, kind="stable").reshape(len(planes), -1).T
            waves.append((sites.astype(np.int32), 2 * np.pi * planes / self.shape[axis]))
        return waves

    @property
    def twists(self) -> np.ndarray:
        """`(axes, E)`: each bond's length along a twist, for the longest periodic axes, scaled to a volume of N."""
        cell, periodic = self.cell, np.array(self.boundary) == "periodic"
        axes = periodic & (np.array(self.shape) == np.max(self.shape, where=periodic, initial=0))
        spacings = 1 / np.linalg.norm(np.linalg.inv(cell.vectors), axis=0)
        offsets = np.array([offset for *_, offset in cell.bonds])[np.nonzero(self.uncut)[0]]
        return (offsets * spacings).T[axes] * np.sqrt(len(cell.sites) / abs(np.linalg.det(cell.vectors)))


def lattice(shape: Sequence[int], *, kind: str = "hypercubic", boundary: str | Sequence[str] = "periodic") -> Lattice:
    """A lattice, for wherever a shape is accepted. It has `.shape`, `.kind`, `.boundary`, `.num_spins` and `.edges`.

    Args:
        shape: the unit cells along each axis. A periodic side of 2 has double bonds, and one of 1 can join a
            site to itself.
        kind: "hypercubic" in any dimension; "triangular" or "honeycomb", on a rhombus; "bcc" or "fcc", on cubic
            cells. A cell of the last three has 2, 2 and 4 sites, which are a state's last axis.
        boundary: "periodic" or "open", or one of them for each axis.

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
    made = Lattice(sides, one_of("kind", kind, LATTICE_KINDS), tuple(one_of("boundary", b, BOUNDARIES) for b in each))
    whole_number("the number of spins in shape", made.num_spins, 1, MAX_SPINS)
    return made


def as_lattice(shape: Any) -> Lattice:
    return shape if isinstance(shape, Lattice) else lattice(shape)
