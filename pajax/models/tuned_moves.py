"""The moves that a pilot run tunes for a `Target`: Hamiltonian Monte Carlo, or a walk where there is no gradient.

See Neal, MCMC using Hamiltonian dynamics (2011). BlackJAX's kernel would add about a second to every new Target.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from pajax._arrays import AnyArray, PyTree
from pajax._checks import as_key, key_words
from pajax._loops import Stride, if_active, repeat
from pajax._threefry import normal_numbers, random_words
from pajax._xla import take_rows
from pajax.records.parts import Tuning

# Each replica draws its own share of the step size. Small steps enter funnels, and no trajectory is periodic.
_JITTER = (0.1, 1.4)
_DIVERGENT = 1000  # the error in a trajectory's energy from which Stan and BlackJAX call it so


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


class Mishaps(NamedTuple):
    diverged: Array
    beyond_a_wall: Array  # of those, the ones that were sound but ended outside the support


def _product(scale: Array, vector: Array) -> Array:
    """A triangular `scale` is often diagonal, and then needs no matrix product."""
    if scale.ndim == 1:
        return scale * vector
    return lax.cond(jnp.tril(scale, -1).any(), lambda: scale @ vector, lambda: scale.diagonal() * vector)


def _trajectory(density: Callable, momentum: Array, step: Array, length: Array, leaps: Stride | None) -> tuple:
    """Leapfrog steps from the origin: the end, and the changes of ln v and of the kinetic energy.

    The first pass only finds the force at the origin. So a CPU traces and compiles the user's density once.
    """

    def leap(number: Array, active: Array | bool, now: tuple) -> tuple:
        position, momentum, first, _ = now
        position = jnp.where(number > 0, position + step * momentum, position)
        value, force = jax.value_and_grad(density)(position)
        # Any force that depends on the position alone keeps the move exact, and NaN would hold a replica for ever.
        force = jnp.where(jnp.isfinite(force), force, 0)
        momentum += jnp.where((number == 0) | (number == length), step / 2, step) * force
        return if_active(active, (position, momentum, jnp.where(number == 0, value, first), value), now)

    zero = jnp.zeros_like(step)
    now, done = (jnp.zeros_like(momentum), momentum, zero, zero), 0
    if leaps:  # an accelerator's stride is sized for `length` passes, so the first pass goes before it
        now, done = leap(jnp.int32(0), True, now), 1
    end, last_momentum, first, last = repeat(length + 1 - done, leaps, lambda n, *rest: leap(n + done, *rest), now)
    return end, last - first, (last_momentum**2 - momentum**2).sum() / 2


def tuned_step(
    log_density: Callable,
    chart: Chart,
    tuning: Tuning,
    key: Array,
    state: PyTree,
    beta: Array,
    leaps: Stride | None = None,
) -> tuple[PyTree, Mishaps]:
    """The new state, and how its trajectory went. The tuning is that of the first knot at or above beta."""
    knot = jnp.minimum((tuning.betas < beta).sum(), len(tuning.betas) - 1)
    _, scale, step_size, length = jax.tree.map(lambda part: take_rows(part, knot), tuning)
    start, unravel = chart.position(state)

    def shifted(whitened: Array) -> tuple[PyTree, AnyArray]:
        shift = _product(scale, whitened)
        return chart.from_free(unravel(start + shift.astype(start.dtype)))

    def density(whitened: Array) -> Array:
        moved, volume = shifted(whitened)
        return jnp.asarray(log_density(moved, beta) + volume, scale.dtype)

    words = random_words(as_key(key_words(key)), 2 + len(start))
    normal, (share, uniform) = normal_numbers(words[2:], scale.dtype), (words[:2].astype(scale.dtype) + 0.5) * 2.0**-32
    step = step_size * (_JITTER[0] + (_JITTER[1] - _JITTER[0]) * share)
    if length is None:
        end, rise, heat = step * normal, density(step * normal) - density(jnp.zeros_like(normal)), 0
    else:
        end, rise, heat = _trajectory(density, normal, step, length, leaps)
    accepted, diverged = jnp.log(uniform) <= rise - heat, ~(rise - heat >= -_DIVERGENT) & (length is not None)
    mishaps = Mishaps(diverged, diverged & (rise == -jnp.inf) & (heat < _DIVERGENT))
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), shifted(end)[0], state), mishaps


def tuned_move(log_density: Callable, chart: Chart, tuning: Tuning, key: Array, state: PyTree, beta: Array) -> PyTree:
    return tuned_step(log_density, chart, tuning, key, state, beta)[0]
