"""Dense terms of any spins, from codes `(sites, replicas)` or vectors `(sites, components, replicas)`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import add_all, float_dtype, tree_sum
from pajax._xla import take_rows, unfused
from pajax.models.terms import Interaction

_MOST_COMPARED = 8  # states. The features of more are looked up


@jax.custom_batching.sequential_vmap
def product(matrix: Array, columns: Array) -> Array:
    """A matrix product that `vmap` makes run by run, since a batched product rounds differently."""
    return jnp.matmul(matrix, columns, precision="highest")


def _mixed(table: np.ndarray, parts: list[Array]) -> Array:
    """Σ_p table[p, f] · parts[p], with f along a new axis 1."""
    rows = table.astype(float_dtype())[:, None, :, None]
    return unfused(lambda: add_all([row * part[:, None] for row, part in zip(rows, parts, strict=True) if row.any()]))


def features_of(term: Interaction, spins: Array) -> Array:
    """The features of the spins, as `(sites, features, replicas)`."""
    assert term.form.dense is not None
    table = (of_spins := term.form.dense.of_spins.array).reshape(len(of_spins), -1)
    if spins.ndim > 2:
        return spins
    if len(table) > _MOST_COMPARED:
        return jnp.stack([take_rows(column.astype(float_dtype()), spins) for column in table.T], axis=1)
    return _mixed(table, [(spins == code).astype(float_dtype()) for code in range(len(table))])


def _times(term: Interaction, rows: Array, features: Array) -> Array:
    """The gradient `(n, features, replicas)` on the sites of some rows of the matrix."""
    assert term.form.dense is not None
    found = product(rows, features.reshape(rows.shape[1], -1)).reshape(-1, *features.shape[1:])
    metric = term.form.dense.metric.array
    if np.array_equal(metric, metric[0, 0] * np.eye(len(metric))):
        return float(metric[0, 0]) * found
    return _mixed(metric, list(jnp.unstack(found, axis=1)))


def dense_total(term: Interaction, spins: Array) -> Array:
    features = features_of(term, spins)
    each = features * _times(term, jnp.asarray(term.matrix), features)
    return tree_sum(each.reshape(-1, each.shape[-1]), axis=0) / 2


class Fields(NamedTuple):
    """The fields of one term on a block of sites, which are moved in turn. A site may come more than once."""

    at_first: Array  # (sites, features, replicas)
    among: Array  # the matrix between the block's sites
    changes: Array  # of the features, by the moves so far

    @classmethod
    def on(cls, term: Interaction, sites: Array, features: Array) -> "Fields":
        inner = len(term.matrix) // len(features)  # type: ignore[arg-type]
        variables = (inner * sites[:, None] + np.arange(inner, dtype=np.int32)[None]).ravel()
        rows = unfused(take_rows, jnp.asarray(term.matrix), variables)
        at_first = _times(term, rows, features)
        return cls(at_first, take_rows(rows.T, variables), jnp.zeros_like(at_first))

    def now(self, term: Interaction, first: Array, count: int) -> Array:
        """The present fields on so many sites of the block, with the term's strength."""
        inner = len(self.among) // len(self.changes)
        rows = lax.dynamic_slice_in_dim(self.among, inner * first, inner * count)
        return term.strength * (
            lax.dynamic_slice_in_dim(self.at_first, first, count) + _times(term, rows, self.changes)
        )

    def cost(self, term: Interaction, first: Array, change: Array) -> Array:
        """The cost of changing the features of some sites at once."""
        gradient, inner = self.now(term, first, len(change)), len(self.among) // len(self.changes)
        if len(change) > 1:
            within = lax.dynamic_slice(self.among, (inner * first,) * 2, (inner * len(change),) * 2)
            gradient += term.strength / 2 * _times(term, within, change)
        return tree_sum((change * gradient).reshape(-1, change.shape[-1]), axis=0)

    def after(self, first: Array, change: Array) -> "Fields":
        return self._replace(changes=lax.dynamic_update_slice_in_dim(self.changes, change, first, 0))
