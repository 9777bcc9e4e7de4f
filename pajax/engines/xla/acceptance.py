"""Accept or reject for 32 replicas a word, with no unpacking.

Each replica compares a 32-bit uniform number with a threshold. The low 25 bits are shared by the replicas of
a word, and the seven above them are the replica's own. So each is an exact Markov chain, and the shared bits
only correlate the replicas a little.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray
from pajax._threefry import rotate_left
from pajax.engines.xla.packing import fill_word
from pajax.models.moves.local import VISITS_A_REST, Local
from pajax.records.words import WORD, planes_for

PRIVATE_BITS = 7

# Which random word serves a second time, and rotated by how much. No two replicas share more than one bit.
_REUSED = ((0, 19), (2, 7), (1, 11), (0, 5))

_TURNS = (0, 1, 3, 7, 12, 20, 30)  # by which a word's bits serve each plane; few pairs are equally far apart


def tried(flips: Array, uniform: Sequence[Array], move: Local) -> Array:
    """The flips without those that a lazy move skips. The shared word's lowest bits decide, since no comparison uses
    them.
    """
    return jnp.where(uniform[-1] & np.uint32(VISITS_A_REST - 1) == 0, np.uint32(0), flips) if move.lazy else flips


def to_threshold(probability: Array) -> Array:
    """probability · 2³² as uint32; a certain event gets the largest value, since 2³² does not fit."""
    scaled = jnp.where(probability < 1, probability, 0) * 2.0**32
    return jnp.where(probability < 1, scaled.astype(jnp.uint32), np.uint32(0xFFFFFFFF))


def threshold_planes(probability: Array) -> Array:
    """A probability as the words that the comparison reads, along a new last axis.

    First come the threshold's top eight bits in Gray code, each spread over a word, with the lowest counted as 0. Its
    shared bits follow.
    """
    threshold = to_threshold(probability)[..., None]
    plane = lax.broadcasted_iota(jnp.uint32, (*probability.shape, PRIVATE_BITS + 2), probability.ndim)
    private = (threshold >> (WORD - PRIVATE_BITS)) << 1
    bit = ((private ^ (private >> 1)) >> plane) & 1
    return jnp.where(plane > PRIVATE_BITS, threshold << PRIVATE_BITS, fill_word(bit == 1))


def uniform_planes(random: Sequence[Array]) -> list[Array]:
    """The seven private planes of a uniform number and its shared word, from four random words.

    A replica reads seven different bits of the first three words, so they are independent. The fourth flips
    the reused ones at random, and replicas that share a bit then agree on it no more often than by chance.
    """
    *own, shared = random
    return [*(rotate_left(own[word], bits) ^ shared for word, bits in _REUSED), *own, shared]


@jax.jit
def bernoulli_bits(uniform: Sequence[Array], planes: Array) -> Array:
    """Words whose bits are set where the uniform is below the threshold. `planes` is `(1 or sites, 9)`.

    A private random bit says whether the uniform's bit equals the threshold's. That leaves it uniform, and
    halves the operations of a comparison.
    """
    first, *private, shared = (lax.slice_in_dim(planes, i, i + 1, axis=1) for i in range(PRIVATE_BITS + 2))
    below = lax.bitwise_xor(fill_word(lax.lt(uniform[-1], shared)), first)
    for equal, plane in zip(uniform, private, strict=False):
        below = lax.bitwise_xor(lax.bitwise_and(below, equal), plane)
    return below


def propose(word: Array, shared: Array, states: int) -> list[Array]:
    """A code for each replica, whatever its old one: its own random bits, or a common code if those are too large."""
    bits = [rotate_left(word, turn) if turn else word for turn in _TURNS[: planes_for(states)]]
    if states == 2 ** len(bits):
        return bits
    too_large = ~jnp.zeros_like(shared)
    for place, bit in enumerate(bits):
        too_large = too_large & bit if states >> place & 1 else too_large | bit
    common = lax.rem(shared, np.uint32(states))
    return [choose(too_large, bit, fill_word((common >> place) & 1 == 1)) for place, bit in enumerate(bits)]


def binary_count(words: Sequence[Array], *heavier: Sequence[Array]) -> list[Array]:
    """For each bit, how many of the words have it set, as binary digits from the lowest. Others count 2, 4, ..."""
    digits, column = list[Array](), list(words)
    while column:
        carries = list(heavier[len(digits)]) if len(digits) < len(heavier) else []
        while len(column) > 1:
            first, second, *third = column[:3]
            either = first ^ second
            carries.append((first & second) | (either & third[0]) if third else first & second)
            column = [*column[3:], either ^ third[0] if third else either]
        digits.append(column[0])
        column = carries
    return digits


def choose(condition: Array, if_clear: Array | None, if_set: Array | None) -> AnyArray:
    """Chooses between two words, bit by bit. None stands for a word of ones."""
    if if_clear is None or if_set is None:
        return (None if if_set is None else if_set | ~condition) if if_clear is None else if_clear | condition
    return lax.bitwise_xor(if_clear, lax.bitwise_and(condition, lax.bitwise_xor(if_clear, if_set)))


def by_counts(counts: Sequence[Sequence[Array]], options: Mapping[tuple[int, ...], Array | None]) -> AnyArray:
    """For each bit, that of the option whose numbers the counts' digits spell. They never spell a missing one."""
    for digits in counts:
        for digit in digits:
            halves: dict[tuple[int, ...], list] = {}
            for count, *rest in sorted(options):
                halves.setdefault((count >> 1, *rest), []).append(options[count, *rest])
            options = {key: choose(digit, *pair) if len(pair) == 2 else pair[0] for key, pair in halves.items()}
        options = {key[1:]: option for key, option in options.items()}
    return options[()]
