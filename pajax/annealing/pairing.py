"""Pair replicas of one run, avoiding relatives, and record their overlaps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import PyTree, ceil_div, float_dtype, pad_to_multiple, tree_sum
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax.annealing.genealogy import lengths
from pajax.annealing.measuring import evenly_spaced
from pajax.annealing.resampling import owners
from pajax.annealing.settings import MOST_SPACED, Settings
from pajax.engines.protocol import PairEngine
from pajax.measurements import any_overlap
from pajax.models.observables import of_each
from pajax.models.protocol import Model
from pajax.records.columns import CORRELATION, POWERS, pair_column
from pajax.records.parts import Pairs
from pajax.records.words import WORD

PAIRINGS = ("index_shift", "permutation", "random_permutation")

_BLOCKS = 16
_LINK_PAIRS = 512
_SEARCH_WINDOW = 128


def _shuffled(key: Array, slots: int, size: Array) -> Array:
    """A uniform permutation of the first `size` slots, followed by the rest."""
    order = jax.random.permutation(key, jnp.arange(slots, dtype=jnp.int32))
    return order[jnp.argsort(order >= size, stable=True)]


def separate_relatives(family: Array, first: Array, second: Array, size: Array) -> Array:
    """Wang, Machta and Katzgraber's repair of a pairing.

    In turn, each pair of relatives swaps partners with the next pair that has no member in their family.
    There is one as long as no family exceeds half of the `size` pairs.
    """
    slots = len(first)
    first_family = family[first]
    related = (first_family == family[second]) & (jnp.arange(slots) < size)
    places = jnp.nonzero(related, size=slots)[0].astype(jnp.int32)
    window = jnp.arange(_SEARCH_WINDOW, dtype=jnp.int32)

    def repair(index: Array, second: Array) -> Array:
        place = places[index]
        own = first_family[place]

        def suitable(start: Array) -> Array:
            others = (start + window) % size
            return (first_family[others] != own) & (family[second[others]] != own)

        start = lax.while_loop(
            lambda start: ~suitable(start).any() & (start < place + size),
            lambda start: start + _SEARCH_WINDOW,
            place + 1,
        )
        other = (start + jnp.argmax(suitable(start))) % size
        # An earlier swap may have repaired this pair already.
        swapped = jnp.stack([place, jnp.where(family[second[place]] == own, other, place)])
        return second.at[swapped].set(second[swapped[::-1]])

    return lax.fori_loop(0, related.sum(), repair, second)


def choose_pairs(key: Array, family_ends: Array, slots: int, pairing: str) -> tuple[Array, Array, Array]:
    """First members in increasing order, second members, and how many of the pairs are real."""
    size = family_ends[-1]
    if pairing == "index_shift":
        first = jnp.arange(slots // 2, dtype=jnp.int32)
        return first, first + size // 2, size // 2
    partner_key, search_key = jax.random.split(key)
    everyone = jnp.arange(slots, dtype=jnp.int32)
    search_order = everyone if pairing == "permutation" else _shuffled(search_key, slots, size)
    repairable = jnp.where(2 * lengths(family_ends).max() <= size, size, 0)
    partners = _shuffled(partner_key, slots, size)
    partners = separate_relatives(owners(family_ends, slots), search_order, partners, repairable)
    return everyone, jnp.zeros_like(partners).at[search_order].set(partners), size


def _of_ising_spins(
    key: Array, replicas: PyTree, first: Array, second: Array, count: Array, settings: Settings
) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """The number of spins in which each pair agrees, and the pairs' measurements with masks of those that count."""
    engine: PairEngine = settings.engine  # type: ignore[assignment]
    system, distance = settings.system, engine.distances(replicas, first, second)
    # Links and waves cost a pass over the sites, so only some pairs get them. The link overlap scatters little.
    wanted = max(min(_LINK_PAIRS, len(first)), min(MOST_SPACED, len(first) // 4) * system.structure_factor)
    some, real = evenly_spaced(key, ceil_div(wanted, WORD) * WORD, count), jnp.arange(len(first)) < count
    q = (system.size - 2 * distance) / system.size
    measured = {name: (power, real) for name, power in zip(POWERS, (jnp.abs(q), q**2, q**4), strict=True)}
    for name, values in engine.measure_overlaps(replicas, first[some], second[some]).items():
        measured[name] = values, jnp.full(len(some), count > 0)
    return system.size - distance, measured


def record_pairs(
    key: Array,
    model: Model,
    replicas: PyTree,
    family_ends: Array,
    settings: Settings,
    of_states: Callable[[Callable, Array, Array], PyTree],
) -> Pairs:
    """`of_states(function, first, second)` applies a function to batches of the pairs' plain states."""
    system, slots = settings.system, settings.slots
    assert system.pairing is not None
    pair_key, link_key, sample_key = as_key(random_words(key, 3, 2))
    first, second, count = choose_pairs(pair_key, family_ends, slots, system.pairing)
    real = jnp.arange(len(first)) < count
    if system.overlap_in_bits:
        bins, measured = _of_ising_spins(link_key, replicas, first, second, count, settings)
    else:
        found = of_states(functools.partial(any_overlap.of_pairs, system, model.occupied), first, second)
        bins, measured = any_overlap.bins_of(found[any_overlap.Q], system), {n: (found[n], real) for n in found}
    histogram = jnp.zeros(system.size + 1, jnp.int32).at[bins].add(real.astype(jnp.int32))

    def in_blocks(values: Array, valid: Array) -> Array:
        masked = jnp.where(valid[:, None], values.reshape(len(valid), -1), 0).astype(float_dtype())
        return tree_sum(pad_to_multiple(masked, _BLOCKS).reshape(_BLOCKS, -1, masked.shape[1]), axis=1)

    if model.pair_observables:
        own = of_states(functools.partial(of_each, model.pair_observables), first, second)
        measured |= {pair_column(name): (values, real) for name, values in own.items()}
    if CORRELATION in dict(system.sampled):
        few = evenly_spaced(link_key, settings.correlated, count)
        found = of_states(
            functools.partial(any_overlap.correlation_of_pairs, system, model.occupied), first[few], second[few]
        )
        measured[CORRELATION] = found[CORRELATION], jnp.full(len(few), count > 0)
    columns = [measured[name] for name in system.pair_columns if name in measured]

    sampled = evenly_spaced(sample_key, min(settings.overlap_samples, slots), family_ends[-1])
    return Pairs(
        histogram=histogram,
        counts=jnp.concatenate([in_blocks(jnp.ones_like(values), valid) for values, valid in columns], axis=-1),
        sums=jnp.concatenate([in_blocks(values, valid) for values, valid in columns], axis=-1),
        sample=settings.engine.take(replicas, sampled),
        sample_size=jnp.int32(len(sampled)),
    )
