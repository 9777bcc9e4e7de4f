"""The part of a job that is compiled in."""

import dataclasses

import numpy as np

from pajax._arrays import AnyArray, is_traced
from pajax.engines.protocol import Engine
from pajax.records.parts import Recipe, block_count, capacity
from pajax.records.system import FOR_DISTRIBUTION, System

MOST_SPACED = 2**15  # evenly spaced replicas; its square fits in int32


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
    fixed_sweeps: int | None = None  # θ, where compiling it in pays; this changes no result
    dwells: bool = False  # whether any step may measure more than once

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

    def knowing(self, sweeps: AnyArray) -> "Settings":
        """With θ compiled in, if it is one known number for all steps."""
        distinct = np.unique([] if is_traced(sweeps) else np.asarray(sweeps)[1:])
        return dataclasses.replace(self, fixed_sweeps=int(distinct[0]) if len(distinct) == 1 else None)
