"""G(r): the correlation of a lattice's spins with those some cells away."""

from typing import Any

import numpy as np

from pajax._arrays import AnyArray, Constant, namespace, tree_sum
from pajax._checks import whole_number
from pajax.geometry.lattices import Lattice
from pajax.measurements.meter import ON, Sampled
from pajax.models.protocol import Model
from pajax.records.columns import CORRELATION
from pajax.records.system import System

_FEWEST = 32
# One replica in so many. Unpacking and transforming one costs as much as a hundred packed sweeps.
_PACKED_SHARE, _PLAIN_SHARE = 48, 8


class Correlation(Sampled):
    name, option = CORRELATION, "correlations"
    explained = """record G(r) along the longest axes of a lattice, for the spins and, with `overlap`, for q. It is
    measured on a few replicas of each step; a number in place of True says on how many."""

    @classmethod
    def checked(cls, given: Any, model: Model) -> Constant:
        cls.lattice_of(model)
        return ON

    def count(self, given: Any, population: int, system: System, components: int) -> int:
        if given is not True:
            return whole_number(self.option, given, 1, 2**15)
        return max(_FEWEST, population // (_PACKED_SHARE * components if system.in_bits else _PLAIN_SHARE))

    def values(self, spins: AnyArray, lattice: Lattice) -> AnyArray:
        """The mean of s(x) · s(x + r) over the sites and the longest axes, for r up to L // 2.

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
