"""All that is needed to compute some runs."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, PyTree, is_traced
from pajax._checks import as_key
from pajax._loops import stride_for
from pajax.annealing.keeping import Progress
from pajax.annealing.settings import Settings
from pajax.annealing.state import Schedule
from pajax.engines.protocol import Strides
from pajax.models.protocol import Model

_VISIT_IN_SWEEPS = 8  # of spins, on an accelerator, by the number of kernels


@functools.partial(jax.jit, static_argnames="shape")
def _run_keys(words: Array, shape: tuple[int, ...], first: int) -> Array:
    keys = as_key(words)[None]
    for axis, length in enumerate(shape, 1):
        numbers = jnp.arange(length) + first * (axis == len(shape))
        keys = jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)), (0, None))(keys, numbers).reshape(-1)
    return jax.random.key_data(keys)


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
    chunk: int | None = None  # steps a call, where jobs of different θ are to share one program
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

    @property
    def landmarks(self) -> np.ndarray:
        """The first, middle and last of its checked betas. They are all that a run's beginning depends on."""
        return self.schedule.betas[[0, len(self.schedule.betas) // 2, -1]]

    def strided(self) -> "Job":
        """With the strides for an accelerator."""
        sweeps, dwell, tuning = self.schedule.sweeps[1:], self.schedule.dwell[1:], getattr(self.model, "tuning", None)
        overhead = _VISIT_IN_SWEEPS if self.model.graph else 0
        strides = self.settings.strides or Strides(
            stride_for(sweeps, dwell, overhead),
            stride_for(dwell, sweeps + _VISIT_IN_SWEEPS) if self.settings.dwells else None,
            None if tuning is None or tuning.lengths is None else stride_for(self.models.tuning.lengths, overhead=2),
        )
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, strides=strides))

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
            return keys if is_traced(keys := self.earlier.state.key) else np.asarray(keys)
        # Most counts of runs then share one program.
        shape = (*self.shape[:-1], *(max(64, 1 << (runs - 1).bit_length()) for runs in self.shape[-1:]))
        keys = _run_keys(self.key, shape, self.first_run)
        return (
            (keys if is_traced(keys) else np.asarray(keys)).reshape(*shape, 2)[*map(slice, self.shape)].reshape(-1, 2)
        )
