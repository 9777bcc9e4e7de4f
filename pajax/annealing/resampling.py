"""Resampling: from expected numbers of copies τ to the parent of each new replica.

"systematic" is the default: a fixed size and the least noise. "nearest_integer" is the paper's, and lets
the size fluctuate. "stratified", "residual" and "multinomial" keep the size fixed, and are noisier.

Copies stand side by side, so a scheme only has to say where the copies of each replica end. The
cumulative sums are in 32.32 fixed point: float32 cannot resolve one copy among millions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._threefry import random_words
from pajax._xla import first_largest, running_total, take_rows

MAX_POPULATION = 2**28

# Below this size, rounding τ to float32 moves its total by far less than one copy.
_SMALL_POPULATION = 2**18


class Fixed(NamedTuple):
    """whole + fraction / 2³², as int32 and uint32."""

    whole: Array
    fraction: Array

    @classmethod
    def from_float(cls, value: Array) -> "Fixed":
        size = jnp.abs(value)
        whole = jnp.floor(size)
        positive = cls(whole.astype(jnp.int32), ((size - whole) * 2.0**32).astype(jnp.uint32))
        return positive.only(value >= 0).minus(positive.only(value < 0))

    def to_float(self, dtype: np.dtype) -> Array:
        return self.whole.astype(dtype) + self.fraction.astype(dtype) * 2.0**-32

    def only(self, condition: Array) -> "Fixed":
        return Fixed(*(jnp.where(condition, part, 0) for part in self))

    def at(self, index: Array) -> "Fixed":
        return Fixed(*(take_rows(part, index) for part in self))

    def plus(self, other: "Fixed") -> "Fixed":
        fraction = self.fraction + other.fraction
        return Fixed(self.whole + other.whole + (fraction < other.fraction), fraction)

    def minus(self, other: "Fixed") -> "Fixed":
        return Fixed(self.whole - other.whole - (self.fraction < other.fraction), self.fraction - other.fraction)

    def cumulative(self) -> "Fixed":
        fraction = running_total(self.fraction)
        return Fixed(running_total(self.whole + (fraction < self.fraction)), fraction)


def cumulative_copies(expected: Array, population: int) -> Fixed:
    """The cumulative sum of τ, ending at exactly `population`. A zero τ stays exactly zero."""

    def shortfall(total: Fixed) -> Fixed:
        return Fixed(jnp.int32(population), jnp.uint32(0)).minus(Fixed(total.whole[-1], total.fraction[-1]))

    copies = Fixed.from_float(expected)
    total = copies.cumulative()
    if population > _SMALL_POPULATION:
        missing = shortfall(total).to_float(expected.dtype)
        total = copies.plus(Fixed.from_float(expected * (missing / population))).cumulative()
    # The heaviest replica takes up what rounding has left.
    return total.plus(shortfall(total).only(jnp.arange(len(expected)) >= first_largest(expected)))


def _systematic(key: Array, expected: Array, population: int) -> Array:
    total = cumulative_copies(expected, population)
    return total.whole + (random_words(key) < total.fraction)


def _stratified(key: Array, expected: Array, population: int) -> Array:
    total = cumulative_copies(expected, population)
    return total.whole + (take_rows(random_words(key, population + 1), total.whole) < total.fraction)


def _nearest_integer(key: Array, expected: Array, population: int) -> Array:
    copies = Fixed.from_float(expected)
    return running_total(copies.whole + (random_words(key, len(expected)) < copies.fraction))


def _independent_draws(key: Array, total: Fixed) -> Array:
    """Drop as many uniform points on a cumulative sum as it is long, and count those below each entry."""
    slots, draws = len(total.whole), total.whole[-1]
    high, low, fraction = random_words(key, 3, slots)

    # 64 random bits modulo the length. jax.random.randint favours some of millions of values by 0.1%.
    length = jnp.maximum(draws, 1).astype(jnp.uint32)
    whole = high % length
    for shift in range(0, 32, 4):
        whole = ((whole << 4) | ((low >> shift) & 15)) % length
    points = Fixed(whole.astype(jnp.int32), fraction)

    def bisect(level: Array, passed: Array) -> Array:
        probe = jnp.minimum(passed + (1 << (slots.bit_length() - 1 - level)), slots).astype(jnp.int32)
        return jnp.where(points.minus(total.at(probe - 1)).whole >= 0, probe, passed)

    chosen = lax.fori_loop(0, slots.bit_length(), bisect, jnp.zeros(slots, jnp.int32))
    drawn = (jnp.arange(slots) < draws).astype(jnp.int32)
    return running_total(jnp.zeros(slots, jnp.int32).at[chosen].add(drawn))


def _multinomial(key: Array, expected: Array, population: int) -> Array:
    return _independent_draws(key, cumulative_copies(expected, population))


def _residual(key: Array, expected: Array, population: int) -> Array:
    total = cumulative_copies(expected, population)
    copies = total.minus(Fixed(*(jnp.pad(part[:-1], (1, 0)) for part in total)))
    remainders = Fixed(jnp.zeros_like(copies.whole), copies.fraction)
    return running_total(copies.whole) + _independent_draws(key, remainders.cumulative())


# Each gives, for every replica, the number of copies of it and of all before it.
RESAMPLINGS: dict[str, Callable[[Array, Array, int], Array]] = {
    "systematic": _systematic,
    "nearest_integer": _nearest_integer,
    "multinomial": _multinomial,
    "stratified": _stratified,
    "residual": _residual,
}


def owners(ends: Array, slots: int) -> Array:
    """For each slot, the stretch that holds it, where stretch j ends before slot `ends[j]`.

    Slots past the last stretch get the last index, and the caller masks them.
    """
    boundaries = jnp.zeros(slots + 1, jnp.int32).at[jnp.minimum(ends[:-1], slots)].add(1, mode="promise_in_bounds")
    return running_total(boundaries[:slots])
