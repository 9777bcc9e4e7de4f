"""One run."""

from typing import Any

import jax
import numpy as np
from jax import Array

from pajax._checks import key_words, schedule, whole_number
from pajax.annealing.scan import is_staged, whole_anneal
from pajax.annealing.settings import Settings
from pajax.annealing.state import State
from pajax.execution.budget import plan_budget
from pajax.execution.devices import available_devices, programs
from pajax.execution.driver import Driver, Job, stacked
from pajax.execution.progress import progress_bar
from pajax.methods.options import Options, checked_model, takes_options
from pajax.models.base import Model
from pajax.run import Run
from pajax.status import raise_on_failure


@takes_options
def anneal(key: Array, model: Model, betas: Any, **options: Any) -> Run:
    """One run of population annealing. Pure, so it works under `jit`, and under `vmap` over keys, betas or models.

    Args:
        key: a JAX key, typed or raw.
        model: a spin model or a `Target`.
        betas: the schedule, in increasing order. For a spin model or an energy it starts at 0.
        options

    Raises:
        AnnealError: if the run fails. Under `jit` the failure is in `Run.status` instead.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> pajax.anneal(jax.random.key(0), model, betas, population=1000, sweeps=5).log_q.shape
        (11,)

    References:
        P. L. Ebert, D. Gessert and M. Weigel, Phys. Rev. E 106, 045303 (2022).
    """
    checked, chosen = checked_model(model), Options(**options)
    settings = chosen.settings(checked)
    words, betas, sweeps = key_words(key), schedule(betas, checked._linear), whole_number("sweeps", chosen.sweeps, 0)
    if is_staged(words, checked, betas):
        run = whole_anneal(words, checked, betas, sweeps, settings)[0]
        raise_on_failure(run)
        return run
    return anneal_in_chunks(words, checked, betas, sweeps, settings, chosen.progress)[0]


def anneal_in_chunks(
    words: Array, model: Model, betas: np.ndarray, sweeps: int, settings: Settings, progress: bool | None
) -> tuple[Run, State]:
    """One run from checked, concrete arguments, and its last state with a leading axis of length 1."""
    job = Job(np.asarray(words)[None], np.zeros(1, int), stacked([model]), betas, sweeps, settings)
    devices = available_devices()[:1]
    budget = plan_budget(model, settings, len(betas), sweeps, 1, 1, devices)
    with progress_bar(len(betas), 0, progress) as bar:
        runs, states = Driver(job, budget, programs(settings, devices), bar.update).run_batch(np.zeros(1, int))
    run = jax.device_put(runs[0])
    raise_on_failure(run)
    return run, states
