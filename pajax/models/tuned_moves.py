"""The moves that a pilot run tunes for a `Target`: Hamiltonian Monte Carlo, or a walk where there is no gradient."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from pajax._arrays import AnyArray, PyTree
from pajax._checks import as_key, key_words
from pajax._loops import Stride, if_active, repeat
from pajax._threefry import random_words
from pajax.records.parts import Tuning

# Each replica draws its own share of the step size. Small steps enter funnels, and no trajectory is periodic.
_JITTER = (0.1, 1.4)


def _unchanged(state: PyTree) -> PyTree:
    return state


def _with_no_volume(free: PyTree) -> tuple[PyTree, float]:
    return free, 0.0


class Chart(NamedTuple):
    """The coordinates in which the move works, which are free of constraints."""

    to_free: Callable[[PyTree], PyTree] = Partial(_unchanged)
    from_free: Callable[[PyTree], tuple[PyTree, AnyArray]] = Partial(_with_no_volume)  # with ln |det| of its Jacobian

    def position(self, state: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(state)):
            raise TypeError("a tuned move needs a state of floats: write a move for the discrete parts")
        return ravel_pytree(self.to_free(state))


@jax.custom_vjp
def _with_finite_gradient(position: Array) -> Array:
    """Any force that depends on the position alone keeps the move exact, and NaN would hold a replica for ever."""
    return position


_with_finite_gradient.defvjp(
    lambda position: (position, None), lambda _, force: (jnp.where(jnp.isfinite(force), force, 0),)
)


def _whole_trajectory(length: Array, leaps: Stride | None, *energies: Callable) -> Callable:
    """As one step of an integrator for BlackJAX, whose own loop has no stride."""
    from blackjax.mcmc.integrators import velocity_verlet

    leap = velocity_verlet(*energies)
    return lambda start, size: repeat(
        length, leaps, lambda _, active, now: if_active(active, leap(now, size), now), start
    )


def tuned_step(
    log_density: Callable,
    chart: Chart,
    tuning: Tuning,
    key: Array,
    state: PyTree,
    beta: Array,
    leaps: Stride | None = None,
) -> tuple[PyTree, Array]:
    """The new state, and whether its trajectory diverged. The tuning is that of the first knot at or above beta."""
    import blackjax  # here, because it is slow to import

    knot = jnp.minimum((tuning.betas < beta).sum(), len(tuning.betas) - 1)
    (start, unravel), scale = chart.position(state), jnp.asarray(tuning.scales)[knot]

    def shifted(whitened: Array) -> tuple[PyTree, AnyArray]:
        shift = scale @ whitened if scale.ndim == 2 else scale * whitened
        return chart.from_free(unravel(_with_finite_gradient(start + shift.astype(start.dtype))))

    def density(whitened: Array) -> Array:
        moved, volume = shifted(whitened)
        return jnp.asarray(log_density(moved, beta) + volume, scale.dtype)

    words = random_words(as_key(key_words(key)), 3)
    key, share = as_key(words[:2]), _JITTER[0] + (_JITTER[1] - _JITTER[0]) * words[2].astype(scale.dtype) * 2.0**-32
    step = jnp.asarray(tuning.step_sizes)[knot] * share
    origin = jnp.zeros(len(start), scale.dtype)
    if tuning.lengths is None:
        walk = blackjax.additive_step_random_walk.normal_random_walk(density, step * jnp.ones_like(origin))
        (end, info), diverged = walk.step(key, walk.init(origin)), jnp.array(False)
    else:
        whole = functools.partial(_whole_trajectory, jnp.asarray(tuning.lengths)[knot], leaps)
        hmc = blackjax.hmc(density, step, jnp.ones_like(origin), 1, integrator=whole)
        end, info = hmc.step(key, hmc.init(origin))
        diverged = info.is_divergent
    return jax.tree.map(
        lambda new, old: jnp.where(info.is_accepted, new, old), shifted(end.position)[0], state
    ), diverged


def tuned_move(log_density: Callable, chart: Chart, tuning: Tuning, key: Array, state: PyTree, beta: Array) -> PyTree:
    return tuned_step(log_density, chart, tuning, key, state, beta)[0]
