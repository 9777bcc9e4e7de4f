"""The order parameter: its size, its sign, and its value for a distribution."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, Constant, add_all, tree_sum
from pajax._checks import one_of
from pajax.geometry.patterns import Sums, flat_patterns, order_sums, site_by_site
from pajax.measurements.meter import UNIFORM, Summed
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.records.columns import FOR_DISTRIBUTION, SIGNED


def own_patterns(model: Hamiltonian) -> AnyArray | None:
    """The order's patterns `(n, N)`, with 0 on the empty sites. None if they are compiled in, which is faster."""
    if model.own_order is None and model.occupied is None:
        return None
    patterns = np.ones((1, model.num_spins)) if model.order is None else flat_patterns(model.order)
    return patterns if model.occupied is None else model.occupied[None] * patterns


def along_order(projections: Array, order: AnyArray | None) -> Array:
    """The order parameter's components `(n, replicas)`, which add in quadrature, from the spins' sums along its
    patterns.
    """
    if order is not None and order.ndim > 2:  # each component of a pattern goes with that of the spins
        count = order.shape[-1]
        return add_all([projections[component::count, component] for component in range(count)])
    return projections.reshape(-1, projections.shape[-1])


def order_components(model: Hamiltonian, totals: Mapping[str, Array]) -> Array:
    """The order parameter's components `(n, replicas)`, from the totals of `Magnetization.sums`."""
    return along_order(totals.get("order", totals[UNIFORM]), model.order)


def _order_parameter(model: Hamiltonian, totals: Mapping[str, Array]) -> Array:
    """The length of the order parameter. One with a single component keeps its sign."""
    total = order_components(model, totals)
    return total[0] if len(total) == 1 else jnp.sqrt(tree_sum(total**2, axis=0))


class Magnetization(Summed):
    name = "magnetization"

    def sums(self, model: Hamiltonian) -> dict[str, Sums]:
        if model.order is None:
            return {}
        own = own_patterns(model)
        return {"order": order_sums(model.structure.order) if own is None else site_by_site(own)}

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        return {self.name: jnp.abs(_order_parameter(model, totals))}


class OrderParameter(Magnetization):
    name, option = FOR_DISTRIBUTION, "distributions"
    explained = '`["magnetization"]` records what `distribution` needs for P(m). P(E) needs nothing.'

    @classmethod
    def checked(cls, given: Any, model: Model) -> Constant | None:
        names = [given] if isinstance(given, str) else given
        if "magnetization" not in [
            one_of("each of distributions", name, ("energy", "magnetization")) for name in names
        ]:
            return None
        if not model.graph:
            raise ValueError("distributions is for spin models. For a Target, histogram the states that draw gives")
        return Constant(["magnetization"])

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        return {self.name: _order_parameter(model, totals)}


class SignedMagnetization(Summed):
    name = SIGNED

    @classmethod
    def applies(cls, models: Hamiltonian) -> bool:
        return models.structure.signed and not models.has_labels and cls.name not in models.own

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        return {self.name: totals[UNIFORM][0].T.reshape(-1, *model.structure.space.shape) / model.num_spins}
