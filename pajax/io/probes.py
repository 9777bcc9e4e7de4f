"""Whether runs from elsewhere belong to a model.

An `Identity` says what a model's functions compute only to the library versions that traced them, and the oldest
files have none. So each run also records a probe: the values of those functions on a few states that never change.
"""

from typing import NamedTuple

import numpy as np

from pajax._arrays import AnyArray
from pajax.models.protocol import Model
from pajax.records.identity import Identity, same_model
from pajax.records.run import Run
from pajax.records.sameness import close

PROBE_ROUNDING = 1e-4  # by which the user's functions may differ between CPUs


class Probed(NamedTuple):
    """A model's identity with its probe. Their arrays may have leading axes of runs or samples."""

    identity: Identity
    probe: AnyArray

    @classmethod
    def of_model(cls, model: Model, betas: AnyArray) -> "Probed":
        return cls(model.identity(), model.probe(betas))

    @classmethod
    def of_runs(cls, runs: Run) -> "Probed":
        return cls(runs.origin.identity, runs.origin.probe)

    def matches(self, other: "Probed") -> bool:
        same_length = np.shape(self.probe)[-1:] == np.shape(other.probe)[-1:]
        same_values = same_length and bool(close(self.probe, other.probe, PROBE_ROUNDING).all())
        return same_values and same_model(self.identity, other.identity)
