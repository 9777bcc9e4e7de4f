"""The native engine for spins with a few states."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, ceil_div
from pajax.engines import measurements
from pajax.engines.circuits import levels_of
from pajax.engines.first_states import random_planes
from pajax.engines.layout import Layout
from pajax.engines.measurements import Packed
from pajax.engines.native import tallies
from pajax.engines.native.library import Unavailable
from pajax.engines.native.rows import RowEngine, Tables, link_tables
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.two_states import is_dense
from pajax.geometry.patterns import Sums, plain_sum, wave_sums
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
class DiscreteEngine(RowEngine):
    states: int

    replicas_a_lane = WORD

    @property
    def by_products(self) -> bool:
        return self.states == 2 and products_of(self.layout.active_forms) is not None

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Packed:
        shape = (count, ceil_div(model.num_spins, WORD))
        replica, word = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in range(2))
        planes = random_planes(key, model.num_spins, self.states, word, replica & (WORD - 1), replica >> 5)
        return self.restore(model, jnp.concatenate(planes, axis=1))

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

    def _tallied(
        self, sums: list[Sums], tables: Tables, results: int, *step: AnyArray
    ) -> tuple[Array, Array, list[Array]]:
        """The children, the results that the tables have, and `(sums, q, replicas)` for each of the sums by codes."""
        starts = results + (self.states - 1) * np.cumsum([0, *(len(each.weights) for each in sums)])
        for each, first in zip(sums, starts, strict=False):
            tables["tallies"] += tallies.of_codes(each, self.states, first)
        tables |= {"states": self.states, "rule": _RULES.index(self.layout.update.local)}
        children, found = self.call("discrete", *step, tables, int(starts[-1]))  # type: ignore[call-arg, arg-type]

        def by_code(each: Sums, start: int, end: int) -> Array:
            whole = (each.weights @ (each.sites >= 0).sum(0)).astype(found.dtype)
            signed = found[start:end].reshape(len(whole), self.states - 1, -1)
            return measurements.with_the_rest((whole[:, None, None] - signed) / 2, whole)

        return children, found[:results], list(map(by_code, sums, starts, starts[1:]))

    def advance(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        tables, energy_from = self._kernel(model), {}
        tables |= {"clusters": self.clusters(model), "beta": beta, "sweeps": sweeps.count, "tallies": []}
        for result, name in enumerate(model.forms):
            own, energy_from[name] = tallies.of_term(model.terms[name], result)
            tables["tallies"] += own
        sums = [plain_sum(model.num_spins), *measurements.patterns(model, self.waves)]
        step = (key, replicas.words, parents)
        children, results, by_code = self._tallied(sums, tables, len(model.forms), *step)
        uniform, *projections = (measurements.order_parameter(model, each) for each in by_code)
        energies = {name: energy_from[name](result) for name, result in zip(model.forms, results, strict=True)}
        return Packed(children, measurements.measured(model, energies, uniform, projections))

    def _differing(self, replicas: Packed, first: Array, second: Array) -> Array:
        return self.take(replicas, first) ^ self.take(replicas, second)

    def distances(self, replicas: Packed, first: Array, second: Array) -> Array:
        return lax.population_count(self._differing(replicas, first, second)).sum(1, dtype=jnp.int32)

    def links_and_waves(self, model: Hamiltonian, replicas: Packed, first: Array, second: Array) -> Array:
        lattice, bonds = model.graph.lattice, len(model.edges)
        tables = {"beta": 0.0, "sweeps": 0, "tallies": tallies.of_products(model.edges, np.ones(bonds), 0, 1)}
        step = (None, self._differing(replicas, first, second), np.arange(len(first)))
        _, (link,), by_code = self._tallied(wave_sums(lattice) if self.waves and lattice else [], tables, 1, *step)
        waves = [each[:, 0] - each[:, 1] for each in by_code]
        factors = [measurements.structure_factors(waves, model.num_spins)] if waves else []
        return jnp.column_stack([link / (bonds or jnp.nan), *factors])


def discrete_engine(models: Hamiltonian, system: System, layout: Layout) -> DiscreteEngine:
    engine = DiscreteEngine(layout, system.structure_factor, len(models.structure.space))  # type: ignore[arg-type]
    if system.under_ceiling:
        raise Unavailable("it has no kernel for an energy ceiling")
    for name, form in models.forms.items():
        if not tallies.is_measurable(form):
            raise Unavailable(_NOT_LEVELS.format(name))
        if not (engine.by_products or models.terms[name].uniform):
            raise Unavailable(
                f"it has no kernel for factors beside a penalty or more than two states, and {name!r} has some"
            )
    if not engine.by_products:
        _level_tables(layout)
    elif is_dense(models, layout):
        raise Unavailable("XLA's matrix products are faster for dense couplings")
    return engine
