"""The order parameter: its size, its sign, and its value for a distribution."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from pajax._arrays import Constant, add_all, tree_sum
from pajax._checks import one_of
from pajax.geometry.patterns import Sums, order_sums
from pajax.measurements.meter import UNIFORM, Summed
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.records.system import FOR_DISTRIBUTION, SIGNED


def along_order(projections: Array, order: Constant | None) -> Array:
    """`(n, replicas)`, which add in quadrature, from the totals of sums that hold the patterns of the order."""
    if order and order.array.ndim > 2:  # each component of a pattern goes with that of the spins
        count = order.array.shape[-1]
        return add_all([projections[component::count, component] for component in range(count)])
    return projections.reshape(-1, projections.shape[-1])


def _order_parameter(model: Hamiltonian, totals: Mapping[str, Array]) -> Array:
    """With its sign, if it has just one component."""
    total = along_order(totals.get("order", totals[UNIFORM]), model.structure.order)
    return total[0] if len(total) == 1 else jnp.sqrt(tree_sum(total**2, axis=0))


class Magnetization(Summed):
    name = "magnetization"

    def sums(self, model: Hamiltonian) -> dict[str, Sums]:
        return {} if model.structure.order is None else {"order": order_sums(model.structure.order)}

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
