import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pajax._threefry import folded_in, threefry
from pajax.engines.xla import packing
from pajax.engines.xla.acceptance import (
    PRIVATE_BITS,
    bernoulli_bits,
    binary_count,
    threshold_planes,
    to_threshold,
    uniform_planes,
)
from pajax.engines.xla.block import Block
from pajax.records.words import unpack_codes
from tests.reference import bound, words_by_replica

ONES = "ffffffff " * 4
PI = ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0 082efa98 ec4e6c89")


def hexadecimal(text):
    return [jnp.uint32(int(word, 16)) for word in text.split()]


def random_words(seed, *shape):
    return np.random.default_rng(seed).integers(2**32, size=shape, dtype=np.uint32)


def bits_of(words):
    return np.asarray(words)[..., None] >> np.arange(32, dtype=np.uint32) & 1


@pytest.mark.parametrize(
    ("rounds", "counter", "key", "expected"),
    [  # Random123's known-answer vectors
        (13, "0 0 0 0", "0 0 0 0", "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        (13, ONES, ONES, "c4189358 1c9cc83a d5881c67 6a0a89e0"),
        (13, *PI, "4aa71d8f 734738c2 431fc6a8 ae6debf1"),
        (20, "0 0 0 0", "0 0 0 0", "9c6ca96a e17eae66 fc10ecd4 5256a7d8"),
        (20, ONES, ONES, "2a881696 57012287 f6c7446e a16a6732"),
        (20, *PI, "59cd1dbb b8879579 86b5d00c ac8b6d84"),
    ],
)
def test_threefry_known_answers(rounds, counter, key, expected):
    assert threefry(hexadecimal(key), hexadecimal(counter), rounds) == hexadecimal(expected)


def test_counters_do_not_repeat_at_the_ends_of_their_ranges():
    own, seen = jnp.zeros((2, 2), jnp.uint32), []
    for slot, lane, sweep, draw in np.ndindex(3, 3, 3, 2):
        far = np.array([0, 2**16, 2**31 - 3], np.int32)
        block = Block(own, own, 0, far[slot], far[lane], far[sweep], hexadecimal(PI[1]))
        seen.append(np.stack(block.random(draw), axis=-1).reshape(-1, 4))
    assert len(np.unique(np.concatenate(seen), axis=0)) == 54 * 4


@pytest.mark.parametrize(("tiles", "words", "lanes"), [(1, 1, 1), (3, 2, 5), (2, 5, 16)])
def test_slices_hold_the_chosen_replicas(tiles, words, lanes):
    packed = random_words(lanes, tiles, words, 32, lanes)
    chosen = np.random.default_rng(0).integers(tiles * lanes * 32, size=96)
    tile = jax.jit(packing.take_tile)(packed, chosen)
    slices = jax.jit(packing.tile_to_slices)(tile)
    spins = bits_of(words_by_replica(packed)).reshape(-1, 32 * words)[chosen]
    np.testing.assert_array_equal(bits_of(slices).reshape(32 * words, 96).T, spins)
    np.testing.assert_array_equal(jax.jit(packing.slices_to_tile)(slices), tile)
    rows = packing.take_words(jnp.asarray(packed), jnp.asarray(chosen))
    np.testing.assert_array_equal(unpack_codes(rows.T[:, :1], 7), spins[:, :7])
    np.testing.assert_array_equal(packing.count_in_words(rows), spins.sum(1))


@pytest.mark.parametrize("bonds", [1, 15, 16, 255, 256, 4000])
def test_broken_bonds_are_counted_without_overflow(bonds):
    slices, generator = random_words(bonds, 40, 3), np.random.default_rng(bonds)
    slices[:, 0] = 0
    ends = generator.integers(40, size=(2, bonds))
    count = jax.jit(lambda signs: packing.count_broken_bonds(jnp.asarray(slices), ends, signs))
    for negative in (generator.random(bonds) < 0.5, np.ones(bonds, bool)):
        expected = bits_of(slices[ends[0]] ^ slices[ends[1]]) ^ negative[:, None, None]
        np.testing.assert_array_equal(count(packing.fill_word(negative)), expected.sum(0).ravel())


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 8, 45])
def test_binary_digits_count_like_a_sum(count):
    words = random_words(1, count, 50)
    total = sum(bits_of(digit) << place for place, digit in enumerate(binary_count(list(words))))
    np.testing.assert_array_equal(total, bits_of(words).sum(0))


def test_certainty_does_not_overflow_the_threshold():
    thresholds = to_threshold(jnp.array([0, 0.5, 1 - 2.0**-24, 1, 7, jnp.inf]))
    assert thresholds.tolist() == [0, 2**31, 2**32 - 2**8] + [2**32 - 1] * 3


def test_acceptance_has_the_probability_of_its_threshold():
    """The 128 patterns of the private bits fill four words. Where the shared word is low, one more is accepted."""
    assert PRIVATE_BITS == 7
    probabilities = np.append([0, 2.0**-30, 2.0**-7, 1], np.random.default_rng(3).random(4000)).astype(np.float32)
    thresholds, shared = np.asarray(to_threshold(probabilities)), random_words(2, len(probabilities), 1)
    patterns = np.arange(128).reshape(4, 32)
    private = [((patterns >> k & 1) << np.arange(32)[None]).sum(1).astype(np.uint32)[None] for k in range(7)]
    accepted = bernoulli_bits([*private, shared], threshold_planes(jnp.asarray(probabilities)))
    expected = (thresholds >> 25) + (shared[:, 0] < thresholds << 7)
    np.testing.assert_array_equal(np.bitwise_count(accepted).sum(1), expected)


def test_each_replica_reads_seven_different_random_bits():
    single_bits = np.kron(np.eye(4, 3, dtype=np.uint32), np.uint32(1) << np.arange(32, dtype=np.uint32)[None])
    reads = bits_of(np.stack(uniform_planes(list(jnp.asarray(single_bits)))[:7]))  # (plane, random bit, replica)
    assert (reads.sum(1) == 1).all() and reads.sum(0).max() == 1


@pytest.mark.parametrize("probability", [1 / 2048, 1 / 256, 0.17, 0.5 + 1 / 256])
def test_shared_bits_raise_the_variance_of_a_word_by_a_quarter_at_most(probability):
    count, uniform = 400_000, uniform_planes(list(jnp.asarray(random_words(4, 4, 1, 400_000))))
    flips = np.bitwise_count(bernoulli_bits(uniform, threshold_planes(jnp.array([probability]))))
    squares = (flips - 32 * probability) ** 2 / (32 * probability * (1 - probability))
    assert abs(flips.mean() - 32 * probability) < bound(4) * flips.std() / np.sqrt(count)
    assert squares.mean() < 1 + 31 / 128 + bound(4) * squares.std() / np.sqrt(count)


def test_keys_are_folded_on_the_host_as_jax_folds_them():
    words, numbers = np.array([7, 2**32 - 5], np.uint32), np.array([0, 1, 12345, 2**32 - 1], np.uint32)
    expected = jax.vmap(jax.random.fold_in, (None, 0))(words, numbers)
    np.testing.assert_array_equal(folded_in(words, numbers), expected)
    np.testing.assert_array_equal(jax.jit(lambda words: folded_in(words, numbers))(words), expected)
