"""The second-moment correlation length, of spins and of their overlap."""

import math

from pajax._arrays import AnyArray, namespace
from pajax.records.system import System


def second_moment_length(uniform: AnyArray, waves: AnyArray, system: System) -> AnyArray:
    """From S(0), and S(k) `(..., axes)` of which the longest axes count. 0 where noise puts S(k) above S(0)."""
    xp, lattice = namespace((uniform, waves)), system.lattice
    ratio = uniform / waves[..., lattice.longest_axes].mean(-1)
    return xp.sqrt(xp.maximum(ratio - 1, 0)) / (2 * math.sin(math.pi / max(lattice.shape)))
