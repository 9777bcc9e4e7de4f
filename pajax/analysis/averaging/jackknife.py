"""Weighted means with each unit left out in turn, in time linear in the number of units.

A unit is a run, a group of runs, or a block of families of a single run.
"""

from pajax._arrays import AnyArray, ceil_div, namespace

# Where the other units hold less of the weight than this, one unit is the whole estimate.
LEAST_WEIGHT_LEFT = 1e-6

# So few runs often agree by chance. Their errors are at least those that their blocks of families give.
FEW_RUNS = 10
BLOCKS = 64


def sums_without_each(terms: AnyArray) -> AnyArray:
    """Each sum along axis 0 that leaves one term out. Total minus term would cancel where one term dominates."""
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
    """The jackknife's error, from the estimates that each leave out one of several equal units."""
    xp, units = namespace(without_each), len(without_each)
    if units < 2:
        return xp.full(without_each.shape[1:], xp.nan)
    return xp.sqrt((units - 1) * xp.var(without_each - without_each[:1], axis=0))


def block_error(value: AnyArray, without_each: AnyArray, shares: AnyArray) -> AnyArray:
    """The jackknife's error for blocks of unequal size. With equal shares it is the usual one."""
    xp = namespace((value, without_each))
    return xp.sqrt(((1 - trailing(shares, without_each)) * (without_each - value[None]) ** 2).sum(0))


def at_least(error: AnyArray, floor: AnyArray) -> AnyArray:
    """An unknown error stays unknown, and an unknown floor changes nothing."""
    return namespace((error, floor)).where(floor > error, floor, error)


def fewer_blocks(values: AnyArray) -> AnyArray:
    """Add up blocks of `(M, T, B, ...)`, until all runs together have about as many as a single run.

    Block b of a run goes to its unit b modulo their number.
    """
    runs, steps, blocks = values.shape[:3]
    each = min(blocks, ceil_div(BLOCKS, runs))
    values = namespace(values).pad(values, [(0, -blocks % each * (axis == 2)) for axis in range(values.ndim)])
    return values.reshape(runs, steps, ceil_div(blocks, each), each, *values.shape[3:]).sum(2, dtype=float)


def as_units(values: AnyArray, weights: AnyArray) -> AnyArray:
    """Weights the blocks of all runs, `(M, T, B, ...)`, and lists them as the jackknife's units, `(units, T, ...)`."""
    values = fewer_blocks(values)
    runs, steps, blocks = values.shape[:3]
    weighted = namespace((values, weights)).swapaxes(trailing(weights, values) * values, 1, 2)
    return weighted.reshape(runs * blocks, steps, *values.shape[3:])
