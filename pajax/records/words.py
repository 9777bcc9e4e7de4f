"""Discrete spins as they are stored: bit b of word w belongs to site 32 w + b, one plane of bits after another."""

import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, add_all, ceil_div, namespace

WORD = 32


def planes_for(states: int) -> int:
    return (states - 1).bit_length()


def unpack_codes(words: AnyArray, num_spins: int) -> AnyArray:
    """Unpacks `(..., planes · words)` to int8 `(..., num_spins)`, with bit p from plane p.

    NumPy words stay on the host.
    """

    def bits_of(words: AnyArray) -> AnyArray:
        if isinstance(words, np.ndarray):
            octets = np.ascontiguousarray(words, "<u4").view(np.uint8)
            return np.unpackbits(octets, axis=-1, count=num_spins, bitorder="little").view(np.int8)
        bits = (words[..., None] >> np.arange(WORD, dtype=np.uint32).reshape(*[1] * words.ndim, WORD)) & 1
        return bits.reshape(*words.shape[:-1], words.shape[-1] * WORD)[..., :num_spins].astype(jnp.int8)

    each = ceil_div(num_spins, WORD)
    return add_all([bits_of(words[..., p * each : (p + 1) * each]) << p for p in range(words.shape[-1] // each)])


def pack_codes(codes: AnyArray, states: int) -> AnyArray:
    """Packs codes `(..., N)` into `(..., planes · words)`."""
    xp, lead = namespace(codes), codes.shape[:-1]
    codes = xp.pad(codes.astype(np.uint32), [*[(0, 0)] * len(lead), (0, -codes.shape[-1] % WORD)]).reshape(-1, WORD)
    planes = [(codes >> plane & 1) << np.arange(WORD, dtype=np.uint32)[None] for plane in range(planes_for(states))]
    return xp.concatenate([bits.sum(1, dtype=np.uint32).reshape(*lead, -1) for bits in planes], axis=-1)
