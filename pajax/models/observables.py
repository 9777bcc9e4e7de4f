"""The user's own observables, for spin models and targets alike."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pajax._arrays import PyTree, float_dtype
from pajax.models.programs import frozen

Observables = Mapping[str, Any]  # functions, and for spin models terms


def as_pytree(name: str, function: Any) -> jax.tree_util.Partial:
    """Wrap a function so that a model holding it is a pytree. A Partial keeps its arguments as leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r:.80}")
    return function if isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)


def checked_observables(
    observables: Any, built_in: Collection[str], what: str = "observables", but: Any = ()
) -> dict[str, Any]:
    """Each observable as a pytree, except for those of the type `but`."""
    observables = {} if observables is None else observables
    if not isinstance(observables, Mapping) or not all(isinstance(name, str) for name in observables):
        raise TypeError(f"{what} must be a dict from names to functions, got {observables!r:.80}")
    for name in observables:
        if name in built_in:
            raise ValueError(f"{what} cannot be named {name!r}, which is measured already: rename it")
    each = sorted(observables.items())
    return {name: given if isinstance(given, but) else as_pytree(f"{what}[{name!r}]", given) for name, given in each}


def on_spins(observables: dict[str, Any], shape: tuple[int, ...], replicas: int = 1) -> dict[str, Any]:
    """Checked observables, frozen for so many states of this shape."""
    states = [jax.ShapeDtypeStruct(shape, float_dtype())] * replicas
    return {name: frozen(function, *states) for name, function in observables.items()}


def _as_numbers(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"observables[{name!r}] must return a number or one array, got {type(value).__name__}: "
            "give each part a name and a function of its own"
        ) from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"observables[{name!r}] is complex: return its real and imaginary parts, stacked")
    return array.astype(float_dtype())


def evaluate(observables: Observables, *states: PyTree) -> dict[str, Array]:
    return {name: _as_numbers(name, function(*states)) for name, function in observables.items()}


def of_each(observables: Observables, *states: PyTree) -> dict[str, Array]:
    """The observables of each state along axis 0."""
    return jax.vmap(lambda *each: evaluate(observables, *each))(*states) if observables else {}


def flattened(tree: PyTree) -> Array:
    """All numbers of a pytree in one float vector."""
    leaves = [jnp.ravel(leaf).astype(float_dtype()) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros(0, float_dtype()), *leaves])
