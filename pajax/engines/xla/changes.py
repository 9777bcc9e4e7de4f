"""Count the discrete spins that moves have changed, for `Run.acceptance`."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import AnyArray, float_dtype
from pajax.records.words import WORD

_SPACING = 16  # of the replicas that are looked at, or of their words. Looking at all would slow the fastest kernels


def changed_spins(old: Array, new: Array, counted: AnyArray) -> Array:
    """How many of the `counted` sites differ, on average over the replicas.

    The sites are axis 0 and the replicas the last axis, either as bits of uint32 words or one by one.
    """
    old, new = (lax.slice_in_dim(each, 0, None, _SPACING, axis=each.ndim - 1) for each in (old, new))
    if old.dtype == jnp.uint32:
        planes = jnp.unstack((old ^ new).reshape(len(old), -1, old.shape[-1]), axis=1)
        changes, replicas = lax.population_count(functools.reduce(operator.or_, planes)), WORD * old.shape[-1]
    else:
        changes, replicas = (old != new).astype(jnp.uint32), old.shape[-1]
    return jnp.where(counted[:, None], changes, 0).sum(dtype=jnp.uint32).astype(float_dtype()) / replicas
