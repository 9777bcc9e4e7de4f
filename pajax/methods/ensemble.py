"""Many runs, of one model or of several disorder samples."""

import os
from collections.abc import Sequence
from typing import Any

from jax import Array

from pajax._checks import key_words, whole_number
from pajax.execution.dispatch import execute
from pajax.methods.options import Options, takes_options
from pajax.methods.samples import as_samples
from pajax.models.spin_model import AnyModel
from pajax.records.run import Run


@takes_options
def ensemble(
    key: Array,
    model: AnyModel | Sequence[AnyModel],
    betas: Any,
    *,
    runs: int,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    **options: Any,
) -> Run:
    """Independent runs, vmapped in batches and spread over all devices and processes.

    Run m does not depend on the batches and devices. With a Threefry key, JAX's default, it is
    `anneal(jax.random.fold_in(key, m), ...)`.

    Args:
        model: one model, which gives a `Run` of shape `(runs,)`. A list of disorder samples, or the result
            of `jax.vmap(pajax.spin_glass)`, gives `(samples, runs)`; sample s uses `fold_in(key, s)` as its key.
        runs: M.
        batch_size: the most runs to vmap at once. By default, what suits the device and fits its memory.
        checkpoint: a folder in which to keep finished and unfinished work. The same call again resumes, and
            a call with more runs computes only the new ones.
        key, betas: as for `anneal`.
        options

    Raises:
        AnnealError: if any run fails; all runs are in its `.runs`.
        MemoryError: before starting, if the job cannot fit.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5).log_q.shape
        (4, 11)
    """
    (models, sample_axes), chosen = as_samples(model), Options(**options)
    job = chosen.job((*sample_axes, whole_number("runs", runs, 1)), models, betas, key_words(key))
    return execute(job, chosen.progress, batch_size, checkpoint)
