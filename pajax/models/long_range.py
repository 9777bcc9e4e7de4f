"""Dipoles and charges, as terms with a row for each pair of sites, and one for each site with its own images."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, Constant, is_traced, namespace
from pajax._checks import finite_array
from pajax._memory import host_memory, readable
from pajax.geometry.ewald import TENSOR_ENTRIES, over_images
from pajax.geometry.lattices import Lattice, as_lattice
from pajax.models.energies import Combination, Energy, Multilinear, Numbers, Table, in_traced_table
from pajax.models.spaces import Space, States
from pajax.models.tabulating import MadeForSpins
from pajax.models.terms import Term

# For N² entries of a matrix of numbers, and of one of vectors: the peak of building the model and annealing it once.
_BYTES_A_PAIR, _BYTES_A_PAIR_OF_VECTORS = 64, 256
_MOST_SITES = 2**16 - 1  # so that 32 bits number the rows
_NOISE = 1e-13  # of the largest coupling. What symmetry makes 0 comes out below that


def _in_three_dimensions(vectors: AnyArray) -> AnyArray:
    return namespace(vectors).pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _checked_grid(name: str, given: Any, bytes_a_pair: int) -> Lattice:
    if not isinstance(given, Lattice) and np.ndim(given) != 1:
        raise TypeError(f"{name} needs a lattice, which gives the positions; got {given!r:.60}")
    grid, free = as_lattice(given), host_memory()
    if (dimensions := grid.cell.vectors.shape[1]) > 3:
        raise ValueError(f"{name} needs positions in at most three dimensions, and the {grid} has {dimensions}")
    if grid.num_spins > (most := min(_MOST_SITES, math.isqrt(free // bytes_a_pair))):
        raise MemoryError(
            f"{name} couples every pair of sites, which takes about {readable(bytes_a_pair * grid.num_spins**2)} for "
            f"the {grid.num_spins:,} of the {grid}. With {readable(free)} free, the limit is {most:,} sites"
        )
    return grid


def _pair_sums(grid: Lattice, dipolar: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows i <= j, and their sums over images `(rows, entries)`. Translates of a pair share one sum."""
    members, periodic = len(grid.cell.sites), np.equal(grid.boundary, "periodic")
    rows = np.column_stack(np.triu_indices(grid.num_spins)).astype(np.int32)
    *cells, member = np.indices((*grid.shape, members), np.int32).reshape(len(grid.shape) + 1, -1)
    kinds = member[rows[:, 0]].astype(np.int64) * members + member[rows[:, 1]]
    spans = np.where(periodic, grid.shape, 2 * np.array(grid.shape) - 1).tolist()
    for place, span in zip(cells, spans, strict=True):
        kinds = kinds * span + (place[rows[:, 1]] - place[rows[:, 0]]) % span
    one_of_each = np.full(members**2 * math.prod(spans), -1, np.int32)
    one_of_each[kinds] = np.arange(len(rows), dtype=np.int32)
    occurs = one_of_each >= 0
    first, second = rows[one_of_each[occurs]].T

    positions = _in_three_dimensions(grid.positions)
    periods = _in_three_dimensions(grid.cell.vectors * np.array(grid.shape)[:, None])[periodic]
    sums = over_images(positions[second] - positions[first], periods, dipolar)
    sums[first == second] /= 2  # a site shares each of these bonds with its image
    typical = max(abs(sums).max(), grid.cell.spacings.min() ** (-3 if dipolar else -1))
    sums[abs(sums) < _NOISE * typical] = 0
    return rows, sums[(occurs.cumsum() - 1)[kinds]]


def _slab_background(grid: Lattice, rows: np.ndarray) -> np.ndarray | float:
    """What each row gains if the background is a sheet through every site, rather than through the charge itself."""
    periods = _in_three_dimensions(grid.cell.vectors * np.array(grid.shape)[:, None])
    if len(periods := periods[np.equal(grid.boundary, "periodic")]) != 2:
        return 0.0
    normal = np.cross(*periods)
    heights = _in_three_dimensions(grid.positions) @ normal / (normal @ normal)  # over the area
    potential = np.array([2 * np.pi * abs(heights - own).mean() for own in heights])
    return (potential[rows].sum(1) - potential.mean()) / (1 + (rows[:, 0] == rows[:, 1]))


@dataclasses.dataclass(frozen=True)
class _OfTwoDipoles(MadeForSpins):
    """s T t, where a row's parameters are the entries of the symmetric tensor T."""

    def made_for(self, space: Space) -> tuple[Energy, Numbers]:
        if not space.shape or (components := space.shape[0]) > 3:
            raise ValueError("dipoles must be vectors of up to three components, or numbers along the axes= of dipoles")
        discrete = isinstance(space, States)
        vectors = space.values.array * 1.0 if isinstance(space, States) else np.eye(components + 1, components)
        along = _in_three_dimensions(vectors).T
        tables = [np.outer(along[a], along[b]) + (a != b) * np.outer(along[b], along[a]) for a, b in TENSOR_ENTRIES]
        return Combination(tuple((Table if discrete else Multilinear)(Constant(table)) for table in tables)), ()


@dataclasses.dataclass(frozen=True, eq=False)
class _OfTwoNumbers(MadeForSpins):
    """The product of the spins, or of the values that their states have."""

    requirement: str
    values: AnyArray | None = None

    def made_for(self, space: Space) -> tuple[Energy, Numbers]:
        if not isinstance(space, States) or (space.shape and self.values is None):
            raise ValueError(self.requirement)
        if self.values is not None and self.values.shape != (len(space),):
            raise ValueError(f"values must have a charge for each of the {len(space)} states, got {self.values.shape}")
        values = space.values.array * 1.0 if self.values is None else space.by_code(self.values)
        table = values[:, None] * values[None] + 0.0
        return (in_traced_table, (table,)) if is_traced(table) else (Table(Constant(table)), ())


def _unit_axes(given: Any, grid: Lattice) -> AnyArray:
    axes, count = finite_array("axes", given), grid.num_spins
    if axes.shape[-1:] not in ((2,), (3,)) or axes.shape[:-1] not in ((), (count,), grid.state_shape):
        raise ValueError(f"axes must have shape ({count}, 3), with a direction for each site; got {axes.shape}")
    xp = namespace(axes)
    axes = _in_three_dimensions(xp.broadcast_to(axes.reshape(-1, axes.shape[-1]), (count, axes.shape[-1])))
    if not is_traced(axes) and not axes.any(1).all():
        raise ValueError(f"axes[{axes.any(1).argmin()}] is 0, which is no direction. For an empty site, use occupied=")
    return axes / xp.linalg.norm(axes, axis=1, keepdims=True)


def dipoles(grid: Lattice, *, strength: Any = 1, axes: Any = None) -> Term:
    """The term Σ [s·t - 3 (s·r̂)(t·r̂)] / r³ over all pairs of sites and their periodic images, by Ewald's sum.

    There is no demagnetising term. Spins or positions with fewer than three components lie in the xy plane.

    Args:
        grid: a `lattice`, whose `.positions` give r. Open axes make it a slab, a wire or a cluster.
        strength: μ₀ μ² / 4π, in your units of energy and length.
        axes: `(N, 3)`, or one for all sites. The spins are then numbers along these directions, whose lengths do not
            count. Without it the spins are vectors.

    Example:
        >>> grid = pajax.lattice((2, 2, 2))
        >>> model = pajax.hamiltonian(grid, spins=pajax.unit_vectors(3), terms={"dipolar": pajax.dipoles(grid)})
        >>> strings = (-1) ** grid.positions[:, :2].sum(1, keepdims=True) * jnp.array([[0, 0, 1]])
        >>> round(float(model.energy(strings)) / 8, 6)
        -2.676789
    """
    grid = _checked_grid("dipoles", grid, _BYTES_A_PAIR_OF_VECTORS if axes is None else _BYTES_A_PAIR)
    axes = None if axes is None else _unit_axes(axes, grid)
    rows, tensors = _pair_sums(grid, dipolar=True)
    if axes is None:
        return Term(rows, _OfTwoDipoles(), strength=strength, parameters=tensors)

    def along_the_axes(entry: int) -> AnyArray:
        (a, b), (first, second) = TENSOR_ENTRIES[entry], rows.T
        return tensors[:, entry] * (axes[first, a] * axes[second, b] + (a != b) * axes[first, b] * axes[second, a])

    factors = functools.reduce(lambda total, entry: total + along_the_axes(entry), range(len(TENSOR_ENTRIES)), 0.0)
    energy = _OfTwoNumbers("with axes=, dipoles must be numbers, such as spins=(-1, 1)")
    return Term(rows, energy, strength=strength, factors=factors)


def charges(grid: Lattice, *, values: Any = None, strength: Any = 1) -> Term:
    """The term Σ q q' / r over all pairs of sites and their periodic images, by Ewald's sum.

    A uniform background makes a periodic box neutral. docs/long-range.md says where it lies in a slab or a wire.

    Args:
        grid: a `lattice`, whose `.positions` give r. Open axes make it a slab, a wire or a cluster.
        values: the charge of each state, in the order of `spins`. By default a spin is its own charge.
        strength: e² / 4π ε, in your units of energy and length.

    Example:
        >>> grid = pajax.lattice((2, 2, 2))
        >>> salt = pajax.hamiltonian(grid, spins=(11, 17), terms={"coulomb": pajax.charges(grid, values=(1, -1))})
        >>> round(float(salt.energy(11 + 6 * (grid.positions.sum(1) % 2))) / 4, 6)
        -1.747565
    """
    grid = _checked_grid("charges", grid, _BYTES_A_PAIR)
    values = None if values is None else finite_array("values", values)
    rows, sums = _pair_sums(grid, dipolar=False)
    energy = _OfTwoNumbers("charges needs spins that are numbers, or a few states with values= for them", values)
    return Term(rows, energy, strength=strength, factors=sums[:, 0] + _slab_background(grid, rows))
