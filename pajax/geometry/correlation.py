"""The correlation of a lattice's spins with those some cells away."""

from typing import Any

import numpy as np

from pajax._arrays import AnyArray, namespace, tree_sum
from pajax.geometry.lattices import Lattice


def correlation(spins: AnyArray, lattice: Lattice) -> AnyArray:
    """`(n, L // 2 + 1)`: the mean of s(x) · s(x + r) over the sites and the longest axes, for n states of floats.

    By Fourier transforms. Zeros beyond an open boundary keep the products from wrapping around.
    """
    xp: Any = namespace(spins)
    side, found = max(lattice.shape), []
    distances, cells = np.arange(side // 2 + 1), spins.reshape(len(spins), *lattice.shape, -1)
    for axis in np.arange(len(lattice.shape))[lattice.longest_axes]:
        length = side if lattice.boundary[axis] == "periodic" else side + side // 2
        lines = xp.moveaxis(cells, 1 + axis, -1).reshape(len(spins), -1, side)
        waves = xp.fft.rfft(lines, length)
        power = waves.real**2 + waves.imag**2
        sums = xp.fft.irfft(power.sum(1) if xp is np else tree_sum(power, 1), length)[:, distances]
        found.append(sums / (lattice.num_spins / side * (side - distances * (length > side)))[None])
    return sum(found) / len(found)
