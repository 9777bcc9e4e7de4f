"""What the native engines share. A replica is a row, as files hold it, and a step is one call.

The C++ reads its arrays in the order in which they are listed here. Each has two axes.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, ceil_div, float_dtype, namespace
from pajax._threefry import random_words
from pajax._xla import take_rows
from pajax.engines import measurements
from pajax.engines.layout import Layout
from pajax.engines.measurements import Packed
from pajax.engines.native.library import target_name
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.wolff import bond_gaps, bond_sites

Arrays = list[AnyArray]


def _with_two_axes(values: AnyArray, dtype: AnyArray) -> AnyArray:
    values = namespace(values).asarray(values, dtype)
    return values if values.ndim == 2 else values.reshape(values.size, 1)


def indices(values: AnyArray) -> AnyArray:
    return _with_two_axes(values, np.int32)


def numbers(values: AnyArray) -> AnyArray:
    return _with_two_axes(values, float_dtype())


def links(owners: np.ndarray, rows: np.ndarray, others: np.ndarray, places: int) -> Arrays:
    """Where the links of each place begin, and the row and the other places of each link."""
    order = np.argsort(owners, kind="stable")
    starts = np.append(0, np.bincount(owners, minlength=places).cumsum())
    return [indices(starts), indices(np.column_stack([rows, others])[order])]


def led_by_each(sites: np.ndarray, ghost: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owners, rows and other places of the links of rows `(n, k)`. The ghost, which pads short rows, owns none."""
    owners, columns = sites.T.ravel(), range(sites.shape[1])
    others = np.concatenate([np.delete(sites, column, 1) for column in columns])
    return (
        owners[owners != ghost],
        np.tile(np.arange(len(sites)), len(columns))[owners != ghost],
        others[owners != ghost],
    )


@functools.lru_cache(maxsize=16)
def sweep_order(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The sites colour by colour, as XLA visits them; and the place of each in that order."""
    order = np.argsort(layout.colours, kind="stable")
    return order, np.argsort(order)


@dataclasses.dataclass(frozen=True)
class RowEngine:
    layout: Layout
    waves: bool

    replicas_a_lane: ClassVar[int]

    def restore(self, model: Hamiltonian, stored: Array) -> Packed:
        return Packed(stored, measurements.unmeasured(model, self.waves, len(stored)))

    def take(self, replicas: Packed, indices: Array) -> Array:
        return take_rows(replicas.words, indices)

    def measure(self, model: Hamiltonian, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def clusters(self, model: Hamiltonian) -> Arrays:
        if not self.layout.update.clusters:
            return [indices(0)]
        bonds, count = bond_sites(self.layout.active_forms), model.num_spins
        gaps, allowed = bond_gaps({name: model.terms[name] for name in self.layout.active})
        return [indices(1), indices(bonds), numbers(gaps), indices(allowed), *links(*led_by_each(bonds, count), count)]

    def call(
        self, handler: str, key: Array | None, rows: Array, parents: AnyArray, beta: AnyArray, sweeps: AnyArray,
        tables: Sequence[AnyArray], results: int,
    ) -> tuple[Array, Array]:  # fmt: skip
        """The swept copies of the parents, and what the tables measure of them, `(results, replicas)`."""
        lanes, flat = ceil_div(len(parents), self.replicas_a_lane), rows.reshape(len(rows), -1)
        seeds = jnp.zeros((lanes + 1, 4), jnp.uint32) if key is None else random_words(key, lanes + 1, 4)
        shapes = [((len(parents), flat.shape[1]), rows.dtype), ((len(parents), results), float_dtype())]
        step = jax.ffi.ffi_call(
            target_name(handler, float_dtype()),
            [jax.ShapeDtypeStruct(*each) for each in shapes],
            vmap_method="expand_dims",
        )
        order = indices(sweep_order(self.layout)[0])
        children, found = step(flat, indices(parents), order, seeds, indices(sweeps), numbers(beta), *tables)
        return children.reshape(len(parents), *rows.shape[1:]), found.T
