"""Count the discrete spins that sweeps have changed, for `Run.acceptance`."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import AnyArray, float_dtype
from pajax._xla import total
from pajax.records.words import WORD

_SPACING = 16  # only every 16th replica or word is looked at, since all would slow the fastest kernels


def _sample(spins: Array) -> Array:
    return lax.slice_in_dim(spins, 0, None, _SPACING, axis=spins.ndim - 1)


class ChangeCount(NamedTuple):
    """Spins have their sites along axis 0, and the replicas last: as bits of uint32 words, or one by one."""

    seen: Array  # a sample of the spins at the latest look
    changes: Array  # of each site. They are added up only at the end, which saves a GPU kernels in each sweep

    @classmethod
    def starting_from(cls, spins: Array) -> "ChangeCount":
        seen = _sample(spins)
        return cls(seen, jnp.zeros((len(seen), seen.shape[-1]), float_dtype()))

    def after(self, spins: Array) -> "ChangeCount":
        """Add the spins that differ from the latest look, between which no site may have had two visits."""
        seen = _sample(spins)
        if seen.dtype != jnp.uint32:
            return ChangeCount(seen, self.changes + (seen != self.seen))
        planes = jnp.unstack((seen ^ self.seen).reshape(len(seen), -1, seen.shape[-1]), axis=1)
        changed = lax.population_count(functools.reduce(operator.or_, planes))
        return ChangeCount(seen, self.changes + changed.astype(float_dtype()) / WORD)

    def ignoring(self, spins: Array) -> "ChangeCount":
        """Look at the spins without counting their changes."""
        return self._replace(seen=_sample(spins))

    def mean(self, weights: AnyArray) -> Array:
        """The mean over the replicas of their changes, with a weight for each site."""
        return total((self.changes * weights[:, None]).ravel()) / self.changes.shape[1]
