"""What the native engines share. A replica is a row, as files hold it, and a step is one call."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, ceil_div, float_dtype, namespace
from pajax._threefry import random_words
from pajax._xla import take_rows
from pajax.engines.layout import SECONDS_A_MULTIPLY_ADD, Layout
from pajax.engines.links import Links
from pajax.engines.protocol import Sweeps
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.wolff import bond_gaps
from pajax.models.terms import Form, Interaction, roles
from pajax.native.calls import array_of, call

Tables = dict[str, Any]  # arrays, and dicts and lists of them
_WIDEST_VECTOR = 16  # numbers


def _as_table(values: AnyArray) -> AnyArray:
    """The values in a type that the C++ reads: uint32, int32 or floats."""
    xp = namespace(values)
    dtype = xp.asarray(values).dtype
    return xp.asarray(values, float_dtype() if dtype.kind == "f" else dtype if dtype == np.uint32 else np.int32)


def link_tables(links: Links) -> Tables:
    """Links as the C++ reads them. There, the ghost is the site after the last."""
    return {"starts": links.starts, "table": np.column_stack([links.rows, links.others % len(links.starts)])}


@functools.lru_cache(maxsize=64)
def _role_tables(form: Form, count: int) -> list[Tables]:
    each = [(role, Links.of_first(role.sites, role.rows, count)) for role in roles(form)]
    return [{"links": link_tables(links), "arguments": np.array(role.arguments)} for role, links in each]


def row_tables(form: Form, weights: AnyArray, count: int, swept: bool) -> Tables:
    """A `TermRows` of cpp/tables.h. One that is only measured needs no links."""
    return {"rows": form.sites.array, "weights": weights, "roles": _role_tables(form, count) if swept else None}


def dense_tables(term: Interaction, swept: bool) -> Tables:
    """A `DenseTerm` of cpp/dense.h, with the features of each code in whole vectors. Sweeps need its strength."""
    assert term.form.dense is not None
    of_spins, metric = (part.array for part in term.form.dense)
    by_code = np.pad(of_spins.reshape(len(of_spins), -1).T, ((0, 0), (0, -len(of_spins) % _WIDEST_VECTOR)))
    return {"matrix": term.matrix, "metric": metric * (term.strength if swept else 1.0), "features": by_code}


def call_handler(handler: str, rows: Array, parents: AnyArray, tables: Tables, results: int) -> tuple[Array, Array]:
    shapes = {
        "children": array_of(rows.dtype, len(parents), *rows.shape[1:]),
        "results": array_of(float_dtype(), results, len(parents)),
    }
    found = call(handler, shapes, jax.tree.map(_as_table, {"population": rows, "parents": parents} | tables))
    return found["children"], found["results"]


@dataclasses.dataclass(frozen=True)
class Rows:
    layout: Layout

    replicas_a_lane: ClassVar[int]

    def restore(self, stored: Array) -> Array:
        return stored

    def take(self, words: Array, indices: Array) -> Array:
        return take_rows(words, indices)

    def dense_terms(self, model: Hamiltonian) -> list[Tables]:
        return [dense_tables(model.terms[name], swept=True) for name in self.layout.dense]

    def seconds_of_products(self) -> float:
        """The time of the matrix products in one sweep of one replica."""
        return SECONDS_A_MULTIPLY_ADD * self.layout.multiply_adds * self.layout.graph.num_spins

    def _clusters(self, model: Hamiltonian) -> Tables | None:
        if not self.layout.update.clusters:
            return None
        gaps, allowed = bond_gaps({name: model.terms[name] for name in self.layout.active})
        return {
            "bonds": self.layout.bonds,
            "gaps": gaps,
            "allowed": allowed,
            "links": link_tables(self.layout.bond_links),
        }

    def call(
        self,
        handler: str,
        model: Hamiltonian,
        key: Array,
        rows: Array,
        parents: AnyArray,
        sweeps: Sweeps,
        tables: Tables,
        results: int,
    ) -> tuple[Array, Array]:
        """The swept copies of the parents, and what the tables measure of them, `(results, replicas)`."""
        seeds = random_words(key, ceil_div(len(parents), self.replicas_a_lane), 4)
        tables |= {"sweeps": sweeps.count, "backwards": sweeps.backwards}
        tables["shared"] = random_words(sweeps.shared_key(key), 2, stream=1)
        tables |= {"sites": model.num_spins, "seeds": seeds, "clusters": self._clusters(model)}
        return call_handler(handler, rows, parents, tables, results)
