"""The native engine for unit vectors, whose terms are sums of products of components."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from pajax._arrays import AnyArray
from pajax.engines import totals
from pajax.engines.first_states import random_vectors
from pajax.engines.layout import Layout
from pajax.engines.links import Links, side_by_side
from pajax.engines.native.library import Unavailable
from pajax.engines.native.rows import Rows, Tables, link_tables
from pajax.engines.protocol import Packed, Sweeps
from pajax.geometry.patterns import plain_sum
from pajax.measurements.reading import Reading
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.observables import flattened
from pajax.models.terms import Form, pieces
from pajax.records.system import System


class _Product(NamedTuple):
    """Adds coefficient · Σ_i factors[rows[i]] · Π variables[i] to a term's energy."""

    coefficient: float
    rows: np.ndarray
    variables: np.ndarray  # (n, order); component c of site i is number components · i + c


def _is_linear(form: Form) -> bool:
    return all(piece.entries(form) is not None for piece in pieces(form))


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
class NativeVectors(Rows):
    replicas_a_lane = 1

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Array:
        return random_vectors(key, model, count)

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        local = 3e-10 * model.components * model.num_spins + 4e-11 * len(_links(self.layout, model.components).rows)
        return local + 5e-9 * model.num_spins * self.layout.update.clusters

    def advance(
        self, reading: Reading, key: Array, words: Array, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        model = reading.model
        count, active = model.components, [model.terms[name] for name in self.layout.active]
        couplings = [-p.coefficient * term.weights(p.rows) for term in active for p in _products(term.form, count)]
        tables: Tables = {"couplings": flattened(couplings), "links": link_tables(_links(self.layout, count))}
        tables |= {"beta": beta, "sweeps": sweeps.count, "sums": []}
        results = itertools.count()

        def wanted(*sums: tuple[np.ndarray, AnyArray]) -> int:
            """The number of a new result, which adds up products of variables with their weights."""
            result = next(results)
            tables["sums"] += [{"rows": rows, "weights": weights * 1.0, "result": result} for rows, weights in sums]
            return result

        energies = {
            name: wanted(
                *((p.variables, p.coefficient * term.each_factor(p.rows)) for p in _products(term.form, count))
            )
            for name, term in reading.terms.items()
            if _is_linear(term.form)
        }
        projections = [
            [
                wanted((count * sites[:, None] + c, weights))
                for sites, weights in sums.one_by_one()
                for c in range(count)
            ]
            for sums in (plain_sum(model.num_spins), *reading.sums)
        ]
        children, sums = self.call(f"vectors_{count}", model, key, words, parents, tables, next(results))
        uniform, *others = (sums[each[0] : each[-1] + 1].reshape(-1, count, len(parents)) for each in projections)
        found = {name: sums[result] for name, result in energies.items()}
        found |= totals.totals_of_stored({n: t for n, t in reading.terms.items() if n not in found}, model, children)
        return Packed(children, reading.values(found, uniform, others))


def native_vectors(models: Hamiltonian, system: System, layout: Layout) -> NativeVectors:
    components = models.components
    if components > 3:
        raise Unavailable("it has no kernel for vectors of more than three components")
    for name, form in layout.active_forms.items():
        if not _is_linear(form):
            raise Unavailable(f"the term {name!r} is not linear in each of its spins")
    return NativeVectors(layout)
