"""The part of a job that is compiled in."""

import dataclasses

from pajax.annealing.resampling import capacity
from pajax.run import System


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that the compiled anneal depends on, beside the shapes of its arguments."""

    system: System
    population: int
    resampling: str
    moments: int
    energy_bins: int
    overlap_samples: int
    # A checkpoint from before a field existed stands for its default, so a new field needs one.
    keep: int | str = 0

    @property
    def slots(self) -> int:
        return capacity(self.population, self.resampling)

    @property
    def kept_slots(self) -> int:
        return self.slots if isinstance(self.keep, str) else self.keep
