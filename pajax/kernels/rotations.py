"""Metropolis and over-relaxation for unit vectors, in slices `(slots, components, lanes)`."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import add_all
from pajax.kernels.block import Block, BlockUpdate
from pajax.kernels.plan import Group
from pajax.kernels.real_bonds import uniform_of
from pajax.kernels.xla import unfused

Vector = Sequence[Array]

_REJECTED = np.uint32(2**31)


def dot(first: Vector, second: Vector) -> Array:
    return add_all([a * b for a, b in zip(first, second, strict=True)])


def _cross(first: Vector, second: Vector) -> Vector:
    return [first[i - 2] * second[i - 1] - first[i - 1] * second[i - 2] for i in range(3)]


def _rotated(spin: Vector, code: Array, width: Array) -> Vector:
    """By the Cayley rotation that 30 bits spell, which needs no sine. Its inverse is exactly as likely."""

    def number(first: int, bits: int) -> Array:
        odd = 2 * ((code >> first) & (2**bits - 1)).astype(jnp.int32) - (2**bits - 1)
        return jnp.where(code == _REJECTED, 0, odd.astype(width.dtype) * (width * 2.0**-bits))

    if len(spin) == 2:
        (x, y), tangent = spin, number(0, 30)
        factor = 2 * tangent / (1 + tangent**2)
        return [x - factor * (y + tangent * x), y + factor * (x - tangent * y)]
    axis = [number(first, 10) for first in (0, 10, 20)]
    once, factor = _cross(axis, spin), 2 / (1 + dot(axis, axis))
    return [s + factor * (a + b) for s, a, b in zip(spin, once, _cross(axis, once), strict=True)]


def _reflected(spin: Vector, field: Vector) -> Vector:
    """About the field, at no cost in energy. A Newton step then takes out the rounding of the length."""
    square = dot(field, field)
    along = 2 * dot(spin, field) / jnp.maximum(square, 1e-12)
    spin = [jnp.where(square > 1e-12, along * h - s, s) for s, h in zip(spin, field, strict=True)]
    return [s * (1.5 - 0.5 * dot(spin, spin)) for s in spin]


def rotating_update(group: Group, components: int, beta: Array) -> BlockUpdate:
    # The step shrinks like the thermal spread about a saturated field.
    width, exists = 2 / jnp.sqrt(1 + components * group.bonds.shape[1] * beta), group.bonds >= 0

    def updated(block: Block) -> Array:
        def local_field() -> Array:
            others = zip(block.neighbours(group.neighbours), block.pick(exists), strict=True)
            return add_all([jnp.where(mask[:, None, None], other, 0) for other, mask in others])

        spin, field = (jnp.split(vector, components, axis=1) for vector in (block.own, unfused(local_field)))

        def accepted_rotation() -> Array:
            code, random = (word[:, None] for word in block.random()[:2])
            gain = dot(_rotated(spin, code >> 2, width), field) - dot(spin, field)
            return jnp.where(uniform_of(random, beta.dtype) <= jnp.exp(beta * gain), code >> 2, _REJECTED)

        new = _reflected(_rotated(spin, unfused(accepted_rotation), width), field)
        place = lax.broadcasted_iota(jnp.int32, block.own.shape, 1)
        return functools.reduce(lambda rest, i: jnp.where(place == i, new[i], rest), range(1, components), new[0])

    return updated
