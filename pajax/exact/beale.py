"""The exact density of states of the two-dimensional ferromagnet."""

import functools
from collections.abc import Sequence

import flint

from pajax.exact.kaufman import broken_bond_sum
from pajax.geometry.lattices import as_lattice

_MOST_SPINS = 128**2


@functools.lru_cache(maxsize=4)
def _counts(rows: int, columns: int) -> tuple[int, ...]:
    bits = rows * columns * 3 // 2 + 128
    while True:
        with flint.ctx.workprec(bits):
            counts = [ball.unique_fmpz() for ball in broken_bond_sum(flint.arb_poly([0, 1]), rows, columns).coeffs()]
        if all(count is not None for count in counts):
            return tuple(map(int, counts))
        bits *= 2


def density_of_states(shape: Sequence[int]) -> dict[int, int]:
    """The number of states of `ferromagnet(shape)` at each total energy, as exact integers (Beale 1996).

    Example:
        >>> pajax.exact.density_of_states((2, 2))
        {-8: 2, 0: 12, 8: 2}
    """
    if not as_lattice(shape).is_torus:
        raise ValueError(f"the density of states is known for the periodic square lattice, not for a {shape}")
    sides = as_lattice(shape).shape
    if len(sides) != 2 or sides[0] * sides[1] > _MOST_SPINS:
        raise ValueError(f"shape must be two-dimensional with at most {_MOST_SPINS} spins, got {sides}")
    bonds = 2 * sides[0] * sides[1]
    return {2 * broken - bonds: count for broken, count in enumerate(_counts(*sides)) if count}
