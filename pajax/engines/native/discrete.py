"""The native engine for spins with a few states."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import ceil_div
from pajax.engines import totals
from pajax.engines.circuits import levels_of
from pajax.engines.first_states import random_planes
from pajax.engines.layout import Layout
from pajax.engines.native import tallies
from pajax.engines.native.library import Unavailable
from pajax.engines.native.rows import Rows, Tables, link_tables
from pajax.engines.protocol import Packed, Sweeps
from pajax.engines.xla.two_states import is_dense
from pajax.geometry.patterns import Sums, plain_sum
from pajax.measurements.reading import Reading
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import HeatBath, Metropolis
from pajax.models.observables import flattened
from pajax.models.products import couplings_and_fields, products_of
from pajax.records.system import System
from pajax.records.words import WORD

_RULES = (Metropolis(), HeatBath(), Metropolis(lazy=True))  # as cpp/acceptance.h numbers them
_MOST_ENTRIES, _MOST_CHANGES = 64, 256
_NOT_LEVELS = "the energies of the term {!r} are not a few equally spaced levels"


def _compressed(levels: np.ndarray) -> tuple[list[int], np.ndarray]:
    """An offset, the strides of all spins but the first, and the entries. Often only a difference of codes counts."""
    states = len(levels)
    if levels.ndim == 2 and np.array_equal(levels[1:, 1:], levels[:-1, :-1]):
        return [states - 1, -1], np.append(levels[0, :0:-1], levels[:, 0])
    return [0, *(states**spin for spin in range(1, levels.ndim))], levels.ravel("F")


@functools.lru_cache(maxsize=16)
def _level_tables(layout: Layout) -> dict[str, tuple[float, int, list[Tables]]]:
    """For each term: what a level costs, the most levels that a move can change, and the tables of its roles."""
    found, reaches = dict[str, tuple[float, int, list[Tables]]](), dict.fromkeys(layout.active, np.zeros(1, int))
    for (name, role), links in zip(layout.roles, layout.role_links, strict=True):
        if (levels := levels_of(layout.active_forms[name], role)) is None:
            raise Unavailable(_NOT_LEVELS.format(name))
        strides, entries = _compressed(levels.table)
        if len(entries) > _MOST_ENTRIES:
            raise Unavailable(f"the table of the term {name!r} has more than {_MOST_ENTRIES} entries")
        reaches[name] = reaches[name] + links.degrees * int(np.ptp(levels.table, axis=0).max())
        tables = {"links": link_tables(links), "strides": np.array(strides), "levels": entries}
        found[name] = levels.unit, max(1, int(reaches[name].max())), [*found.get(name, (0, 0, []))[2], tables]
    if math.prod(2 * reach + 1 for _, reach, _ in found.values()) > _MOST_CHANGES:
        raise Unavailable("one move can change the energy in too many ways")
    return found


@dataclasses.dataclass(frozen=True)
class NativeDiscrete(Rows):
    states: int

    replicas_a_lane = WORD

    @property
    def by_products(self) -> bool:
        return self.states == 2 and products_of(self.layout.active_forms) is not None

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Array:
        shape = (count, ceil_div(model.num_spins, WORD))
        replica, word = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in range(2))
        planes = random_planes(key, model.num_spins, self.states, word, replica & (WORD - 1), replica >> 5)
        return jnp.concatenate(planes, axis=1)

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        met = sum(form.sites.array.size for form in self.layout.active_forms.values())
        local = 5e-12 * (model.num_spins + met) if self.by_products else 3e-11 * (model.num_spins + met)
        return local + 5e-10 * model.num_spins * self.layout.update.clusters

    def _kernel(self, model: Hamiltonian) -> Tables:
        if self.by_products:
            parts = self.layout.products
            couplings = flattened(couplings_and_fields(model.terms, parts, model.num_spins, bool(parts[0])))
            return {"products": {"couplings": couplings, "links": link_tables(self.layout.product_links)}}
        terms = [
            {"reach": reach, "unit": unit * model.terms[name].weights(np.zeros(1, int)), "roles": roles}
            for name, (unit, reach, roles) in _level_tables(self.layout).items()
        ]
        return {"terms": terms}

    def advance(
        self, reading: Reading, key: Array, words: Array, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        model = reading.model
        tables, total_from = self._kernel(model), {}
        tables |= {
            "beta": beta,
            "sweeps": sweeps.count,
            "tallies": [],
            "states": self.states,
            "rule": _RULES.index(self.layout.update.local),
        }
        tallied = [name for name, term in reading.terms.items() if tallies.is_measurable(term.form)]
        for result, name in enumerate(tallied):
            own, total_from[name] = tallies.of_term(reading.terms[name], result)
            tables["tallies"] += own
        sums = [plain_sum(model.num_spins), *reading.sums]
        starts = len(tallied) + (self.states - 1) * np.cumsum([0, *(len(each.weights) for each in sums)])
        for each, first in zip(sums, starts, strict=False):
            tables["tallies"] += tallies.of_codes(each, self.states, first)
        children, results = self.call("discrete", model, key, words, parents, tables, int(starts[-1]))

        def project(each: Sums, start: int, end: int) -> Array:
            whole = (each.weights @ (each.sites >= 0).sum(0)).astype(results.dtype)
            signed = results[start:end].reshape(len(whole), self.states - 1, -1)
            return totals.by_component(model, totals.with_the_rest((whole[:, None, None] - signed) / 2, whole))

        found = {name: total_from[name](results[result]) for result, name in enumerate(tallied)}
        found |= totals.totals_of_stored({n: t for n, t in reading.terms.items() if n not in found}, model, children)
        uniform, *projections = map(project, sums, starts, starts[1:])
        return Packed(children, reading.values(found, uniform, projections))

    def distances(self, words: Array, first: Array, second: Array) -> Array:
        return lax.population_count(self.take(words, first) ^ self.take(words, second)).sum(1, dtype=jnp.int32)


def native_discrete(models: Hamiltonian, system: System, layout: Layout) -> NativeDiscrete:
    engine = NativeDiscrete(layout, len(models.structure.space))  # type: ignore[arg-type]
    if system.under_ceiling:
        raise Unavailable("it has no kernel for an energy ceiling")
    for name in layout.active:
        if not (engine.by_products or models.terms[name].uniform):
            raise Unavailable(
                f"it has no kernel for factors beside a penalty or more than two states, and {name!r} has some"
            )
    if not engine.by_products:
        _level_tables(layout)
    elif is_dense(models, layout):
        raise Unavailable("XLA's matrix products are faster for dense couplings")
    return engine
