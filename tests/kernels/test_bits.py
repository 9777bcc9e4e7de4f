import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pajax.kernels import packing
from pajax.kernels.block import Block
from pajax.kernels.threefry import threefry
from pajax.kernels.unit_bonds import PRIVATE_BITS, at_least, bernoulli_bits, to_threshold
from tests.reference import bound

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
        block = Block(own, own, 0, far[slot], far[lane], far[sweep], hexadecimal(PI[1]), False)
        seen.append(np.stack(block.random(draw), axis=-1).reshape(-1, 4))
    assert len(np.unique(np.concatenate(seen), axis=0)) == 54 * 4


@pytest.mark.parametrize(("tiles", "words", "lanes"), [(1, 1, 1), (3, 2, 5), (2, 5, 16)])
def test_slices_hold_the_chosen_replicas(tiles, words, lanes):
    packed = random_words(lanes, tiles, words, 32, lanes)
    chosen = np.random.default_rng(0).integers(tiles * lanes * 32, size=96)
    tile = jax.jit(packing.take_tile)(packed, chosen)
    slices = jax.jit(packing.tile_to_slices)(tile)
    spins = bits_of(packing.words_by_replica(packed)).reshape(-1, 32 * words)[chosen]
    np.testing.assert_array_equal(bits_of(slices).reshape(32 * words, 96).T, spins)
    np.testing.assert_array_equal(jax.jit(packing.slices_to_tile)(slices), tile)
    rows = packing.take_words(jnp.asarray(packed), jnp.asarray(chosen))
    np.testing.assert_array_equal(packing.unpack_spins(rows.T, 7), 1 - 2 * spins[:, :7].astype(int))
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


def test_at_least_counts_like_a_sum():
    words = random_words(1, 7, 50)
    for count, level in enumerate(at_least(list(words), 5), start=1):
        np.testing.assert_array_equal(bits_of(level), bits_of(words).sum(0) >= count)
    assert count == 5


def test_certainty_does_not_overflow_the_threshold():
    thresholds = to_threshold(jnp.array([0, 0.5, 1 - 2.0**-24, 1, 7, jnp.inf]))
    assert thresholds.tolist() == [0, 2**31, 2**32 - 2**8] + [2**32 - 1] * 3


def test_acceptance_is_a_comparison_of_32_bit_numbers():
    assert PRIVATE_BITS >= 7
    words, thresholds = random_words(2, 8, 4000), random_words(3, 4000)
    thresholds[:4] = 0, 1, 2**25, 2**32 - 1
    uniforms = (words[7] >> 7)[:, None] + sum(bits_of(~words[k]) << (25 + k) for k in range(7))
    accepted = bernoulli_bits(list(jnp.asarray(words)), jnp.asarray(thresholds))
    np.testing.assert_array_equal(bits_of(accepted), uniforms < thresholds[:, None])


@pytest.mark.parametrize("probability", [1 / 2048, 1 / 256, 0.17, 0.5 + 1 / 256])
def test_shared_low_bits_raise_the_variance_as_predicted(probability):
    count = 400_000
    accepted = bernoulli_bits(list(jnp.asarray(random_words(4, 8, count))), to_threshold(jnp.float32(probability)))
    squares = (np.bitwise_count(accepted) - 32 * probability) ** 2 / (32 * probability * (1 - probability))
    low = probability * 128 % 1
    predicted = 1 + 31 * low * (1 - low) / 128**2 / (probability * (1 - probability))
    assert predicted <= 1 + 31 / 128
    assert abs(squares.mean() - predicted) < bound(4) * squares.std() / np.sqrt(count)
