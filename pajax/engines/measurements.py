"""What every engine for a Hamiltonian measures of a replica, from a few sums over its sites."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import add_all, float_dtype, tree_sum
from pajax._xla import unfused
from pajax.geometry.patterns import Sums, order_sums, wave_sums
from pajax.models.hamiltonians import Hamiltonian
from pajax.records.system import FOR_DISTRIBUTION, SIGNED, TWIST, term_column


class Packed(NamedTuple):
    words: Any  # in the engine's own layout
    measured: dict[str, Array]  # each (replicas, ...)


def twists(model: Hamiltonian) -> np.ndarray:
    """`(axes, bonds)`, for the helicity modulus; or nothing."""
    lattice = model.graph.lattice
    return lattice.twists if lattice and model.structure.twisted and len(model.edges) else np.zeros((0, 0))


def unmeasured(model: Hamiltonian, waves: bool, count: int) -> dict[str, Array]:
    names = ["energy", "magnetization", *map(term_column, model.terms), *[SIGNED] * model.structure.signed]
    shapes: dict[str, tuple] = dict.fromkeys(names + [FOR_DISTRIBUTION] * model.structure.for_distribution, ())
    if waves and model.graph.lattice:
        shapes["structure_factor"] = (len(model.graph.lattice.shape),)
    if len(twists(model)):
        shapes[TWIST] = (2,)
    return {name: jnp.zeros((count, *shape), float_dtype()) for name, shape in shapes.items()}


def patterns(model: Hamiltonian, waves: bool) -> list[Sums]:
    """The weighted sums over the sites that `measured` needs."""
    order, lattice = model.structure.order, model.graph.lattice
    return [*([] if order is None else [order_sums(order)]), *(wave_sums(lattice, order) if waves and lattice else [])]


def measured(model: Hamiltonian, energies: dict[str, Array], uniform: Array, projections: list[Array]) -> dict:
    """From the order parameter `(sums · components, replicas)` of all sites alike, and of each of the `patterns`."""
    total, *waves = projections if model.structure.order else [uniform, *projections]
    found = {term_column(name): energy for name, energy in energies.items()}
    found["energy"] = add_all(
        [jnp.asarray(model.terms[name].strength, float_dtype()) * energies[name] for name in sorted(energies)]
    )
    found["magnetization"] = jnp.abs(total[0]) if len(total) == 1 else jnp.sqrt(tree_sum(total**2, axis=0))
    if model.structure.for_distribution:
        found[FOR_DISTRIBUTION] = total[0] if len(total) == 1 else found["magnetization"]
    if model.structure.signed:
        found[SIGNED] = uniform[0] / model.num_spins
    if waves:
        found["structure_factor"] = structure_factors(waves, model.num_spins)
    return found


def structure_factors(waves: list[Array], num_spins: int) -> Array:
    """|Σ s exp(i k x)|² / N, as `(replicas, waves)`."""
    return jnp.stack([tree_sum(wave**2, axis=0) / num_spins for wave in waves], axis=-1)


def twist_terms(model: Hamiltonian, stiffness: Array, currents: list[Array]) -> dict[str, Array]:
    coupling, squares = model.terms["bonds"].strength, add_all([current**2 for current in currents])
    return {TWIST: jnp.stack([coupling * stiffness, coupling**2 * squares / len(currents)], axis=1)}


def weighted(weights: np.ndarray, values: Array) -> Array:
    """`(a, n)` times `(n, ...)`, in a fixed order."""
    factors = weights.T.reshape(*weights.T.shape, *[1] * (values.ndim - 1)).astype(values.dtype)
    return unfused(lambda: tree_sum(values[:, None] * factors, axis=0))


def with_the_rest(parts: Array, whole: np.ndarray) -> Array:
    """Along axis 1, what the parts leave of the whole, and then the parts."""
    return jnp.concatenate([(whole[:, None].astype(parts.dtype) - tree_sum(parts, axis=1))[:, None], parts], axis=1)


def order_parameter(model: Hamiltonian, by_code: Array) -> Array:
    """`(sums · components, replicas)` from `(sums, q, replicas)`. Labels point to the corners of a simplex."""
    values = model.system().values.array  # type: ignore[union-attr]
    if model.has_labels:
        components = (by_code - tree_sum(by_code, axis=1)[:, None] / len(values)) * math.sqrt(
            len(values) / (len(values) - 1)
        )
    else:
        components = weighted(values.reshape(len(values), -1).T, by_code.swapaxes(0, 1))
    return components.reshape(-1, by_code.shape[-1])
