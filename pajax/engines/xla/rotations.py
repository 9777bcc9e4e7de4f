"""Metropolis and over-relaxation for unit vectors, in slices `(slots, components, lanes)`."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import add_all
from pajax._xla import take_rows, unfused
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.plan import Group
from pajax.engines.xla.real_bonds import uniform_of

Vector = Sequence[Array]

_ROTATION_BITS = 12


def dot(first: Vector, second: Vector) -> Array:
    return add_all([a * b for a, b in zip(first, second, strict=True)])


def _cross(first: Vector, second: Vector) -> Vector:
    return [first[i - 2] * second[i - 1] - first[i - 1] * second[i - 2] for i in range(3)]


def _turn(spin: Vector, word: Array, width: Array) -> Vector:
    """The change by the Cayley rotation that the word's low bits spell. Its inverse is exactly as likely."""

    def number(first: int, bits: int) -> Array:
        odd = 2 * ((word >> first) & (2**bits - 1)).astype(jnp.int32) - (2**bits - 1)
        return odd.astype(width.dtype) * (width * 2.0**-bits)

    if len(spin) == 2:
        (x, y), tangent = spin, number(0, _ROTATION_BITS)
        factor = unfused(lambda: 2 * tangent / (1 + tangent**2))
        return [-factor * (y + tangent * x), factor * (x - tangent * y)]
    axis = [number(place * _ROTATION_BITS // 3, _ROTATION_BITS // 3) for place in range(3)]
    once, factor = _cross(axis, spin), unfused(lambda: 2 / (1 + dot(axis, axis)))
    return [factor * (a + b) for a, b in zip(once, _cross(axis, once), strict=True)]


def _reflected(spin: Vector, field: Vector) -> Vector:
    """About the field, at no cost in energy. A Newton step then takes out the rounding of the length."""
    square = dot(field, field)
    along = unfused(lambda: 2 * dot(spin, field) / jnp.maximum(square, 1e-12))
    spin = [jnp.where(square > 1e-12, along * h - s, s) for s, h in zip(spin, field, strict=True)]
    return [s * (1.5 - 0.5 * dot(spin, spin)) for s in spin]


def rotating_update(group: Group, components: int, beta: Array) -> BlockUpdate:
    # The step shrinks like the thermal spread about a saturated field.
    width, exists = 2 / jnp.sqrt(1 + components * group.bonds.shape[1] * beta), group.bonds >= 0

    def updated(block: Block) -> Array:
        def local_field(component: int) -> Array:
            rows = block.slices.reshape(-1, block.slices.shape[-1])
            others = zip(block.pick(group.neighbours * components + component), block.pick(exists), strict=True)
            return add_all([jnp.where(mask[:, None], take_rows(rows, other), 0) for other, mask in others])

        spin, field = block.own_planes(), [unfused(functools.partial(local_field, c)) for c in range(components)]

        # A replica's word holds its rotation and the top of its uniform. The rest of that is common to a site.
        word = unfused(lambda: block.random()[0])
        common = unfused(lambda: block._replace(own=spin[0][:, :1], first_lane=jnp.int32(0)).random(1)[0])
        uniform = uniform_of(word ^ ((word ^ common) & np.uint32(2**_ROTATION_BITS - 1)), beta.dtype)
        turn = _turn(spin, word, width)
        accepted = unfused(lambda: (uniform <= jnp.exp(beta * dot(turn, field))).astype(beta.dtype))
        new = _reflected([unfused(lambda c=c: spin[c] + accepted * turn[c]) for c in range(components)], field)
        return jnp.stack([unfused(lambda part=part: part) for part in new], axis=1)

    return updated
