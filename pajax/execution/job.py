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
from pajax.annealing.keeping import Progress
from pajax.annealing.settings import Settings
from pajax.annealing.state import Schedule
from pajax.models.protocol import Model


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
        keys = self.earlier.state.key if self.earlier else _run_keys(self.key, self.shape, self.first_run)
        return keys if is_traced(keys) else np.asarray(keys)
