"""The structure factor at the smallest wave vector of each axis, from sums over the lattice's planes."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import float_dtype, tree_sum
from pajax._xla import take_rows, unfused
from pajax.engines.xla.packing import WORD, count_by_bit


def count_in_planes(slices: Array, planes: np.ndarray) -> Array:
    """The set bits of slices `(rows, kinds, lanes)` in the rows `(n, planes)`, as `(planes, kinds, 32, lanes)`."""
    gathered = unfused(lambda: take_rows(slices.reshape(len(slices), -1), planes.ravel()))
    counts = count_by_bit(gathered.reshape(len(planes), -1)).reshape(WORD, planes.shape[1], *slices.shape[1:])
    return unfused(lambda: jnp.moveaxis(counts, 0, 2).astype(jnp.int32).astype(float_dtype()))


def structure_factors(
    waves: Sequence[tuple[np.ndarray, np.ndarray]], in_planes: Callable[[np.ndarray], Array]
) -> Array:
    """|Σ s exp(i k x)|² / N, along a new last axis for each wave.

    `in_planes(sites)` sums the order parameter over sites `(n, planes)`, to `(planes, components, ...)`.
    """

    def of_wave(sites: np.ndarray, phases: np.ndarray) -> Array:
        sums = in_planes(sites)
        factors = np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, 2, *[1] * (sums.ndim - 1))
        amplitudes = unfused(lambda: tree_sum(sums[:, None] * factors.astype(sums.dtype), axis=0))
        return tree_sum(amplitudes[0] ** 2 + amplitudes[1] ** 2, axis=0) / sites.size

    return jnp.stack([of_wave(*wave) for wave in waves], axis=-1)
