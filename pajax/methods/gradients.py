"""A differentiable ln Z, and maximum likelihood on top of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from pajax._arrays import float_dtype, is_traced, on_device, tracing_defaults, tree_sum
from pajax._checks import as_key, checked_betas, finite_array, key_words, whole_number
from pajax.annealing.recording import over_states
from pajax.annealing.scan import whole_anneal
from pajax.annealing.settings import Settings
from pajax.annealing.state import Schedule, State
from pajax.execution.staging import hides_tracers
from pajax.methods.options import Options
from pajax.methods.samples import checked_model, stacked
from pajax.models.named_ising import checked_edges, ising
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel, SpinModel
from pajax.models.target import Target
from pajax.records.status import raise_on_status


@functools.partial(jax.jit, static_argnames="settings")
def _anneal_for_log_z(words: Array, model: Model, schedule: Schedule, settings: Settings) -> tuple[Array, Array, State]:
    """The compiler drops the measurements, so a step leaves only ln Q and its status behind."""
    run, state = whole_anneal(words, model, schedule, settings)
    return run.origin.log_z0 + tree_sum(run.log_q), run.status, state


def _mean_log_density(model: Model, settings: Settings, state: State, beta: Array) -> Array:
    # Padding is replaced, not only masked: a NaN gradient would survive the mask.
    alive = state.alive(settings.slots)
    living = jnp.where(alive, jnp.arange(len(alive)), 0)
    densities = over_states(lambda states: model.log_densities(states, beta), settings, state.replicas, living)
    return tree_sum(jnp.where(alive, densities, 0)) / alive.sum()


@tracing_defaults
def log_partition(key: Array, model: AnyModel, betas: Any, *, population: int, sweeps: Any) -> Array:
    """One run's ln Z at the last beta, as a scalar that `jax.grad` can differentiate.

    The gradient is ∂ ln Z = ⟨∂ ln v⟩ over the final population. Nothing is differentiated through the
    sampler, so moves may be discrete, and memory does not grow with the number of steps. It reaches
    couplings, fields, strengths, factors, the last beta, and whatever a `Target`'s `log_density` depends on.

    Only first derivatives are right, and only for parameters that do not move the edge of the allowed
    region. Under `jit`, a failed run gives NaN for the value and the gradient.

    Example:
        >>> def log_z(couplings):
        ...     model = pajax.spin_glass(couplings)
        ...     return pajax.log_partition(jax.random.key(0), model, jnp.linspace(0, 1, 11), population=500, sweeps=5)
        >>> jax.grad(log_z)(jnp.full((2, 4, 4), 0.3)).shape
        (2, 4, 4)
    """
    live = checked_model(model)
    betas = checked_betas(betas, live.system().thermal)
    fixed_betas, fixed = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, (betas, live))
    if isinstance(fixed, Target) and hides_tracers(fixed):
        fixed = on_device(fixed).detached(fixed_betas[0])
    options = Options(population=population, sweeps=sweeps, energy_bins=0)
    settings = options.settings(stacked([fixed]))
    schedule = options.schedule(fixed, fixed_betas, settings.system)
    settings = settings.knowing(schedule.sweeps)
    log_z, status, state = lax.stop_gradient(_anneal_for_log_z(key_words(key), fixed, schedule, settings))
    raise_on_status(status, fixed_betas)
    surrogate = _mean_log_density(on_device(live) if isinstance(live, Target) else live, settings, state, betas[-1])
    return log_z + (surrogate - lax.stop_gradient(surrogate)) * jnp.where(status[-1] == 0, 1, jnp.nan)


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
    optimizer: optax.GradientTransformation | None = None,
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
