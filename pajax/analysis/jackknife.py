"""Weighted means with each unit left out in turn, in time linear in the number of units.

A unit is a run, a group of runs, or a block of families of a single run.
"""

from pajax._arrays import AnyArray
from pajax.analysis.inputs import namespace

# Where the other units hold less of the weight than this, one unit is the whole estimate.
LEAST_WEIGHT_LEFT = 1e-6


def sums_without_each(terms: AnyArray) -> AnyArray:
    """Along axis 0. Built from both ends, because total minus term cancels when one term dominates."""
    xp = namespace(terms)
    zero = xp.zeros_like(terms[:1])
    before, after = xp.cumsum(terms[:-1], axis=0), xp.cumsum(terms[:0:-1], axis=0)[::-1]
    return xp.concatenate([zero, before]) + xp.concatenate([after, zero])


def trailing(array: AnyArray, like: AnyArray) -> AnyArray:
    """`array` with axes of length 1 appended, to broadcast against `like`."""
    return array.reshape(*array.shape, *[1] * (like.ndim - array.ndim))


def ratio_without_each(numerators: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Σ numerators / Σ weights over all units, and without each; NaN where too little weight is left."""
    xp = namespace((numerators, weights))
    weights = trailing(weights, numerators)
    total, left = weights.sum(0), sums_without_each(weights)
    left = xp.where(left > LEAST_WEIGHT_LEFT * total[None], left, xp.nan)
    return numerators.sum(0) / total, sums_without_each(numerators) / left


def jackknife_error(without_each: AnyArray) -> AnyArray:
    """For exchangeable units."""
    xp, units = namespace(without_each), len(without_each)
    if units < 2:
        return xp.full(without_each.shape[1:], xp.nan)
    return xp.sqrt((units - 1) * xp.var(without_each - without_each[:1], axis=0))


def block_error(value: AnyArray, without_each: AnyArray, shares: AnyArray) -> AnyArray:
    """For blocks of unequal size. With equal shares it is the usual jackknife."""
    xp = namespace((value, without_each))
    return xp.sqrt(((1 - trailing(shares, without_each)) * (without_each - value[None]) ** 2).sum(0))
