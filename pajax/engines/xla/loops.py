"""The walks of a `Loop` in plain JAX. All replicas take their steps together, until the last has closed its loop."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._threefry import random_words
from pajax._xla import take_rows
from pajax.models.moves.loop import Loop

MOST_ATTEMPTS = 8  # in a sweep, since the whole state is measured after each


class _Walks(NamedTuple):
    """Each array but the first has a leading axis of replicas."""

    steps: Array
    walking: Array
    row: Array
    flux: Array  # with which the walk entered its row
    entrance: Array  # the place where it did
    turned_at: Array  # for each site: the step that turned it, or 0
    entered_at: Array  # for each row and flux: the steps before the walk was there, or -1
    tail: Array  # the steps before the closed loop


def with_a_loop_turned(move: Loop, key: Array, codes: Array, long: Array) -> Array:
    """The codes `(replicas, N)` with one loop turned in each replica. A walk that does not close changes nothing."""
    (rows, width), everyone = move.rows.shape, jnp.arange(len(codes), dtype=jnp.int32)
    site_of, negative = move.rows.ravel(), move.negative.ravel()

    def own(array: Array, columns: Array) -> Array:
        return array.at[everyone.reshape(-1, *[1] * (columns.ndim - 1)), columns].get(mode="promise_in_bounds")

    def with_own(array: Array, columns: Array, values: Array) -> Array:
        return array.at[everyone, columns].set(values, mode="promise_in_bounds", unique_indices=True)

    def below(limit: Array | int, stream: Array | int) -> Array:
        return (random_words(key, len(codes), stream=stream) % jnp.uint32(limit)).astype(jnp.int32)

    def step(now: _Walks) -> _Walks:
        steps, places = now.steps + 1, width * now.row[:, None] + np.arange(width, dtype=np.int32)[None]
        sites = take_rows(site_of, places)
        turned_at = own(now.turned_at, sites)
        spins = own(codes, sites) ^ (turned_at > 0)
        exits = (spins ^ take_rows(negative, places) != now.flux[:, None]) & (places != now.entrance[:, None])
        counts = exits.cumsum(1, dtype=jnp.int32)
        choice = (counts <= below(counts[:, -1].clip(1), steps)[:, None]).sum(1, dtype=jnp.int32).clip(max=width - 1)
        site, before = own(sites, choice), own(turned_at, choice)
        walking = now.walking & (counts[:, -1] > 0) & (long | (before == 0))

        entrance = take_rows(move.partners, own(places, choice))
        row, flux = entrance // width, (own(spins, choice) ^ take_rows(negative, entrance)).astype(jnp.int32)
        earlier = own(now.entered_at, 2 * row + flux)
        closes = walking & (earlier >= 0)
        turned_at = with_own(now.turned_at, site, jnp.where(walking, jnp.where(before > 0, 0, steps), before))
        entered_at = with_own(now.entered_at, 2 * row + flux, jnp.where(long, earlier, steps))
        tail = jnp.where(closes, earlier, now.tail)
        return _Walks(steps, walking & ~closes, row, flux, entrance, turned_at, entered_at, tail)

    start, nowhere = below(2 * rows, 0), jnp.full(len(codes), -1, jnp.int32)
    entered_at = with_own(jnp.full((len(codes), 2 * rows), -1, jnp.int32), start, 0 * start)
    all_tail, untouched = jnp.full_like(start, move.longest_walk), jnp.zeros(codes.shape, jnp.int32)
    first = _Walks(jnp.int32(0), start >= 0, start // 2, start % 2, nowhere, untouched, entered_at, all_tail)
    end = lax.while_loop(lambda now: now.walking.any() & (now.steps < move.longest_walk), step, first)
    return codes ^ (end.turned_at > end.tail[:, None])
