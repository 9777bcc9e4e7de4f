"""The parts of adding up a `Reading` that the engines share."""

import functools
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, tree_sum
from pajax._xla import map_in_batches, sum_over_rows, take_rows, unfused
from pajax.measurements.reading import Key
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.observables import flattened
from pajax.models.terms import Interaction

_NUMBERS_AT_ONCE = (2**17, 2**28)  # on a CPU and elsewhere
_LANES = 16


def replicas_at_once(numbers: int) -> tuple[int, ...]:
    """The last arguments of `map_in_batches`, for replicas of so many numbers each."""
    return (*(max(_LANES, most // numbers) for most in _NUMBERS_AT_ONCE), _LANES)


def total_of(term: Interaction, spins: Array, places: AnyArray) -> Array:
    """The energy of any term, from codes `(n, replicas)` or vectors `(n, components, replicas)`. `places` stands for
    its sites.
    """

    def of_rows(rows: Array, *columns: Array) -> Array:
        each = [take_rows(spins, column) for column in columns]
        return term.energies(rows[:, None], *(jnp.unstack(spin, axis=1) if spin.ndim > 2 else spin for spin in each))

    if not len(term):
        return jnp.zeros(spins.shape[-1])
    return sum_over_rows(of_rows, flattened(term.each_factor()), np.arange(len(term), dtype=np.int32), *places.T)


def totals_of_stored(terms: Mapping[Key, Interaction], model: Hamiltonian, stored: Array) -> dict[Key, Array]:
    """The energies of those terms of unit vectors that the C++ cannot measure, in plain JAX."""
    count, shape = model.num_spins, model.structure.space.shape

    def of_batch(replicas: Array) -> dict[Key, Array]:
        spins = take_rows(stored, replicas).reshape(len(replicas), count, *shape)
        spins = unfused(functools.partial(jnp.moveaxis, source=0, destination=-1), spins)
        return {key: total_of(term, spins, term.form.sites.array) for key, term in terms.items()}

    return (
        map_in_batches(of_batch, jnp.arange(len(stored)), *replicas_at_once(count * math.prod(shape))) if terms else {}
    )


def weighted(weights: np.ndarray, values: Array) -> Array:
    """The matrix product of `(a, n)` and `(n, ...)`, added up in a fixed order."""
    factors = weights.T.reshape(*weights.T.shape, *[1] * (values.ndim - 1)).astype(values.dtype)
    return unfused(lambda: tree_sum(values[:, None] * factors, axis=0))


def with_the_rest(parts: Array, whole: np.ndarray) -> Array:
    """Puts before the parts, along axis 1, what they leave of the whole."""
    return jnp.concatenate([(whole[:, None].astype(parts.dtype) - tree_sum(parts, axis=1))[:, None], parts], axis=1)


def by_component(model: Hamiltonian, by_code: Array) -> Array:
    """Sums of the spins as `(sums, components, replicas)`, from counts of each code `(sums, q, replicas)`."""
    values = model.system().values.array  # type: ignore[union-attr]
    if model.has_labels:
        return (by_code - tree_sum(by_code, axis=1)[:, None] / len(values)) * math.sqrt(len(values) / (len(values) - 1))
    return weighted(values.reshape(len(values), -1).T, by_code.swapaxes(0, 1)).swapaxes(0, 1)
