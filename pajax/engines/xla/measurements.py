"""What every engine for a Hamiltonian measures of a replica, while it is in the cache."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import add_all, float_dtype, tree_sum
from pajax._xla import take_rows, unfused
from pajax.engines.xla.packing import count_by_bit
from pajax.geometry.patterns import Sums, order_sums, wave_sums
from pajax.models.hamiltonians import SIGNED, Hamiltonian
from pajax.records.system import term_column
from pajax.records.words import WORD

# The order parameter's components `(sums · components, replicas)`, for some weighted sums over the sites.
Projection = Callable[[Sums], Array]


def unmeasured(model: Hamiltonian, waves: bool, count: int) -> dict[str, Array]:
    names = ["energy", "magnetization", *map(term_column, model.terms), *[SIGNED] * model.structure.signed]
    shapes: dict[str, tuple] = dict.fromkeys(names, ())
    if waves and model.graph.lattice:
        shapes["structure_factor"] = (len(model.graph.lattice.shape),)
    return {name: jnp.zeros((count, *shape), float_dtype()) for name, shape in shapes.items()}


def total_energy(model: Hamiltonian, energies: dict[str, Array]) -> Array:
    return add_all(
        [jnp.asarray(model.terms[name].strength, float_dtype()) * energies[name] for name in sorted(energies)]
    )


def measured(model: Hamiltonian, energies: dict[str, Array], uniform: Array, project: Projection, waves: bool) -> dict:
    """`uniform` is the order parameter of all sites alike, `(components, replicas)`."""
    order, lattice = model.structure.order, model.graph.lattice
    total = uniform if order is None else project(order_sums(order))
    found = {term_column(name): energy for name, energy in energies.items()}
    found["energy"] = total_energy(model, energies)
    found["magnetization"] = jnp.abs(total[0]) if len(total) == 1 else jnp.sqrt(tree_sum(total**2, axis=0))
    if model.structure.signed:
        found[SIGNED] = uniform[0] / model.num_spins
    if waves and lattice:
        found["structure_factor"] = structure_factors(project, wave_sums(lattice, order), model.num_spins)
    return found


def structure_factors(project: Projection, waves: list[Sums], num_spins: int) -> Array:
    """|Σ s exp(i k x)|² / N, as `(replicas, waves)`."""
    return jnp.stack([tree_sum(project(wave) ** 2, axis=0) / num_spins for wave in waves], axis=-1)


def weighted(weights: np.ndarray, values: Array) -> Array:
    """`(a, n)` times `(n, ...)`, in a fixed order."""
    factors = weights.T.reshape(*weights.T.shape, *[1] * (values.ndim - 1)).astype(values.dtype)
    return unfused(lambda: tree_sum(values[:, None] * factors, axis=0))


def counted(marked: Array, slots: np.ndarray, sums: Sums) -> Array:
    """The sums, `(sums, 1 + kinds, replicas)`, of the sites with no bit in `(slots, kinds, lanes)`, and with each."""
    gathered = unfused(lambda: take_rows(marked.reshape(len(marked), -1), slots.ravel()))
    counts = count_by_bit(gathered.reshape(len(slots), -1)).reshape(WORD, slots.shape[1], *marked.shape[1:])
    counts = unfused(lambda: jnp.moveaxis(counts, 0, 2).astype(jnp.int32).astype(float_dtype()))
    found = weighted(sums.weights, counts).swapaxes(2, 3).reshape(len(sums.weights), marked.shape[1], -1)
    return with_the_rest(found, sums.weights @ (sums.sites >= 0).sum(0))


def with_the_rest(parts: Array, whole: np.ndarray) -> Array:
    """Along axis 1, what the parts leave of the whole, and then the parts."""
    return jnp.concatenate([(whole[:, None].astype(parts.dtype) - tree_sum(parts, axis=1))[:, None], parts], axis=1)
