"""A frozen move for a `Target` that has none."""

import copy
from typing import Any

from jax import Array

from pajax._arrays import tracing_defaults
from pajax._checks import checked_betas, key_words, whole_number
from pajax.execution.staging import is_staged
from pajax.methods.more_bits import with_enough_bits
from pajax.models.target import Target
from pajax.records.paths import Point
from pajax.tuning.pilot import Pilot
from pajax.tuning.relaxation import relax

_MOST_SWEEPS = 16


@with_enough_bits
@tracing_defaults
def tune(key: Array, target: Target, betas: Any, *, population: int) -> Target:
    """The target with a move that a pilot run has tuned at each beta, in place of any that it had.

    The move is Hamiltonian Monte Carlo, or a random walk if JAX cannot differentiate the density. Its mass matrix
    is dense if there are ten replicas for each dimension, and otherwise diagonal. Anneal with another key.

    Example:
        >>> target = pajax.Target.from_energy(sample=jax.random.normal, log_prior=lambda x: -x**2 / 2,
        ...                                   energy=lambda x: 4 * x**2)
        >>> betas = jnp.linspace(0, 1, 6)
        >>> tuned = pajax.tune(jax.random.key(0), target, betas, population=500)
        >>> bool(pajax.anneal(jax.random.key(1), tuned, betas, population=500, sweeps=2).acceptance[-1] > 0.5)
        True
    """
    if not isinstance(target, Target):
        raise TypeError(f"tune is for a Target, got {type(target).__name__}: spin models have their moves")
    if target.lacks_prior:
        raise ValueError("a tuned move needs log_prior, or it would leave the distribution that sample draws")
    target, words = copy.copy(target), key_words(key)
    target.move = None
    if is_staged(target, words, betas):
        raise TypeError("tune decides on the host: call it outside jit and vmap")
    betas = checked_betas(betas, target.thermal)
    pilot = Pilot(words, target, whole_number("population", population, 2), betas)
    pilot.begin()
    for beta in betas[1:]:
        pilot.go(Point(beta, {}))
        relax(pilot, _MOST_SWEEPS)
    assert pilot.tuning is not None
    return target.with_tuning(pilot.tuning)
