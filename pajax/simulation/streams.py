"""The keys of the parts of `simulate`. Runs and samples fold in their own numbers, which never come this high."""

import enum

import numpy as np

from pajax._arrays import AnyArray
from pajax._threefry import folded_in


class Stream(enum.Enum):
    """Checkpoints depend on these numbers."""

    PILOT = 2**32 - 1
    NEXT_STAGE = 2**32 - 2
    PATHS = 2**32 - 3
    FEWER_SWEEPS = 2**32 - 4
    HEATING = 2**32 - 5
    UMBRELLA_WALK = 2**32 - 6
    CHECKED_SAMPLES = 2**32 - 7

    def key_from(self, key: AnyArray) -> np.ndarray:
        return np.asarray(folded_in(key, self.value))
