"""Refuse the derivatives that a `Target`'s log-density cannot give."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import PyTree, is_traced
from pajax._no_derivative import closure_as_inputs, constant, is_perturbed, one_tangent, refused
from pajax.models.target import Target

_NUDGE = 0.01  # of a parameter
_THEN = "Then pajax.log_partition and pajax.average can differentiate it"
_ONLY_SAMPLED = (
    "this derivative is by a parameter of the Target's sample, which its density does not know. Give "
    f"Target.from_energy the log_prior, normalised or not. {_THEN}"
)
_MOVING_EDGE = (
    "this derivative is by a parameter that moves the edge of the Target's allowed region, where ln v jumps. Make "
    f"the edge soft, or scale the state so that the edge stays. {_THEN}"
)


def _edge_moves(densities: Callable[[Sequence[Any]], Array], inputs: list[Any], tangents: list[Any]) -> Array:
    """Whether a nudge of the parameters, one way or the other, forbids some of the replicas but not all."""
    generator = np.random.RandomState(0)
    nudges = [
        _NUDGE * (abs(value) + _NUDGE) * generator.uniform(0.5, 1.5, np.shape(value)) if is_perturbed(tangent) else None
        for value, tangent in zip(inputs, tangents, strict=True)
    ]

    def moves(sign: int) -> Array:
        nudged = [
            v if n is None else jnp.asarray(v + sign * n, jnp.result_type(v))
            for v, n in zip(inputs, nudges, strict=True)
        ]
        forbidden = (densities(nudged) == -jnp.inf) & allowed
        return forbidden.any() & ~forbidden.all()

    allowed = jnp.isfinite(densities(inputs))
    return moves(1) | moves(-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(densities: Callable, of_sample: list[Any], of_prior: list[Any], of_densities: list[Any]) -> Array:
    return jnp.zeros(())


def _judge(densities: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (of_sample, of_prior, of_densities), zero = tangents, _guard(densities, *primals)
    if any(map(is_perturbed, of_sample)) and not any(map(is_perturbed, of_prior)):
        return zero, refused(of_sample, _ONLY_SAMPLED)
    moves = _edge_moves(densities, constant(primals[2]), of_densities)
    if not is_traced(moves) and moves:
        return zero, refused(of_densities, _MOVING_EDGE)
    return zero, jnp.where(moves, jnp.nan, 0) * one_tangent(of_densities)


_guard.defjvp(_judge, symbolic_zeros=True)


def guard(target: Target, of_sample: list[Any], first: PyTree, last: PyTree, betas: Array) -> Array:
    """0, with a derivative that raises, or under `jit` is NaN. `of_sample` is what drew the `first` states."""
    of_prior = closure_as_inputs(lambda: target.first_log_densities(first, betas[0]))[1]
    densities, of_densities = closure_as_inputs(
        lambda: jnp.concatenate([target.first_log_densities(first, betas[0]), target.log_densities(last, betas[-1])])
    )
    return _guard(densities, of_sample, of_prior, of_densities)
