"""The Gaussian ensemble of Challa and Hetherington (Phys. Rev. Lett. 60, 77, 1988), and what a run records of it."""

from typing import NamedTuple

from pajax._arrays import AnyArray, namespace


class Umbrella(NamedTuple):
    """ln v = -(β + tilt) E - stiffness (E - centre)² / 2, for the total energy E. With zeros it is an anneal in β.

    In a schedule or a run, each field has an entry for each step.
    """

    inverse_width: AnyArray  # the root of the stiffness, which itself is beyond 32 bits for energies in joules
    centre: AnyArray
    tilt: AnyArray
    block: AnyArray  # the sweeps of a spin model that are accepted or rejected together

    @property
    def stiffness(self) -> AnyArray:
        return namespace(self).asarray(self.inverse_width, float) ** 2

    @property
    def as_option(self) -> dict[str, AnyArray]:
        """The dict that `umbrella=` takes."""
        return {"stiffness": self.stiffness, "centre": self.centre, "tilt": self.tilt, "block": self.block}

    @property
    def is_open(self) -> AnyArray:
        """Whether v is any other than exp(-β E)."""
        return (self.inverse_width != 0) | (self.tilt != 0)

    @property
    def weighing(self) -> dict[str, AnyArray]:
        """The fields that v depends on."""
        return {"inverse_width": self.inverse_width, "centre": self.centre, "tilt": self.tilt}

    def penalty(self, energy: AnyArray) -> AnyArray:
        """The quadratic term. With no stiffness it is 0, also for an infinite energy."""
        distance = namespace((self, energy)).where(self.inverse_width > 0, energy - self.centre, 0)
        return (self.inverse_width * distance) ** 2 / 2


class StatesByStep(NamedTuple):
    """A few replicas of every step, since no single step under an umbrella holds both phases. `draw` takes these."""

    count: AnyArray  # (T,): n, or fewer after a merge
    energies: AnyArray  # (T, n)
    states: tuple[AnyArray, ...]  # the arrays of the stored states, each (T, n, ...)
