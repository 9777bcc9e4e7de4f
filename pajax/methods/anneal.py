"""One run."""

from typing import Any

from jax import Array

from pajax._arrays import stacked
from pajax._checks import key_words
from pajax.execution.dispatch import execute
from pajax.methods.options import Options, takes_options
from pajax.methods.samples import checked_model
from pajax.models.spin_model import AnyModel
from pajax.records.run import Run


@takes_options
def anneal(key: Array, model: AnyModel, betas: Any, **options: Any) -> Run:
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
    models, chosen = stacked([checked_model(model)]), Options(**options)
    return execute(chosen.job((), models, betas, key_words(key)), chosen.progress)
