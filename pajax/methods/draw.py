"""Equally weighted samples from weighted runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from pajax._arrays import AnyArray, PyTree, float_dtype, is_traced, tracing_defaults
from pajax._checks import as_key, key_words, whole_number
from pajax.analysis.averaging.inputs import for_each_sample
from pajax.analysis.averaging.weighting import weights
from pajax.analysis.thermal.pooling import finite_steps, log_denominators
from pajax.annealing.resampling import MAX_POPULATION, RESAMPLINGS, owners
from pajax.records.run import Run, RunsOrResult, checked_runs, kept_states, plain_states


@functools.partial(jax.jit, static_argnames=("count", "shuffled"))
def _choose(key: Array, chances: AnyArray, count: int, shuffled: bool) -> tuple[Array, Array]:
    """The run and the place of each draw. Systematic resampling repeats a state only if it must."""
    pick_key, order_key = jax.random.split(key)
    chosen = owners(RESAMPLINGS["systematic"](pick_key, count * chances.ravel(), count), count)
    return jnp.divmod(jax.random.permutation(order_key, chosen) if shuffled else chosen, chances.shape[1])


@tracing_defaults
def draw(key: Array, runs: RunsOrResult, count: int) -> PyTree:
    """Equally weighted states at the last beta, in random order, from runs made with `keep=`.

    A run gives states in proportion to its free-energy weight, so their bias vanishes as the number of runs
    grows, like that of a weighted average. States repeat where `count` asks for more than a run kept. Under an
    umbrella they come from all steps, each of which keeps a 32nd as many.

    Returns:
        The states along axis 0, or `(samples, count, ...)` for disorder samples. Spins are int8 ±1.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5, keep=100)
        >>> pajax.draw(jax.random.key(1), runs, 50).shape
        (50, 8, 8)
    """
    return drawn(key, checked_runs(runs), count, shuffled=True)


def _last_states(runs: Run) -> tuple[PyTree, AnyArray]:
    """The kept states as `(..., runs, n)`, and the chance of each. The chances of one sample add up to 1."""
    kept = kept_states(runs)
    room, chances = jax.tree.leaves(kept.states)[0].shape[len(runs.shape)], weights(runs)[..., -1] / kept.count
    there = np.arange(room).reshape(*[1] * len(runs.shape), -1) < kept.count[..., None]
    return kept.states, there * chances[..., None]


def _chances_of_all_steps(runs: Run) -> np.ndarray:
    """The chance of each state that any step has kept, at the last beta, by the multi-histogram formula."""
    assert runs.states_by_step is not None
    (counts, energies, _), used = runs.states_by_step, finite_steps(runs)
    if not counts.all():
        raise ValueError("some steps under this umbrella kept no states: pass keep= from the first call on")
    run, step, _ = there = np.nonzero((np.arange(energies.shape[-1]) < counts[..., None]) & used[:, None])
    visits, energies = (weights(runs) * runs.dwell.mean(0) / counts)[run, step], energies[there].astype(float)
    chances = np.zeros(runs.states_by_step.energies.shape)
    chances[there] = softmax(np.log(visits) - runs.betas[0, -1] * energies - log_denominators(runs, energies, used))
    return chances.swapaxes(1, 2).reshape(len(runs), -1)


def _states_of_all_steps(runs: Run) -> tuple[PyTree, AnyArray]:
    """Like `_last_states`, from all steps under an umbrella. Their order keeps relatives close."""
    assert runs.states_by_step is not None
    structure, axes = jax.tree.structure(kept_states(runs).states), len(runs.shape)
    chances = for_each_sample(_chances_of_all_steps, runs)
    leaves = [np.swapaxes(leaf, axes, axes + 1) for leaf in runs.states_by_step.states]
    leaves = [leaf.reshape(*runs.shape, -1, *leaf.shape[axes + 2 :]) for leaf in leaves]
    return jax.tree.unflatten(structure, leaves), chances


def drawn(key: Array, runs: Run, count: int, shuffled: bool) -> PyTree:
    states, chances = (_states_of_all_steps if runs.states_by_step else _last_states)(runs)
    count, axes = whole_number("count", count, 1, MAX_POPULATION), len(runs.shape)
    chances = chances.astype(float_dtype()).reshape(-1, *chances.shape[-2:])
    keys = jax.random.split(as_key(key_words(key)), len(chances))
    run, place = jax.vmap(functools.partial(_choose, count=count, shuffled=shuffled))(keys, chances)

    def picked(leaf: AnyArray) -> AnyArray:
        leaf = jnp.asarray(leaf) if is_traced(run) else leaf
        state = leaf.shape[axes + 1 :]
        chosen = leaf.reshape(*chances.shape, *state)[np.arange(len(chances))[:, None], run, place]
        return chosen.reshape(*runs.shape[:-1], count, *state)

    occupied = runs.origin.traits.occupied
    return plain_states(runs.system, jax.tree.map(picked, states), occupied[..., 0, :] if runs.shape else occupied)
