"""Maximum likelihood for Ising models, on top of the differentiable ln Z."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import float_dtype, tracing_defaults
from pajax._checks import as_key, checked_betas, finite_array, key_words, whole_number
from pajax.methods.derivatives import log_partition
from pajax.models.named_ising import checked_edges, ising
from pajax.models.spin_model import SpinModel

if TYPE_CHECKING:
    import optax


class Fit(NamedTuple):
    model: SpinModel  # its couplings and fields are the result
    losses: np.ndarray  # the negative log-likelihood of a state, estimated before each update


@tracing_defaults
def fit_ising(
    key: Array,
    spins: Any,
    edges: Any,
    *,
    updates: int = 300,
    optimizer: "optax.GradientTransformation | None" = None,
    betas: Any = None,
    population: int = 2048,
    sweeps: int = 3,
) -> Fit:
    """The couplings on `edges` and the fields under which observed states are most likely, at β = 1.

    Args:
        spins: `(states, N)`, each ±1.
        updates: the number of gradient steps, from zero couplings and fields.
        optimizer: by default Adam, with a rate that decays from 0.1 to 0.
        betas, population, sweeps: for `log_partition`. The betas end at 1; by default there are 21.
    """
    edges, spins = checked_edges(edges), finite_array("spins", spins)
    if spins.ndim != 2 or len(spins) == 0 or (np.abs(spins) != 1).any():
        raise ValueError("spins must be a (states, N) array of +1 and -1; for bits, pass 2 * bits - 1")
    if edges.max(initial=0) >= spins.shape[1]:
        raise ValueError(f"edges name site {edges.max()}, but spins has only {spins.shape[1]} columns")
    betas = checked_betas(np.linspace(0, 1, 21) if betas is None else betas, True)
    if not np.isclose(betas[-1], 1):
        raise ValueError(f"betas must end at 1, got {betas[-1]:g}")
    updates = whole_number("updates", updates, 1)
    import optax

    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.1, updates))
    correlations = np.array([spins[:, i] @ spins[:, j] for i, j in edges]) / len(spins)
    observed = tuple(jnp.asarray(mean, float_dtype()) for mean in (correlations, spins.mean(0)))

    def loss(parameters: tuple[Array, Array], key: Array) -> Array:
        model = ising(edges, *parameters, update="heat_bath")
        log_z = log_partition(key, model, betas, population=population, sweeps=sweeps)
        return log_z - sum(parameter @ mean for parameter, mean in zip(parameters, observed, strict=True))

    @jax.jit
    def update(parameters: Any, memory: optax.OptState, key: Array) -> tuple[Any, optax.OptState, Array]:
        value, gradient = jax.value_and_grad(loss)(parameters, key)
        change, memory = optimizer.update(gradient, memory, parameters)
        return optax.apply_updates(parameters, change), memory, value

    parameters = jax.tree.map(jnp.zeros_like, observed)
    memory, losses = optimizer.init(parameters), []
    for update_key in jax.random.split(as_key(key_words(key)), updates):
        parameters, memory, value = update(parameters, memory, update_key)
        losses.append(float(value))
        if not np.isfinite(losses[-1]):
            raise FloatingPointError(f"the fit diverged at update {len(losses)}: lower the optimizer's learning rate")
    return Fit(ising(edges, *parameters, update="heat_bath"), np.array(losses))
