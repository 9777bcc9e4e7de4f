"""Swaps and flips of any spins in plain JAX: one move after another, for all replicas at once.

Each row that a move touches is looked at once, before and after. A penalty that both states avoid then rounds nothing.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, float_dtype, pad_to_multiple, tree_sum
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax._xla import take_rows
from pajax.engines.links import Links
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.real_bonds import uniform_of
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Metropolis
from pajax.models.moves.several import SeveralSites, Swap, flipped_codes
from pajax.models.observables import flattened
from pajax.models.spaces import States
from pajax.models.terms import Form, Interaction

_TEAMS = 8  # of replicas. Each swaps other pairs, so that the copies of one parent soon differ


@functools.lru_cache(maxsize=64)
def _rows_at(form: Form, count: int) -> np.ndarray:
    """`(N, most)`: the rows that hold each site, padded with -1."""
    links = Links.of_each(form.sites.array, count)
    rank = np.arange(links.degrees.max())[None]
    return np.append(links.rows, [-1])[np.where(rank < links.degrees[:, None], links.starts[:-1, None] + rank, -1)]


def _cost(term: Interaction, spins: Array, moved: Array, new: Array) -> Array:
    """Of giving the `moved` sites their `new` spins."""
    rows = take_rows(_rows_at(term.form, len(spins)).astype(np.int32), moved).ravel()
    place = jnp.arange(len(rows))
    first = jnp.where(rows[:, None] == rows[None], place[None], len(rows)).min(1) == place
    weights, rows = jnp.where(first & (rows >= 0), take_rows(flattened(term.weights()), rows.clip(0)), 0), rows.clip(0)
    before, after = list[Array](), list[Array]()
    for sites in take_rows(term.form.sites.array, rows).T:
        is_moved, old = sites[:, None] == moved[None], take_rows(spins, sites)
        now = jnp.where(is_moved.any(1).reshape(-1, *[1] * (old.ndim - 1)), take_rows(new, is_moved.argmax(1)), old)
        before, after = [*before, old], [*after, now]
    there, here = (
        term.energies(rows[:, None], *(jnp.unstack(spin, axis=1) if spin.ndim > 2 else spin for spin in each))
        for each in (after, before)
    )
    return tree_sum(jnp.where(weights[:, None] == 0, 0, weights[:, None] * (there - here)), axis=0)


def _swapped(codes: Array, row: Array, table: AnyArray, word: Array, may_be_free: bool) -> tuple[Array, Array]:
    """Two sites and their new codes, for a row of `Swap.tables`. A site of a free sublattice comes twice."""
    site, start, size = row[0], row[1], abs(row[2]).astype(jnp.uint32)
    first = take_rows(table, start + (word % size).astype(jnp.int32))
    moved = jnp.stack([site, jnp.where(row[2] < 0, site, first)])
    new = take_rows(codes, moved)[::-1]
    if may_be_free:
        place = (word % size + 1 + word // size % jnp.maximum(size - 1, 1)) % size
        second = take_rows(table, start + place.astype(jnp.int32))
        new ^= jnp.where((row[2] < 0) & ((new == first) | (new == second)), first ^ second, 0).astype(new.dtype)
    return moved, new


def _sweep(
    model: Hamiltonian,
    move: SeveralSites,
    beta: Array,
    active: Array | bool,
    sweeps: Sweeps,
    key: Array,
    shared: Array,
    spins: Array,
    slack: Array | None,
) -> tuple[Array, Array | None]:
    """Of codes `(N, replicas)`, or vectors `(N, components, replicas)`. `shared` has a random word for each row."""
    space, rule = model.structure.space, Metropolis(lazy=True)
    rows, table = move.tables(model.occupied) if isinstance(move, Swap) else (move.rows, None)

    def attempt(number: Array, carry: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        (spins, slack), number = carry, sweeps.in_order(number, len(rows))
        moved, words = take_rows(rows, number), random_words(key, spins.shape[-1], stream=number)
        if isinstance(move, Swap):
            moved, new = _swapped(spins, moved, table, shared[number], any(move.composition.free))
        old = take_rows(spins, moved)
        if not isinstance(move, Swap):
            new = take_rows(np.int8(flipped_codes(space)), old) if isinstance(space, States) else -old  # type: ignore[arg-type]
        cost = add_all([_cost(term, spins, moved, new) for term in model.terms.values() if len(term)])
        uniform = uniform_of(words, float_dtype())
        accepted = active & (
            beta * cost <= rule.limit(uniform) if slack is None else (cost <= slack) & (uniform < rule.tried)
        )
        new = jnp.where(accepted.reshape(*[1] * (old.ndim - 1), -1), new, old)
        return spins.at[moved].set(new, mode="promise_in_bounds"), None if slack is None else slack - accepted * cost

    return (
        lax.fori_loop(np.int32(0), np.int32(len(move.rows)), attempt, (spins, slack))
        if len(move.rows)
        else (spins, slack)
    )


def moved(
    model: Hamiltonian, move: SeveralSites, key: Array, spins: Array, beta: Array, slack: Array | None, sweeps: Sweeps
) -> Array:
    """Of `(replicas, N, ...)`. Under a ceiling, `slack` is how far each replica is below it."""
    teams, count = _TEAMS if isinstance(move, Swap) else 1, len(spins)
    own_key, shared_key = (
        as_key(random_words(each, 2, stream=n)) for n, each in enumerate((key, sweeps.shared_key(key)))
    )

    def in_teams(array: Array) -> Array:
        return jnp.moveaxis(pad_to_multiple(array, teams).reshape(-1, teams, *array.shape[1:]), 0, -1)

    def sweep(number: Array, active: Array | bool, carry: tuple) -> tuple:
        keys = as_key(random_words(own_key, teams, 2, stream=number))
        shared = random_words(shared_key, teams, max(len(move.rows), 1), stream=sweeps.in_order(number, sweeps.count))
        return jax.vmap(functools.partial(_sweep, model, move, beta, active, sweeps))(keys, shared, *carry)

    slack = None if slack is None else jnp.where(slack < 0, -jnp.inf, slack)
    swept = sweeps.repeat(sweep, jax.tree.map(in_teams, (spins, slack)))[0]
    return jnp.moveaxis(swept, -1, 0).reshape(-1, *spins.shape[1:])[:count]
