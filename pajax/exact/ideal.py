"""The paper's θ = ∞ model: replicas that are only an energy, drawn afresh from the exact distribution."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from pajax._arrays import float_dtype
from pajax.exact.beale import density_of_states
from pajax.models.target import Target


def _draw(energies: Array, log_ratios: Array, beta: Array | float, key: Array) -> Array:
    # ln g reaches 10⁴, too much for float32, so ln p is summed from its steps, outwards from the peak.
    steps = log_ratios - beta * jnp.diff(energies)
    level = jnp.arange(len(steps))
    peak = jnp.argmax(jnp.pad(jnp.cumsum(steps), (1, 0)))
    above = jnp.pad(jnp.cumsum(jnp.where(level >= peak, steps, 0)), (1, 0))
    below = jnp.pad(jax.lax.cumsum(jnp.where(level < peak, -steps, 0), reverse=True), (0, 1))
    return jax.random.choice(key, energies, p=jnp.exp(above + below))


def _redraw(energies: Array, log_ratios: Array, key: Array, state: Array, beta: Array) -> Array:
    return _draw(energies, log_ratios, beta, key)


def _itself(state: Array) -> Array:
    return state


def ideal_ferromagnet(shape: Sequence[int]) -> Target:
    """The two-dimensional ferromagnet with perfect equilibration: anneal it with `sweeps=1`.

    Its only errors are those of a finite population. It has an energy but no magnetization.
    """
    states = density_of_states(shape)
    energies = np.array(list(states), float_dtype())
    log_ratios = np.diff([math.log(count) for count in states.values()]).astype(float_dtype())
    spins = math.prod(map(int, shape))
    return Target.from_energy(
        sample=Partial(_draw, energies, log_ratios, 0.0),
        energy=_itself,
        move=Partial(_redraw, energies, log_ratios),
        log_z0=spins * math.log(2),
        size=spins,
    )
