"""The native engine for unit vectors. Terms that are linear in each spin are products, and all others formulas."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from pajax._arrays import AnyArray
from pajax.engines import totals
from pajax.engines.first_states import random_vectors
from pajax.engines.layout import Layout
from pajax.engines.links import Links, side_by_side
from pajax.engines.native.formula_terms import agrees_with_jax, formula_of, formula_tables
from pajax.engines.native.rows import Rows, Tables, dense_tables, link_tables
from pajax.engines.protocol import Packed, Sweeps
from pajax.geometry.patterns import plain_sum
from pajax.measurements.reading import Reading
from pajax.models.energies import Energy
from pajax.models.expansion import owner
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local
from pajax.models.moves.move import Move
from pajax.models.observables import flattened
from pajax.models.terms import Form, is_linear, pieces
from pajax.native.library import Unavailable
from pajax.records.columns import ACCEPTED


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
def _links(layout: Layout, components: int) -> tuple[Links, np.ndarray | None]:
    """The links of each variable. Equal products of different terms become one row, and then the row of each product
    follows.
    """
    forms = filter(is_linear, layout.active_forms.values())
    each = side_by_side([part.variables for form in forms for part in _products(form, components)])
    distinct, place = np.unique(each, axis=0, return_inverse=True)
    merged = len(distinct) < len(each)
    return Links.of_each(
        distinct if merged else each, components * layout.graph.num_spins
    ), place.ravel() if merged else None


@dataclasses.dataclass(frozen=True)
class NativeVectors(Rows):
    measured_in_jax: frozenset[Energy] = frozenset()

    replicas_a_lane = 4

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Array:
        return random_vectors(key, model, count)

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        rest = sum(form.sites.array.size for form in self.layout.active_forms.values() if not is_linear(form))
        local = 2e-10 * model.components * model.num_spins + 3e-11 * len(_links(self.layout, model.components)[0].rows)
        return local + 3e-10 * rest + self.seconds_of_products() + 5e-9 * model.num_spins * self.layout.update.clusters

    def has_a_kernel_for(self, move: Move) -> bool:
        return isinstance(move, Local)

    def _kernel(self, model: Hamiltonian) -> Tables:
        count, active = model.components, [model.terms[name] for name in self.layout.active]
        linear, (links, rows) = [term for term in active if is_linear(term.form)], _links(self.layout, count)
        couplings = flattened(
            [-p.coefficient * term.weights(p.rows) for term in linear for p in _products(term.form, count)]
        )
        return {
            "couplings": couplings if rows is None else jax.ops.segment_sum(couplings, rows, rows.max() + 1),
            "links": link_tables(links),
            "dense": self.dense_terms(model),
            "formulas": [
                formula_tables(t, model.structure.space, model.num_spins, True) for t in active if t not in linear
            ],
        }

    def advance(
        self, reading: Reading, key: Array, words: Array, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        model, count = reading.model, reading.model.components
        tables: Tables = self._kernel(model) | {
            "beta": beta,
            "components": count,
            "sums": [],
            "measured": [],
            "multiplied": [],
        }
        results = itertools.count()

        def wanted(*sums: tuple[np.ndarray, AnyArray]) -> int:
            """The number of a new result, which adds up products of variables with their weights."""
            result = next(results)
            tables["sums"] += [{"rows": rows, "weights": weights * 1.0, "result": result} for rows, weights in sums]
            return result

        energies = {}
        for name, term in reading.terms.items():
            if term.form.dense:
                energies[name] = wanted()
                tables["multiplied"].append(dense_tables(term, swept=False) | {"result": energies[name]})
            elif is_linear(term.form):
                parts = _products(term.form, count)
                energies[name] = wanted(*((p.variables, p.coefficient * term.each_factor(p.rows)) for p in parts))
            elif term.form.energy not in self.measured_in_jax:
                with contextlib.suppress(Unavailable):  # plain JAX then measures it
                    tables["measured"].append(formula_tables(term, model.structure.space, model.num_spins, False))
                    energies[name] = tables["measured"][-1]["result"] = wanted()
        projections = [
            [
                wanted((count * sites[:, None] + c, weights))
                for sites, weights in sums.one_by_one()
                for c in range(count)
            ]
            for sums in (plain_sum(model.num_spins), *reading.sums)
        ]
        tables["acceptance"] = {"shares": model.site_shares, "result": (accepted := wanted())}
        children, sums = self.call(
            f"vectors_{count}" if count <= 3 else "vectors", model, key, words, parents, sweeps, tables, next(results)
        )
        uniform, *others = (sums[each[0] : each[-1] + 1].reshape(-1, count, len(parents)) for each in projections)
        found = {name: sums[result] for name, result in energies.items()}
        found |= totals.totals_of_stored({n: t for n, t in reading.terms.items() if n not in found}, model, children)
        return Packed(children, reading.values(found, uniform, others) | {ACCEPTED: sums[accepted] * sweeps.count})


def native_vectors(models: Hamiltonian, load: Callable[[], object]) -> NativeVectors:
    """The engine for these models, or `Unavailable`. The library is loaded only if the terms may be able to use it."""
    layout, space, differing = Layout.of(models), models.structure.space, set()
    swept = {name: models.terms[name] for name, form in layout.active_forms.items() if not is_linear(form)}
    for name, term in swept.items():
        try:
            formula_of(term, space)
        except Unavailable as operation:
            raise Unavailable(f"it has no kernel for {operation}, which the term {owner(name)!r} uses") from None
    load()
    for term in [*models.terms.values(), *models.observed.values()]:
        with contextlib.suppress(Unavailable):
            if not (term.form.dense or is_linear(term.form)) and not agrees_with_jax(term, space):
                differing.add(term.form.energy)
    for name in (name for name, term in swept.items() if term.form.energy in differing):
        raise Unavailable(f"its formula for the term {owner(name)!r} gives other values than JAX does")
    return NativeVectors(layout, frozenset(differing))
