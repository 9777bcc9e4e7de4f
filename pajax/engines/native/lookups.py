"""Any discrete terms as the tables of cpp/lookups.h. Terms on the same rows share their look-ups."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, tree_sum
from pajax.engines.native.rows import Tables, row_tables
from pajax.models.energies import Monomial, in_traced_table
from pajax.models.observables import flattened
from pajax.models.terms import Form, Interaction

Name = TypeVar("Name")
_SHORTEST, _MOST_PERMUTED = 16, 128  # entries. The kernel reads a table of that size in whole vectors


def on_the_same_rows(terms: Mapping[Name, Interaction]) -> list[list[Name]]:
    """Groups of terms that can share a table. A term with factors or with numbers of its own stays alone."""
    groups: dict[Any, list[Name]] = {}
    for name, term in terms.items():
        plain = term.factors is None and term.form.table is not None
        groups.setdefault(term.form.sites if plain else name, []).append(name)
    return list(groups.values())


def _laid_out(terms: list[Interaction]) -> tuple[int, np.ndarray, AnyArray]:
    """The offset, the strides and the tables `(terms or rows, entries)`. Often only a difference of codes counts."""
    form = terms[0].form
    if isinstance(form.energy, Monomial):  # which depends on how many codes are 1
        return 0, np.ones(form.width, int), form.energy.other ** np.arange(form.width + 1)[None]
    tables = np.array([term.form.table for term in terms]) if form.table is not None else terms[0].numbers[0]
    states = tables.shape[-1]
    if form.table is not None and form.width == 2 and np.array_equal(tables[:, 1:, 1:], tables[:, :-1, :-1]):
        return states - 1, np.array([1, -1]), np.hstack([tables[:, 0, :0:-1], tables[:, :, 0]])
    return 0, states ** np.arange(form.width)[::-1], tables.reshape(-1, states**form.width)


def lookup_tables(terms: list[Interaction], num_spins: int, swept: bool) -> Tables:
    """For sweeps, one table of all terms with their strengths. For measuring, each term's own."""
    first, (offset, strides, tables) = terms[0], _laid_out(terms)
    weights, form, entries = 1.0 if first.factors is None else first.factors, first.form, tables.shape[1]
    if swept and len(terms) > 1:
        strengths = flattened([term.strength for term in terms])
        tables, form = tree_sum(strengths[:, None] * tables, axis=0)[None], Form(form.sites, in_traced_table)
    elif swept:
        weights = first.strength * weights
    if entries <= _MOST_PERMUTED:
        padding = max(_SHORTEST, 1 << (entries - 1).bit_length()) - entries
        tables = (np if isinstance(tables, np.ndarray) else jnp).pad(tables, ((0, 0), (0, padding)))
    found = {"tables": tables * 1.0, "strides": strides, "offset": offset, "entries": entries, "by_row": form.by_row}
    return found | row_tables(form, weights, num_spins, swept)
