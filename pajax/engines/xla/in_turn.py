"""Swaps, flips and the visits of dense terms in plain JAX: one move after another, for all replicas at once.

Each row that a move touches is looked at once, before and after. A penalty that both states avoid then rounds nothing.
The fields of dense terms come from one matrix product for a block of moves.
"""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, ceil_div, float_dtype, pad_to_multiple, tree_sum
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax._xla import take_rows, unfused
from pajax.engines.links import GHOST, Links
from pajax.engines.protocol import Sweeps
from pajax.engines.steepness import steepness
from pajax.engines.xla.dense_terms import Fields, features_of
from pajax.engines.xla.lookup import stepped
from pajax.engines.xla.real_bonds import uniform_of
from pajax.engines.xla.rotations import dot, normalised, reflected, turn
from pajax.models.energies import contracted, in_row_entries
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local, Metropolis
from pajax.models.moves.several import SeveralSites, Swap, flipped_codes
from pajax.models.observables import flattened
from pajax.models.spaces import States
from pajax.models.terms import Form, Interaction, is_linear, roles

Visiting = Local | SeveralSites
_TEAMS = 8  # of replicas. Each swaps other pairs, so that the copies of one parent soon differ
_SITES_A_BLOCK = 32  # or half as many, if each has several rows of a matrix


def _by_site(links: Links, values: np.ndarray) -> np.ndarray:
    """Sorts a value for each link into a table `(N, most links, ...)`, padded with -1."""
    rank = np.arange(links.degrees.max())[None]
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), -1)]).astype(np.int32)
    return padded[np.where(rank < links.degrees[:, None], links.starts[:-1, None] + rank, -1)]


@functools.lru_cache(maxsize=64)
def _rows_at(form: Form, count: int) -> np.ndarray:
    """The rows that hold each site. A row that names a site twice is listed once."""
    sites = form.sites.array
    named_before = np.tril(sites[:, :, None] == sites[:, None, :], -1).any(2)
    links = Links.of_each(np.where(named_before, GHOST, sites), count)
    return _by_site(links, links.rows)


def _linear_field(term: Interaction, spins: Array, site: Array) -> list[Array]:
    """The field on a unit vector, from a term that is linear in each spin."""
    field = [jnp.zeros(spins.shape[-1])] * spins.shape[1]
    for role in roles(term.form):
        links = Links.of_first(role.sites, role.rows, len(spins))
        rows, others = (take_rows(_by_site(links, table), site) for table in (links.rows, links.others))
        weights = jnp.where(rows < 0, 0, take_rows(flattened(term.weights()), rows.clip(0)))[:, None]
        around = [unfused(take_rows, spins, column.clip(0)) for column in others.T]
        components: list = [lambda c, spin=spin: spin[:, c] for spin in around]
        each = [contracted(entries, components) for entries in role.entries(term.form)[:-1]]  # type: ignore[index]
        field = [part - tree_sum(weights * more, axis=0) for part, more in zip(field, each, strict=True)]
    return field


def _cost(term: Interaction, spins: Array, moved: Array, new: Array) -> Array:
    """The cost of giving the `moved` sites their `new` spins."""
    rows = take_rows(_rows_at(term.form, len(spins)).astype(np.int32), moved).ravel()
    is_real, rows = rows >= 0, rows.clip(0)
    row_sites = take_rows(term.form.sites.array, rows)
    # A row that holds several moved sites is listed by each of them, and counts for the first.
    listed_by = np.arange(len(moved)).repeat(len(rows) // len(moved))
    counts = is_real & ((row_sites[:, :, None] == moved[None, None]).any(1).argmax(1) == listed_by)
    weights = jnp.where(counts, take_rows(flattened(term.weights()), rows), 0)
    before, after = list[Array](), list[Array]()
    for sites in row_sites.T:
        is_moved, old = sites[:, None] == moved[None], take_rows(spins, sites)
        now = jnp.where(is_moved.any(1).reshape(-1, *[1] * (old.ndim - 1)), take_rows(new, is_moved.argmax(1)), old)
        before, after = [*before, old], [*after, now]
    there, here = (
        term.energies(rows[:, None], *(jnp.unstack(spin, axis=1) if spin.ndim > 2 else spin for spin in each))
        for each in (after, before)
    )
    return tree_sum(jnp.where(weights[:, None] == 0, 0, weights[:, None] * (there - here)), axis=0)


def _energy_around(term: Interaction, spins: Array, site: Array, spin: list[Array]) -> Array:
    """The energy of the rows that hold one site, up to a constant, if it had this unit vector."""
    if term.form.energy is in_row_entries and np.array_equal(term.form.sites.array.T, [np.arange(len(spins))] * 2):
        # The rest of a dense term. A CPU is ten times slower if it looks each entry up inside the formula.
        entries = unfused(lambda: take_rows(term.numbers[0] * term.weights()[:, None, None], site)[0])
        factors: list[AnyArray] = [*spin, 1]
        return add_all([entries[a, b] * factors[a] * factors[b] for a, b in np.ndindex(entries.shape)])
    return _cost(term, spins, site, unfused(lambda: jnp.stack(spin)[None]))


def _swapped_sites(rows: AnyArray, table: AnyArray, words: Array) -> tuple[Array, Array]:
    """For the rows of `Swap.tables`: two sites each, and the two codes that a free site exchanges, which are else 0."""
    site, start, size, free = rows[:, 0], rows[:, 1], abs(rows[:, 2]).astype(jnp.uint32), rows[:, 2] < 0
    places = words % size, (words % size + 1 + words // size % jnp.maximum(size - 1, 1)) % size
    first, second = (take_rows(table, start + place.astype(jnp.int32)) for place in places)
    return jnp.column_stack([site, jnp.where(free, site, first)]), jnp.column_stack([first, second]) * free[:, None]


class _Sweeping(NamedTuple):
    spins: Array  # codes (N, replicas), or vectors (N, components, replicas)
    slack: Array | None  # how far each is below a ceiling
    accepted: Array  # the share of each one's moves that changed it, summed over the sweeps


class _Attempt(NamedTuple):
    sites: Array
    first: AnyArray  # the place of its first site in the block
    exchanged: Array  # the two codes of a free site's swap
    real: Array  # False if it only fills a block up
    word: Array  # random, for each replica
    limits: Array  # the largest β ΔE that each replica accepts, for each test


@dataclasses.dataclass(frozen=True)
class _Mover:
    model: Hamiltonian
    move: Visiting
    beta: Array
    sweeps: Sweeps
    steepness: AnyArray  # for rotations: of the terms that give no field

    @property
    def dense(self) -> list[Interaction]:
        return [term for term in self.model.terms.values() if term.form.dense]

    @property
    def sparse(self) -> list[Interaction]:
        return [term for term in self.model.terms.values() if len(term) and not term.form.dense]

    @property
    def rotates(self) -> bool:
        return isinstance(self.move, Local) and not isinstance(self.model.structure.space, States)

    @property
    def rule(self) -> Local:
        """The rule of acceptance. A proposal that is always the same must sometimes not be tried, to be ergodic."""
        if not isinstance(self.move, Local):
            return Metropolis(lazy=True)
        return Metropolis() if self.rotates or len(self.model.structure.space) > 2 else self.move  # type: ignore[arg-type]

    def _proposed(self, old: Array, exchanged: Array, word: Array) -> Array:
        space = self.model.structure.space
        if isinstance(self.move, Swap):
            (first, second), new = exchanged, old[::-1]
            return new ^ jnp.where((new == first) | (new == second), first ^ second, 0).astype(new.dtype)
        if not isinstance(space, States):
            return -old
        if isinstance(self.move, Local) and len(space) > 2:
            return stepped(old, (word >> 24).astype(jnp.int32)[None], len(space))
        return take_rows(np.int8(flipped_codes(space)), old)  # type: ignore[arg-type]

    def _changed(self, now: _Sweeping, fields: list[Fields], move: _Attempt, old: Array) -> tuple[Array, Array | None]:
        """The spins at its sites after a move that is tested by its whole cost, and the slack."""
        new = unfused(self._proposed, old, move.exchanged, move.word)
        costs = [_cost(term, now.spins, move.sites, new) for term in self.sparse]
        for term, own in zip(self.dense, fields, strict=True):
            costs.append(own.cost(term, move.first, _change(term, move.sites, old, new)))
        cost, limit = unfused(lambda: add_all(costs)), move.limits[0]
        accepted = self.beta * cost <= limit if now.slack is None else (cost <= now.slack) & (limit > -jnp.inf)
        new = unfused(lambda: jnp.where(accepted.reshape(*[1] * (old.ndim - 1), -1), new, old))
        return new, None if now.slack is None else now.slack - accepted * cost

    def _rotated(self, spins: Array, fields: list[Fields], move: _Attempt, old: Array) -> tuple[Array, Array]:
        """A unit vector after Metropolis and over-relaxation, as in rotations.py, and whether its rotation was made."""
        linear, rest = ([t for t in self.sparse if is_linear(t.form) == kind] for kind in (True, False))
        parts = [list(-own.now(t, move.first, 1)[0]) for t, own in zip(self.dense, fields, strict=True)]
        parts += [_linear_field(term, spins, move.sites[0]) for term in linear]
        field = _apart([self.beta * add_all(list(each)) for each in zip(*parts, strict=True)])
        # The step shrinks like the thermal spread about the field, which does not depend on the spin itself.
        width = unfused(
            lambda: 2 * lax.rsqrt(1 + len(field) * (jnp.sqrt(dot(field, field)) + self.beta * self.steepness))
        )

        def of_the_rest(spin: list[Array]) -> Array:
            return self.beta * add_all([_energy_around(term, spins, move.sites, spin) for term in rest])

        def tested(spin: list[Array], new: list[Array], limit: Array) -> list[Array]:
            cost = dot([now - then for now, then in zip(spin, new, strict=True)], field)
            cost = unfused(lambda: cost + of_the_rest(new) - of_the_rest(spin) if rest else cost)
            return _apart([jnp.where(cost <= limit, then, now) for now, then in zip(spin, new, strict=True)])

        def turned(spin: list[Array]) -> list[Array]:
            change = turn(spin, move.word, width.astype(old.dtype))
            return tested(spin, _apart([part + more for part, more in zip(spin, change, strict=True)]), move.limits[0])

        def over_relaxed(spin: list[Array]) -> list[Array]:
            image = _apart(reflected(spin, field))
            return tested(spin, image, move.limits[1]) if rest else image

        spin = _apart(list(old[0]))
        before = over_relaxed(spin) if self.sweeps.backwards else spin
        after = turned(before)
        spin = normalised(after if self.sweeps.backwards else over_relaxed(after))
        return unfused(lambda: jnp.where(move.real, jnp.stack(spin)[None], old)), _differ(before, after)

    def _in_blocks(self, shared: Array) -> tuple[Array, Array, Array]:
        """Each `(blocks, moves, ...)`, in the sweep's order: the sites, the codes to exchange, and which are real."""
        sites: AnyArray
        exchanged: AnyArray
        if isinstance(self.move, Swap):
            sites, exchanged = _swapped_sites(*self.move.tables(self.model.occupied), shared)
        else:
            sites = np.arange(self.model.num_spins)[:, None] if isinstance(self.move, Local) else self.move.rows
            exchanged = np.zeros((len(sites), 2))
        most = _SITES_A_BLOCK // (2 if any(len(term.matrix) > self.model.num_spins for term in self.dense) else 1)  # type: ignore[arg-type]
        moves = ceil_div(len(sites), ceil_div(len(sites), max(1, most // sites.shape[1])))

        def blocks(table: AnyArray) -> Array:
            table = jnp.asarray(table[::-1] if self.sweeps.backwards else table, jnp.int32)
            return pad_to_multiple(table, moves).reshape(-1, moves, *table.shape[1:])

        return blocks(sites), blocks(exchanged), blocks(np.ones(len(sites))) > 0

    def _swept_block(self, start: _Sweeping, fields: list[Fields], moves: _Attempt) -> _Sweeping:
        """A move's spins are written only when the next one begins. Otherwise XLA copies all spins for each move."""

        def written(now: _Sweeping, sites: Array, new: Array) -> _Sweeping:
            return now._replace(spins=now.spins.at[sites].set(new, mode="promise_in_bounds"))

        def attempt(carry: tuple, move: _Attempt) -> tuple[tuple, None]:
            now, fields = written(*carry[:3]), carry[3]
            old = unfused(take_rows, now.spins, move.sites)
            if self.rotates:
                (new, changed), slack = self._rotated(now.spins, fields, move, old), None
            else:
                new, slack = self._changed(now, fields, move, old)
                changed = _differ(*(list(each.reshape(-1, each.shape[-1])) for each in (old, new)))
            share = (
                take_rows(self.model.site_shares, move.sites[0])
                if isinstance(self.move, Local)
                else 1 / len(self.move.rows)
            )
            now = now._replace(accepted=now.accepted + jnp.where(changed, share, 0))
            changes = [_change(term, move.sites, old, new) for term in self.dense]
            fields = [own.after(move.first, change) for own, change in zip(fields, changes, strict=True)]
            return (now._replace(slack=slack), move.sites, new, fields), None

        unchanged = moves.sites[0], unfused(take_rows, start.spins, moves.sites[0])
        return written(*lax.scan(attempt, (start, *unchanged, fields), moves)[0][:3])

    def sweep(self, active: Array | bool, key: Array, shared: Array, start: _Sweeping) -> _Sweeping:
        """`shared` has a random word for each swap."""

        def one_block(carry: tuple[_Sweeping, list[Array]], block: tuple) -> tuple[tuple, None]:
            (now, features), (number, sites, exchanged, real) = carry, block
            words = random_words(key, len(sites), 2 + self.rotates, now.spins.shape[-1], stream=number)
            real &= active
            limits = unfused(lambda: self.rule.limit(uniform_of(words[:, 1:], float_dtype())))
            first = np.arange(0, sites.size, sites.shape[1], dtype=np.int32)
            moves = _Attempt(
                sites, first, exchanged, real, words[:, 0], jnp.where(real[:, None, None], limits, -jnp.inf)
            )
            visited, with_features = sites.ravel(), list(zip(self.dense, features, strict=True))
            now = self._swept_block(now, [Fields.on(term, visited, own) for term, own in with_features], moves)
            new = unfused(take_rows, now.spins, visited)
            features = [own.at[visited].set(features_of(t, new), mode="promise_in_bounds") for t, own in with_features]
            return (now, features), None

        blocks, features = self._in_blocks(shared), [features_of(term, start.spins) for term in self.dense]
        return lax.scan(one_block, (start, features), (np.arange(len(blocks[0]), dtype=np.int32), *blocks))[0][0]


def _differ(first: list[Array], second: list[Array]) -> Array:
    return functools.reduce(operator.or_, map(operator.ne, first, second))


def _apart(parts: list[Array]) -> list[Array]:
    """Each part from a kernel of its own, since a CPU does not vectorise a long formula with several results."""
    return [unfused(lambda part=part: part) for part in parts]


def _change(term: Interaction, sites: Array, old: Array, new: Array) -> Array:
    """The change of the features. A free site stands twice in its swap, and changes once."""
    repeated = (sites == sites[0]) & (np.arange(len(sites)) > 0)
    return unfused(lambda: jnp.where(repeated[:, None, None], 0, features_of(term, new) - features_of(term, old)))


def _steepness_at_a_site(model: Hamiltonian) -> AnyArray:
    terms = [term for term in model.terms.values() if len(term) and not (term.form.dense or is_linear(term.form))]
    each = (abs(t.weights()).sum() * t.form.width * steepness(t, model.structure.space) for t in terms)
    return sum(each) / model.num_spins


def moved(
    model: Hamiltonian, move: Visiting, key: Array, spins: Array, beta: Array, slack: Array | None, sweeps: Sweeps
) -> tuple[Array, Array]:
    """The spins `(replicas, N, ...)` after the sweeps, and each replica's acceptance times the sweeps.

    Under a ceiling, `slack` is how far each replica is below it.
    """
    accepted = jnp.zeros(len(spins), float_dtype())
    mover = _Mover(model, move, beta, sweeps, _steepness_at_a_site(model) if spins.ndim > 2 else 0)
    swaps = len(move.rows) if isinstance(move, Swap) else 1
    if not swaps:
        return spins, accepted
    teams = _TEAMS if isinstance(move, Swap) and not mover.dense else 1  # a matrix product is best shared by all
    own_key, shared_key = (
        as_key(random_words(each, 2, stream=n)) for n, each in enumerate((key, sweeps.shared_key(key)))
    )

    def in_teams(array: Array) -> Array:
        return jnp.moveaxis(pad_to_multiple(array, teams).reshape(-1, teams, *array.shape[1:]), 0, -1)

    def out_of_teams(array: Array) -> Array:
        return jnp.moveaxis(array, -1, 0).reshape(-1, *array.shape[1:-1])[: len(spins)]

    def sweep(number: Array, active: Array | bool, carry: _Sweeping) -> _Sweeping:
        keys = as_key(random_words(own_key, teams, 2, stream=number))
        shared = random_words(shared_key, teams, swaps, stream=sweeps.in_order(number, sweeps.count))
        of_a_team = functools.partial(mover.sweep, active)
        if teams > 1:
            return jax.vmap(of_a_team)(keys, shared, carry)
        return jax.tree.map(
            lambda leaf: leaf[None], of_a_team(keys[0], shared[0], jax.tree.map(lambda leaf: leaf[0], carry))
        )

    slack = None if slack is None else jnp.where(slack < 0, -jnp.inf, slack)
    swept = sweeps.repeat(sweep, jax.tree.map(in_teams, _Sweeping(spins, slack, accepted)))
    return out_of_teams(swept.spins), out_of_teams(swept.accepted)
