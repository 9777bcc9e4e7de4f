"""Sweeps and energies for dense couplings of two states, by matrix products. Slots are the sites in their own order."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, pad_to_multiple, tree_sum
from pajax._threefry import threefry
from pajax._xla import unfused
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.changes import ChangeCount
from pajax.engines.xla.dense_terms import product
from pajax.engines.xla.packing import bit_positions, by_replica
from pajax.engines.xla.real_bonds import uniform_of
from pajax.engines.xla.sweeps import Swept
from pajax.models.moves.local import Local
from pajax.records.words import WORD

_TOGETHER = 4  # sites that correct the fields of their word at once


def coupling_matrix(edges: np.ndarray, couplings: Array, num_spins: int) -> Array:
    """The couplings as a symmetric matrix, padded to whole words."""
    size = num_spins + -num_spins % WORD
    half = jnp.zeros((size, size), couplings.dtype).at[edges[:, 0], edges[:, 1]].add(couplings)
    return half + half.T


def _spins(slices: Array, matrix: Array) -> Array:
    """The spins as ±1, with the columns of `codes_of`. Rows past the last site are up, and have no couplings."""
    bits = (pad_to_multiple(slices[:-1], WORD)[:, None] >> bit_positions(WORD, 1, 3)) & 1
    return jnp.where(bits, -1, 1).astype(matrix.dtype).reshape(len(matrix), -1)


def dense_energy(slices: Array, matrix: Array) -> Array:
    spins = _spins(slices, matrix)
    return by_replica(-tree_sum(spins * product(matrix, spins), axis=0) / 2)


def _flips_in_turn(local: Array, old: Array, limit: Array, inside: Array) -> Array:
    """Bit i says whether site i flips. One formula with one result is one kernel on a GPU."""
    changes, flips = list[Array](), []
    for site in range(WORD):
        field = sum((inside[site, i] * earlier for i, earlier in enumerate(changes)), local[site])
        flipping = old[site] * field <= limit[site]
        changes.append(jnp.where(flipping, -2 * old[site], 0))
        flips.append(jnp.where(flipping, np.uint32(1 << site), np.uint32(0)))
    return add_all(flips)


def dense_sweeps(
    slices: Array,
    matrix: Array,
    fields: Array,
    beta: Array,
    sweeps: Sweeps,
    key: Sequence[Array],
    first_lane: Array,
    move: Local,
    site_shares: AnyArray,
) -> Swept:
    """The fields on a word's 32 sites come from one product, and are then corrected for each site that flips."""
    words, lanes, padded_fields = len(matrix) // WORD, slices.shape[1], pad_to_multiple(fields, WORD)[:, None]

    def limits(sweep: Array, word: Array) -> Array:
        """A spin flips if half of β ΔE is below its limit."""
        row, bit, lane = (lax.broadcasted_iota(jnp.uint32, (WORD, WORD, lanes), axis) for axis in range(3))
        first_row, sweep, offset = (part.astype(jnp.uint32) for part in (word * WORD, sweep, first_lane))
        return move.limit(uniform_of(threefry(key, (row + first_row, sweep, bit, lane + offset))[0], beta.dtype)) / 2

    def one_sweep(sweep: Array, active: Array | bool, before: tuple[Array, ChangeCount]) -> tuple[Array, ChangeCount]:
        def visit(word: Array, spins: Array) -> Array:
            rows, old, own_fields = (
                lax.dynamic_slice_in_dim(a, word * WORD, WORD) for a in (matrix, spins, padded_fields)
            )
            inside = lax.dynamic_slice_in_dim(rows, word * WORD, WORD, axis=1) * beta
            real = word * WORD + lax.broadcasted_iota(jnp.int32, (WORD, 1, 1), 0) < len(fields)
            limit = unfused(lambda: jnp.where(real & active, limits(sweep, word), -jnp.inf)).reshape(WORD, -1)

            def in_turn(part: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                local, changes = carry
                here = [lax.dynamic_slice_in_dim(a, part * _TOGETHER, _TOGETHER) for a in (local, old, limit, inside)]
                among = lax.dynamic_slice_in_dim(here[3], part * _TOGETHER, _TOGETHER, axis=1)
                change: list[Array] = []
                for site, (field, spin, most) in enumerate(zip(*here[:3], strict=True)):
                    field = sum((among[site, i] * earlier for i, earlier in enumerate(change)), field)
                    change.append(jnp.where(spin * field <= most, -2 * spin, 0))
                change = list(stacked := unfused(lambda: jnp.stack(change)))
                local = sum((row[:, None] * own[None] for row, own in zip(here[3], change, strict=True)), local)
                return local, lax.dynamic_update_slice_in_dim(changes, stacked, part * _TOGETHER, 0)

            local = beta * (product(rows, spins) + own_fields)
            if sweeps.on_cpu:
                new = old + lax.fori_loop(0, WORD // _TOGETHER, in_turn, (local, jnp.zeros_like(old)))[1]
            else:
                flips = lax.optimization_barrier(_flips_in_turn(local, old, limit, inside))
                new = jnp.where((flips[None] >> bit_positions(WORD, 0, 2)) & 1 == 1, -old, old)
            return lax.dynamic_update_slice_in_dim(spins, new, word * WORD, 0)

        spins = lax.fori_loop(np.int32(0), np.int32(words), visit, before[0])
        return spins, before[1].after(spins)

    spins = _spins(slices, matrix)
    spins, count = sweeps.repeat(one_sweep, (spins, ChangeCount.starting_from(spins)))
    spins = spins[: len(fields)].reshape(len(fields), WORD, lanes)
    down = jnp.where(spins < 0, np.uint32(1) << bit_positions(WORD, 1, 3), np.uint32(0))
    return Swept(jnp.pad(tree_sum(down, axis=1), ((0, 1), (0, 0))), count.mean(pad_to_multiple(site_shares, WORD)))
