"""Threefry-4x32 (Salmon, Moraes, Dror and Shaw, SC11) as elementwise operations.

Written this way, XLA fuses the generator into the spin update and no random word touches memory.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, namespace
from pajax._xla import unfused
from pajax.native.calls import array_of, call
from pajax.native.library import loop_is_in_cpp

_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_ROTATIONS_OF_TWO = ((17, 29, 16, 24), (13, 15, 26, 6))  # Threefry-2x32, which makes JAX's keys
_KEY_PARITY = np.uint32(0x1BD11BDA)


def rotate_left(word: Array, bits: int) -> Array:
    return lax.bitwise_or(lax.shift_left(word, np.uint32(bits)), lax.shift_right_logical(word, np.uint32(32 - bits)))


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(key: Sequence[AnyArray], counter: Sequence[AnyArray], rounds: int = 12) -> list[Array]:
    """Four random uint32 arrays from four key words and four counter arrays that broadcast together.

    Twelve rounds are the fewest that the generator's authors found to pass BigCrush.
    """
    schedule = [*key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ _KEY_PARITY]
    words = [lax.add(count, word) for count, word in zip(counter, key, strict=True)]
    for index in range(rounds):
        partners = (1, 3) if index % 2 == 0 else (3, 1)
        for even, odd, bits in zip((0, 2), partners, _ROTATIONS[index % 8], strict=True):
            words[even] = lax.add(words[even], words[odd])
            words[odd] = lax.bitwise_xor(rotate_left(words[odd], bits), words[even])
        if index % 4 == 3:
            injection = index // 4 + 1
            added = [schedule[(injection + i) % 5] for i in range(4)]
            added[3] = added[3] + np.uint32(injection)
            words = [lax.add(word, extra) for word, extra in zip(words, added, strict=True)]
    return words


def folded_in(words: AnyArray, numbers: Any) -> AnyArray:
    """`jax.random.fold_in` for key words `(..., 2)`. On the host it compiles nothing."""
    xp = namespace(words)
    first, second = xp.asarray(words)[..., :1], xp.asarray(words)[..., 1:]
    first, second, numbers = xp.broadcast_arrays(first, second, np.asarray(numbers, np.uint32)[..., None])
    schedule, low, high = [first, second, first ^ second ^ _KEY_PARITY], first, second + numbers
    for injection in range(1, 6):
        for bits in _ROTATIONS_OF_TWO[injection % 2]:
            low = low + high
            high = (high << bits | high >> 32 - bits) ^ low
        low, high = low + schedule[injection % 3], high + schedule[(injection + 1) % 3] + np.uint32(injection)
    return xp.concatenate([low, high], axis=-1)


def random_words(key: Array, *shape: int, stream: AnyArray = 0) -> Array:
    """Random uint32 in one kernel, where `jax.random.bits` takes a dozen to compile on a CPU.

    Two calls with the same key and stream share their first words, whatever their shapes.
    """

    def generate(words: Array) -> Array:
        zero, index = np.uint32(0), jnp.arange(math.prod(shape), dtype=jnp.uint32)
        return threefry((words[0], words[1], zero, zero), (index, jnp.asarray(stream, jnp.uint32), zero, zero))[0]

    if loop_is_in_cpp():
        arguments = {"key": jax.random.key_data(key), "stream": namespace(stream).asarray(stream).astype(np.uint32)}
        return call("random_words", {"words": array_of(np.uint32, *shape)}, arguments, all_runs_at_once=True)["words"]
    return unfused(generate, jax.random.key_data(key)).reshape(shape)


def normal_numbers(words: Array, dtype: Any) -> Array:
    """Standard normal ones, from as many bits of each word as the type holds. None is 0 or infinite."""
    bits = min(32, jnp.finfo(dtype).nmant)
    return math.sqrt(2) * lax.erf_inv(((words >> 32 - bits).astype(dtype) + 0.5) * 2.0 ** (1 - bits) - 1)
