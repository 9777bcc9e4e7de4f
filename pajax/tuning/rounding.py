"""Whether floats are fine enough for a `Target`'s states. If the last bit of a state matters, a move biases ln Z."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import PyTree, enable_x64, float_dtype
from pajax.models.target import NeedsMoreBits, Target

_MOST_ROUGHNESS = 2.5e-3  # which is about the bias of ln Z


def roughness(target: Target, states: PyTree, beta: Array) -> Array:
    """For each array of a state: the mean square, cut off at 1, of what a change in its last bits does to ln v."""
    leaves, structure = jax.tree.flatten(states)

    def densities(changed: Array) -> Array:
        def nudged(number: int, leaf: Array) -> Array:
            signs = (1 - 2 * (jnp.arange(len(leaf)) % 2)).reshape(-1, *[1] * (leaf.ndim - 1))
            return leaf + leaf * ((changed == number) * signs * jnp.finfo(leaf.dtype).eps).astype(leaf.dtype)

        return target.log_densities(jax.tree.unflatten(structure, [nudged(*each) for each in enumerate(leaves)]), beta)

    each = lax.map(densities, jnp.arange(-1, len(leaves)))
    return jnp.fmin((each[1:] - each[:1]) ** 2, 1).mean(1)


def _is_the_same_in_64_bits(target: Target, beta: float) -> bool:
    """Whether tracing it again in 64 bits gives the same density.

    Its functions may name a dtype, or read changed arrays.
    """

    def densities(states: PyTree) -> np.ndarray:
        forms = jax.eval_shape(Target.probe_states, target)
        states = jax.tree.map(lambda leaf, form: leaf.astype(form.dtype), states, forms)
        return np.asarray(jax.jit(Target.log_densities)(target, states, float_dtype().type(beta)), float)

    states = jax.device_get(jax.jit(Target.probe_states)(target))
    narrow = densities(states)
    try:
        with enable_x64(True):
            return bool(np.isclose(densities(states), narrow, 1e-4, 1e-3).mean() >= 0.5)
    except (TypeError, ValueError):
        return False


def is_too_rough(rough: np.ndarray) -> bool:
    return not rough.sum() <= _MOST_ROUGHNESS


def rounding_doubt(target: Target, rough: np.ndarray, beta: float, where: str) -> str | None:
    """A sentence, if the `roughness` is too large. Raises `NeedsMoreBits` instead where those may help."""
    if not is_too_rough(rough):
        return None
    if float_dtype() == np.float32 and _is_the_same_in_64_bits(target, beta or 1):
        raise NeedsMoreBits
    place, leaf = jax.tree.leaves_with_path(jax.eval_shape(Target.probe_states, target))[rough.argmax()]
    name = jax.tree_util.keystr(place, simple=True, separator=".") or "the state"
    return (
        f"At {where} the density changes with the last bit of {name!r} in {leaf.dtype}, as when draws round "
        "to an end of their range. That biases ln Z. Sample its logit or logarithm, or its distance from the peak."
    )
