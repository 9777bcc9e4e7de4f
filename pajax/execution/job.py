"""All that is needed to compute some runs."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree, is_traced, namespace
from pajax._loops import stride_for
from pajax._threefry import folded_in
from pajax.annealing.keeping import Progress
from pajax.annealing.settings import Settings
from pajax.annealing.state import Schedule
from pajax.engines.protocol import Strides
from pajax.execution.footprint import Footprint, footprint
from pajax.models.protocol import Model

_MEASUREMENT_IN_SWEEPS = 8  # on an accelerator, measuring spins starts as many kernels as so many sweeps


@dataclasses.dataclass(frozen=True)
class Job:
    """Runs that share all but their key and their disorder sample. Its arrays count the runs in C order."""

    shape: tuple[int, ...]  # (), (runs,) or (samples, runs)
    models: PyTree  # with a leading axis of samples
    schedule: Schedule
    settings: Settings
    key: AnyArray | None = None  # from which the keys of new runs derive
    earlier: Progress | None = None  # or the runs to go on with
    memory_limit: float | None = None
    chunk: int | None = None  # the most steps a call. On an accelerator, jobs of different θ then share one program
    batch: int | None = None  # runs a call on an accelerator, if they fit, likewise for jobs of different counts
    shared: bool = True  # among the processes of `jax.distributed`
    first_run: int = 0  # the number of its first run, where it adds to an ensemble
    deadline: float | None = None  # of `time.monotonic`; no chunk begins after it, and a `TimeoutError` is raised
    thermal_results: bool = True  # False where only low states are wanted, which rounding does not spoil

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def model(self) -> Model:
        """The first sample."""
        return jax.tree.map(lambda leaf: leaf[0], self.models)

    @functools.cached_property
    def footprint(self) -> Footprint:
        return footprint(self.model, self.settings, len(self.schedule.betas))

    @property
    def probe_betas(self) -> np.ndarray:
        """The first, middle and last β. A `Target` is probed at these, and the beginning of a run needs no others."""
        return self.schedule.betas[[0, len(self.schedule.betas) // 2, -1]]

    def strided(self) -> "Job":
        """The job with the strides that suit its schedule on an accelerator."""
        sweeps, dwell, tuning = self.schedule.sweeps[1:], self.schedule.dwell[1:], getattr(self.model, "tuning", None)
        overhead = _MEASUREMENT_IN_SWEEPS if self.model.graph else 0
        # The blocks of spins under an umbrella have loops of their own.
        plain = self.schedule.umbrella.inverse_width[1:] == 0 if self.schedule.umbrella and self.model.graph else True
        strides = self.settings.strides or Strides(
            stride_for(sweeps * plain, dwell, overhead),
            stride_for(dwell, sweeps + _MEASUREMENT_IN_SWEEPS) if self.settings.dwells else None,
            None if tuning is None or tuning.lengths is None else stride_for(self.models.tuning.lengths, overhead=2),
        )
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, strides=strides))

    def shown_in_temperatures(self, wanted: bool) -> "Job":
        """The same job, whose runs name T in tables and messages if that is `wanted`."""
        system = dataclasses.replace(self.settings.system, in_temperatures=wanted)
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, system=system))

    def rounding_doubt(self) -> str | None:
        betas = self.schedule.betas
        if is_traced(betas) or not (self.thermal_results and self.settings.system.thermal):
            return None
        return self.models.rounding_doubt(float(betas[-1]), self.schedule.strengths)

    @functools.cached_property
    def samples(self) -> np.ndarray:
        """Which of the models each run anneals."""
        return np.arange(self.count) // math.prod(self.shape[-1:])

    @functools.cached_property
    def keys(self) -> AnyArray:
        if self.earlier:
            return namespace(self.earlier.state.key).asarray(self.earlier.state.key)
        keys: Any = namespace(self.key).asarray(self.key)
        for axis, length in enumerate(self.shape, 1):
            keys = folded_in(keys[..., None, :], np.arange(length) + self.first_run * (axis == len(self.shape)))
        return keys.reshape(-1, 2)
