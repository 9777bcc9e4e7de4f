"""The part of a job that is compiled in."""

import dataclasses

from pajax._arrays import ceil_div
from pajax.engines.protocol import Engine, Strides
from pajax.records.columns import FOR_DISTRIBUTION
from pajax.records.parts import Recipe, block_count, capacity
from pajax.records.system import System

MOST_SPACED = 2**15  # the most replicas that `evenly_spaced` can choose, since their square must fit in int32
_STEPS_FOR_A_DRAW = 32  # under an umbrella, about so many steps hold states that matter at one β


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that the compiled anneal depends on, beside the shapes of its arguments."""

    system: System
    engine: Engine
    population: int
    resampling: str
    moments: int
    energy_bins: int
    overlap_samples: int
    keep: int | str = 0
    lean: bool = False
    correlated: int = 0  # the replicas, and the pairs, on which a step makes its `Sampled` measurements
    strides: Strides | None = None  # by default those that suit the job and the device
    dwells: bool = False  # whether any step may measure more than once
    in_cpp: bool = False  # whether the twins in `in_cpp.py` do the parts of a step that know no model

    @property
    def recipe(self) -> Recipe:
        return Recipe.of(vars(self), self.system.pairing is not None)

    @property
    def slots(self) -> int:
        return capacity(self.population, self.resampling)

    @property
    def blocks(self) -> int:
        return int(block_count(self.population, self.lean))

    @property
    def sampled(self) -> int:
        """S, the replicas whose measurements are recorded one by one."""
        for_distribution = FOR_DISTRIBUTION in self.system.columns
        a_bin = 2 * (1 + for_distribution) if self.system.thermal else for_distribution
        return min(self.population, a_bin * self.energy_bins, MOST_SPACED)

    @property
    def kept_slots(self) -> int:
        return self.slots if isinstance(self.keep, str) else self.keep

    @property
    def kept_per_step(self) -> int:
        """The states that are kept of every step."""
        return min(ceil_div(self.kept_slots, _STEPS_FOR_A_DRAW), MOST_SPACED) * self.system.under_umbrella
