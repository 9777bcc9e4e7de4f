"""The native engine for unit vectors, whose terms are sums of products of components."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray
from pajax.engines import measurements
from pajax.engines.first_states import random_vectors
from pajax.engines.layout import Layout
from pajax.engines.links import Links, side_by_side
from pajax.engines.measurements import Packed
from pajax.engines.native.library import Unavailable
from pajax.engines.native.rows import RowEngine, Tables, link_tables
from pajax.engines.protocol import Sweeps
from pajax.geometry.patterns import plain_sum
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.observables import flattened
from pajax.models.terms import Form, pieces
from pajax.records.system import System


class _Product(NamedTuple):
    """Adds coefficient · Σ_i factors[rows[i]] · Π variables[i] to a term's energy."""

    coefficient: float
    rows: np.ndarray
    variables: np.ndarray  # (n, order); component c of site i is number components · i + c


def _products(form: Form, components: int) -> list[_Product]:
    found = []
    for piece in pieces(form):
        entries = piece.entries(form)
        assert entries is not None
        for place in np.argwhere(entries):
            variables = (components * piece.sites + place[None])[:, place < components]
            found.append(_Product(float(entries[tuple(place)]), piece.rows, variables))
    return found


@functools.lru_cache(maxsize=16)
def _links(layout: Layout, components: int) -> Links:
    """Of each variable."""
    each = [part.variables for form in layout.active_forms.values() for part in _products(form, components)]
    return Links.of_each(side_by_side(each), components * layout.graph.num_spins)


@dataclasses.dataclass(frozen=True)
class VectorEngine(RowEngine):
    components: int

    replicas_a_lane = 1

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Packed:
        return self.restore(model, random_vectors(key, model, count))

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        local = 3e-10 * self.components * model.num_spins + 4e-11 * len(_links(self.layout, self.components).rows)
        return local + 5e-9 * model.num_spins * self.layout.update.clusters

    def advance(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        count, parts = self.components, {name: _products(form, self.components) for name, form in model.forms.items()}
        couplings = [-p.coefficient * model.terms[n].weights(p.rows) for n in self.layout.active for p in parts[n]]
        tables: Tables = {"couplings": flattened(couplings), "links": link_tables(_links(self.layout, count))}
        tables |= {"clusters": self.clusters(model), "beta": beta, "sweeps": sweeps.count, "sums": []}
        results = list[int]()

        def wanted(*sums: tuple[np.ndarray, AnyArray]) -> int:
            """The number of a new result, which adds up products of variables with their weights."""
            for variables, weights in sums:
                tables["sums"].append({"rows": variables, "weights": weights * 1.0, "result": len(results)})
            results.append(len(results))
            return results[-1]

        def over_bonds(weights: np.ndarray, *products: tuple[int, int, int]) -> int:
            bonds, weights = count * model.edges[weights != 0], weights[weights != 0]
            return wanted(*((bonds + np.array([[first, second]]), sign * weights) for sign, first, second in products))

        energies = {
            name: wanted(*((p.variables, p.coefficient * model.terms[name].each_factor(p.rows)) for p in parts[name]))
            for name in parts
        }
        projections = [
            [
                wanted((count * sites[:, None] + c, weights))
                for sites, weights in sums.one_by_one()
                for c in range(count)
            ]
            for sums in (plain_sum(model.num_spins), *measurements.patterns(model, self.waves))
        ]
        twists = measurements.twists(model)
        currents = [over_bonds(twist, (1, 0, 1), (-1, 1, 0)) for twist in twists]
        stiffness = over_bonds((twists**2).mean(0), (1, 0, 0), (1, 1, 1)) if currents else 0

        step = (key, replicas.words, parents)
        children, sums = self.call(f"vectors_{count}", *step, tables, len(results))
        uniform, *others = (jnp.stack([sums[result] for result in each]) for each in projections)
        found = measurements.measured(model, {name: sums[result] for name, result in energies.items()}, uniform, others)
        if currents:
            found |= measurements.twist_terms(model, sums[stiffness], [sums[result] for result in currents])
        return Packed(children, found)


def vector_engine(models: Hamiltonian, system: System, layout: Layout) -> VectorEngine:
    (components,) = models.structure.space.shape
    if components > 3:
        raise Unavailable("it has no kernel for vectors of more than three components")
    for name, form in models.forms.items():
        if any(piece.entries(form) is None for piece in pieces(form)):
            raise Unavailable(f"the term {name!r} is not linear in each of its spins")
    return VectorEngine(layout, system.structure_factor, components)
