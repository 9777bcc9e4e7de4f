"""Averages and ln Z with derivatives of any order.

The anneal is a constant. With l = ln v of its final replicas, d = l - stop_gradient(l) is zero, but exp(d) has the
derivatives of the weights that would carry those replicas to nearby parameters.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import PyTree, float_dtype, on_device, stacked, tracing_defaults, tree_sum
from pajax._checks import key_words, whole_number
from pajax._no_derivative import closure_as_inputs, constant
from pajax._xla import available_devices, is_accelerator, jit_for, take_rows
from pajax.annealing.recording import over_states
from pajax.annealing.settings import Settings
from pajax.annealing.state import Schedule, State
from pajax.annealing.step import init
from pajax.execution.budget import plan_budget
from pajax.execution.job import Job
from pajax.execution.staging import run_staged
from pajax.methods.options import Options
from pajax.methods.samples import checked_model
from pajax.methods.target_guards import guard
from pajax.methods.traced_diagnosis import zero_after_diagnosis
from pajax.models.spin_model import AnyModel
from pajax.models.target import Target
from pajax.records.run import Run
from pajax.records.status import raise_on_status


def _ends(key: Array, models: PyTree, schedule: Schedule, shape: tuple, settings: Settings, batch: int) -> PyTree:
    """Each run, and its stored replicas. No measurement is returned, so none is made."""

    def ends(run: Run, state: State) -> PyTree:
        run = dataclasses.replace(run, moments=None, best_energy=None, best_state=None)  # type: ignore[arg-type]
        return run, settings.engine.take(state.replicas, jnp.arange(settings.population))

    return run_staged(Job(shape, models, schedule, settings, key), batch, ends)


class _FinalReplicas(NamedTuple):
    """The final replicas of all runs."""

    log_z: Array
    shares: Array  # of the weight
    each: Callable[[Callable], PyTree]  # applies a function to batches of their plain states
    poison: Array  # 0, or NaN in its value or its derivatives where those would be wrong


def _tilted(log_densities: Array, weights: Array) -> tuple[Array, Array]:
    """The change of ln Z, which is 0, and the weights, both with their derivatives.

    The mean is taken out first, or the derivatives of large systems would cancel in 32 bits.
    """
    changes = log_densities - lax.stop_gradient(log_densities)
    mean = tree_sum(weights * changes)
    tilted = weights * jnp.exp(changes - mean)
    growth = jnp.log(tree_sum(tilted))
    return mean + (growth - lax.stop_gradient(growth)), tilted / tree_sum(tilted)


def _pool(
    key: Array, model: AnyModel, betas: Any, shape: tuple[int, ...], diagnose: bool, **effort: Any
) -> _FinalReplicas:
    job = Options(energy_bins=0, **effort).job(shape, stacked([checked_model(model)]), betas, key_words(key))
    if doubt := job.rounding_doubt():
        warnings.warn(doubt, stacklevel=4)
    settings, betas = (job.strided() if is_accelerator() else job).settings, job.schedule.betas
    batch, size = plan_budget(job, job.count, None, available_devices()[:1]).batch, settings.population
    ends = jit_for(_ends, job.models, shape=shape, settings=settings, batch=batch)
    anneal, inputs = closure_as_inputs(lambda: ends(job.key, job.models, job.schedule))
    runs, stored = anneal(constant(inputs))
    log_q, status = runs.log_q, runs.status
    raise_on_status(status.max(0), betas)
    stored = jax.tree.map(lambda leaf: leaf.reshape(job.count * size, *leaf.shape[2:]), stored)

    def each(function: Callable) -> PyTree:
        def take(indices: Array) -> PyTree:
            return jax.tree.map(lambda leaf: take_rows(leaf, indices), stored)

        return over_states(function, settings.system, take, jnp.arange(job.count * size))

    live = on_device(model) if isinstance(model, Target) else model
    weights = jnp.repeat(jax.nn.softmax(tree_sum(log_q - log_q[:1])), size) / size
    change, shares = _tilted(each(lambda states: live.log_densities(states, betas[-1])), weights)
    log_z, poison = live.log_z0 + tree_sum(log_q[0]) + change, jnp.where(status.any(), jnp.nan, 0)
    poison += zero_after_diagnosis(runs) if diagnose else 0
    if isinstance(live, Target):
        # The anneal gives Z over the Z of the first beta, which can depend on the parameters too.
        draw, drawn_from = closure_as_inputs(lambda: init(job.keys[0], live, settings).replicas.words)
        first = draw(constant(drawn_from))
        densities = live.first_log_densities(first, betas[0])
        log_z -= _tilted(densities, jnp.full(len(densities), 1 / len(densities)))[0]
        poison += guard(live, drawn_from, first, stored, betas)
    return _FinalReplicas(log_z, shares, each, poison)


def _poisoned(value: Array, poison: Array) -> Array:
    """The value, which becomes NaN if the `poison` is. Likewise for each of its derivatives."""
    return value * (1 + lax.stop_gradient(poison)) + poison


@tracing_defaults
def log_partition(
    key: Array, model: AnyModel, betas: Any, *, population: int, sweeps: Any, diagnose: bool = True
) -> Array:
    """One run's ln Z at the last beta, with derivatives of any order, forward and reverse.

    They reach couplings, fields, strengths, factors, the last beta, and whatever the model's functions close over.
    Nothing is differentiated through the sampler, so moves may be discrete, and memory does not grow with the number
    of steps. ln v must be continuous in the parameters. Under `jit`, a failed run gives NaN.

    Args:
        diagnose: warn if a few families carry the anneal, also under `jit`, `vmap` and `grad`. That is a call to the
            host, so `jax.export` needs False.

    Example:
        >>> def log_z(couplings):
        ...     model = pajax.spin_glass(couplings)
        ...     return pajax.log_partition(jax.random.key(0), model, jnp.linspace(0, 1, 11), population=500, sweeps=5)
        >>> jax.grad(log_z)(jnp.full((2, 4, 4), 0.3)).shape
        (2, 4, 4)
    """
    pool = _pool(key, model, betas, (), diagnose, population=population, sweeps=sweeps)
    return _poisoned(pool.log_z, pool.poison)


@tracing_defaults
def average(
    key: Array,
    model: AnyModel,
    betas: Any,
    function: Callable[[PyTree], PyTree],
    *,
    population: int,
    sweeps: Any,
    runs: int = 1,
    diagnose: bool = True,
) -> PyTree:
    """⟨function(state)⟩ at the last beta, with the derivatives that `log_partition` has.

    Args:
        function: of one state, as an observable is. It may return any pytree, and close over parameters too.
        runs: independent runs, which are combined with their free-energy weights.
        diagnose: as for `log_partition`.

    Example:
        >>> def magnetization(field):
        ...     model, betas = pajax.ferromagnet((4, 4), field=field), jnp.linspace(0, 0.2, 5)
        ...     return pajax.average(jax.random.key(0), model, betas, jnp.mean, population=10_000, sweeps=5)
        >>> round(float(jax.grad(magnetization)(0.0)), 1)
        0.6
    """
    if not callable(function):
        raise TypeError(f"function must be a function of one state, got {function!r:.80}")
    pool = _pool(key, model, betas, (whole_number("runs", runs, 1),), diagnose, population=population, sweeps=sweeps)

    def mean(values: Array) -> Array:
        values = values.astype(jnp.result_type(values, float_dtype()))
        shares = pool.shares.reshape(-1, *[1] * (values.ndim - 1))
        centre = lax.stop_gradient(tree_sum(shares * values, axis=0))
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        return _poisoned(centre + tree_sum(shares * (values - centre[None]), axis=0), pool.poison)

    return jax.tree.map(mean, pool.each(jax.vmap(lambda state: function(checked_model(model).with_vacancies(state)))))
