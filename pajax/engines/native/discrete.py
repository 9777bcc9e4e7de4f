"""The native engine for spins with a few states."""

import dataclasses
import functools
import math
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import ceil_div, is_traced, tree_sum
from pajax._threefry import random_words
from pajax.engines import totals
from pajax.engines.circuits import levels_of
from pajax.engines.layout import Layout
from pajax.engines.native import tallies
from pajax.engines.native.lookups import lookup_tables, on_the_same_rows
from pajax.engines.native.rows import Rows, Tables, dense_tables, link_tables
from pajax.engines.protocol import Packed, Sweeps
from pajax.geometry.patterns import Sums, plain_sum
from pajax.measurements.reading import Key, Reading
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import HeatBath, Local, Metropolis
from pajax.models.moves.loop import Loop
from pajax.models.moves.move import Move
from pajax.models.moves.several import SeveralSites, Swap, flipped_codes
from pajax.models.observables import flattened
from pajax.models.products import couplings_and_fields, products, products_of
from pajax.native.calls import array_of, call
from pajax.records.columns import ACCEPTED
from pajax.records.system import System
from pajax.records.words import WORD, planes_for

_RULES = (Metropolis(), HeatBath(), Metropolis(lazy=True))  # as cpp/acceptance.h numbers them
_MOST_ENTRIES, _MOST_CHANGES = 64, 256
_MOST_COUNTED = 4  # terms on the same rows; for more, one look-up beats a count of each
_COUNTED_REPLICAS = 512  # that give the acceptance. They fill whole tiles at any width of the vectors
# Roughly, for a site or a link of one replica.
_SECONDS = {"products": 5e-12, "levels": 3e-11, "lookups": 1e-10, "several": 1e-10, "loops": 1e-9}
_REAL_COUPLINGS = 3  # times costlier than products of one size


def _compressed(levels: np.ndarray) -> tuple[list[int], np.ndarray]:
    """A table as an offset, the strides of all spins but the first, and its entries. Often only a difference of codes
    counts.
    """
    states = len(levels)
    if levels.ndim == 2 and np.array_equal(levels[1:, 1:], levels[:-1, :-1]):
        return [states - 1, -1], np.append(levels[0, :0:-1], levels[:, 0])
    return [0, *(states**spin for spin in range(1, levels.ndim))], levels.ravel("F")


@functools.lru_cache(maxsize=16)
def _level_tables(layout: Layout) -> dict[str, tuple[float, int, list[Tables]]] | None:
    """For each term: what a level costs, the most levels that a move can change, and the tables of its roles."""
    found, reaches = dict[str, tuple[float, int, list[Tables]]](), dict.fromkeys(layout.active, np.zeros(1, int))
    for (name, role), links in zip(layout.roles, layout.role_links, strict=True):
        if (levels := levels_of(layout.active_forms[name], role)) is None:
            return None
        strides, entries = _compressed(levels.table)
        reaches[name] = reaches[name] + links.degrees * int(np.ptp(levels.table, axis=0).max())
        tables = {"links": link_tables(links), "strides": np.array(strides), "levels": entries}
        found[name] = levels.unit, max(1, int(reaches[name].max())), [*found.get(name, (0, 0, []))[2], tables]
        if len(entries) > _MOST_ENTRIES or math.prod(2 * reach + 1 for _, reach, _ in found.values()) > _MOST_CHANGES:
            return None
    return found


@dataclasses.dataclass(frozen=True)
class NativeDiscrete(Rows):
    states: int
    kernel: str  # "lookups" takes any terms, as do "several" and "loops" for those moves. The others are shortcuts
    under_ceiling: bool

    replicas_a_lane = WORD

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Array:
        rows = array_of(np.uint32, count, planes_for(self.states) * ceil_div(model.num_spins, WORD))
        sizes = {"states": np.int32(self.states), "sites": np.int32(model.num_spins)}
        return call("first_states", {"rows": rows}, sizes | {"key": random_words(key, 4)})["rows"]

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        met = sum(form.sites.array.size for form in self.layout.active_forms.values())
        factors = [term.factors for name, term in model.terms.items() if name not in self.layout.dense]
        sizes = [np.unique(np.abs(each)).size for each in factors if not (each is None or is_traced(each))]
        each = _SECONDS[self.kernel] * (
            _REAL_COUPLINGS if self.kernel == "products" and max(sizes, default=1) > 2 else 1
        )
        visiting_each = each * (model.num_spins + met) + self.seconds_of_products() * (1 + 2 * (self.kernel == "loops"))
        return visiting_each * self.layout.visits + 5e-10 * model.num_spins * self.layout.update.clusters

    def has_a_kernel_for(self, move: Move) -> bool:
        return isinstance(move, Local | SeveralSites | Loop)

    def _lookups(self, model: Hamiltonian, but: Collection[str] = ()) -> Tables:
        groups = on_the_same_rows({name: model.terms[name] for name in self.layout.active if name not in but})
        tables = [lookup_tables([model.terms[name] for name in group], model.num_spins, True) for group in groups]
        dense = {"dense": self.dense_terms(model), "states": self.states}
        return {"groups": tables, "under_ceiling": self.under_ceiling} | dense

    def _loops(self, model: Hamiltonian, loop: Loop) -> Tables:
        """Couplings of two spins cost a fifth of a look-up. A ceiling looks up the energy of all terms."""
        parts = {} if self.under_ceiling else {name: products(form) for name, form in self.layout.active_forms.items()}
        of_pairs = tuple(name for name, each in parts.items() if each is not None and all(p.order <= 2 for p in each))
        pairs = dataclasses.replace(self.layout, active=of_pairs)
        couplings = couplings_and_fields(model.terms, pairs.products, model.num_spins, bool(pairs.products[0]))
        return self._lookups(model, but=of_pairs) | {
            "couplings": flattened(couplings),
            "links": link_tables(pairs.product_links),
            "rows": loop.rows,
            "negative": loop.negative,
            "partners": loop.partners,
            "attempts": loop.attempts,
            "longest_walk": loop.longest_walk,
        }

    def _kernel(self, model: Hamiltonian) -> Tables:
        layout, count = self.layout, model.num_spins
        if self.kernel == "lookups":
            return self._lookups(model)
        if isinstance(loop := layout.update.moves[0], Loop):
            return self._loops(model, loop)
        if isinstance(move := layout.update.several, Swap):
            rows, table = move.tables(model.occupied)
            return self._lookups(model) | {"swaps": True, "rows": rows, "table": table}
        if move:
            table = flipped_codes(model.structure.space)  # type: ignore[arg-type]
            return self._lookups(model) | {"swaps": False, "rows": move.rows, "table": table}
        if self.kernel == "levels":
            terms = [
                {"reach": reach, "unit": unit * model.terms[name].weights(np.zeros(1, int)), "roles": roles}
                for name, (unit, reach, roles) in _level_tables(layout).items()  # type: ignore[union-attr]
            ]
            return {"terms": terms, "order": layout.order} | (
                {"ceiling": self._lookups(model)} if self.under_ceiling else {}
            )
        couplings, fields = couplings_and_fields(model.terms, layout.products, count, bool(layout.products[0]))
        return {
            "couplings": flattened([couplings, fields]),
            "links": link_tables(layout.product_links),
            "order": layout.order,
        }

    def advance(
        self, reading: Reading, key: Array, words: Array, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        model, names, total_from = reading.model, list[Key](), {}
        tables: Tables = {self.kernel: self._kernel(model), "beta": beta, "states": self.states}
        tables |= {"rule": _RULES.index(self.layout.update.local), "tallies": [], "looked_up": [], "multiplied": []}
        for name in (name for name, term in reading.terms.items() if term.form.dense):
            tables["multiplied"].append(dense_tables(reading.terms[name], swept=False) | {"result": len(names)})
            names.append(name)
        for group in on_the_same_rows({name: term for name, term in reading.terms.items() if not term.form.dense}):
            terms = [reading.terms[name] for name in group]
            if len(group) > _MOST_COUNTED or not all(map(tallies.is_measurable, terms)):
                tables["looked_up"].append(lookup_tables(terms, model.num_spins, False) | {"result": len(names)})
            else:
                for result, name in enumerate(group, len(names)):
                    own, total_from[name] = tallies.of_term(reading.terms[name], result)
                    tables["tallies"] += own
            names += group
        sums = [*[plain_sum(model.num_spins)] * reading.needs_the_spins, *reading.sums]
        starts = len(names) + (self.states - 1) * np.cumsum([0, *(len(each.weights) for each in sums)])
        for each, first in zip(sums, starts, strict=False):
            tables["tallies"] += tallies.of_codes(each, self.states, first)
        if self.kernel != "loops":
            tables["acceptance"] = {"shares": model.site_shares, "replicas": _COUNTED_REPLICAS, "result": starts[-1]}
        children, results = self.call("discrete", model, key, words, parents, sweeps, tables, int(starts[-1]) + 1)
        by_lane = results[-1, :_COUNTED_REPLICAS:WORD]
        share = jnp.nan if self.kernel == "loops" else tree_sum(by_lane) / len(by_lane)
        accepted = jnp.full(len(parents), share * sweeps.count, results.dtype)

        def project(each: Sums, start: int, end: int) -> Array:
            whole = (each.weights @ (each.sites >= 0).sum(0)).astype(results.dtype)
            signed = results[start:end].reshape(len(whole), self.states - 1, -1)
            return totals.by_component(model, totals.with_the_rest((whole[:, None, None] - signed) / 2, whole))

        found = dict(zip(names, jnp.unstack(results[: len(names)]), strict=True))
        found |= {name: total(found[name]) for name, total in total_from.items()}
        projections = list(map(project, sums, starts, starts[1:]))
        uniform = projections.pop(0) if reading.needs_the_spins else None
        return Packed(children, reading.values(found, uniform, projections) | {ACCEPTED: accepted})

    def distances(self, words: Array, first: Array, second: Array) -> Array:
        return lax.population_count(self.take(words, first) ^ self.take(words, second)).sum(1, dtype=jnp.int32)


def _shortcut(models: Hamiltonian, layout: Layout, states: int) -> str | None:
    terms = {name: models.terms[name] for name in layout.active}
    if layout.dense or any(len(group) > _MOST_COUNTED for group in on_the_same_rows(terms)):
        return None
    if states == 2 and products_of(layout.active_forms) is not None:
        return "products"
    return "levels" if terms and all(term.uniform for term in terms.values()) and _level_tables(layout) else None


def native_discrete(models: Hamiltonian, system: System, layout: Layout) -> NativeDiscrete:
    states = len(models.structure.space)  # type: ignore[arg-type]
    kernel = _shortcut(models, layout, states)
    if system.under_ceiling:
        kernel = kernel if kernel == "levels" and len(layout.active) == 1 else None
    if not isinstance(move := layout.update.moves[0], Local):
        kernel = "loops" if isinstance(move, Loop) else "several"
    return NativeDiscrete(layout, states, kernel or "lookups", system.under_ceiling)
