"""Wolff's cluster move (Phys. Rev. Lett. 62, 361, 1989), and the bonds along which the engines grow its clusters."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import is_traced
from pajax.geometry.frustration import is_frustrated
from pajax.models.energies import Multilinear
from pajax.models.moves.move import Move
from pajax.models.observables import flattened
from pajax.models.spaces import Space
from pajax.models.terms import Form, Interaction


def _gap(form: Form) -> float | None:
    """What a row costs more with unlike or opposite spins than with equal ones. None unless that is all of it."""
    if form.sites.array.shape[1] != 2:
        return None
    if isinstance(form.energy, Multilinear):
        entries = form.energy.entries.array
        isotropic = np.array_equal(entries, np.diag([*[entries[0, 0]] * (len(entries) - 1), entries[-1, -1]]))
        return -2 * entries[0, 0] if isotropic else None
    if (table := form.table) is None:
        return None
    alike = np.array_equal(table, np.where(np.eye(len(table), dtype=bool), table[0, 0], table[0, 1]))
    return table[0, 1] - table[0, 0] if alike else None


def _has_no_opposite(form: Form) -> bool:
    return form.table is not None and len(form.table) > 2


def bond_sites(forms: Mapping[str, Form]) -> np.ndarray:
    return np.concatenate([np.zeros((0, 2), np.int32), *(form.sites.array for form in forms.values())])


def bond_gaps(terms: Mapping[str, Interaction]) -> tuple[Array, Array]:
    """What it costs to break each bond, and whether the move is valid.

    A traced or moving strength can make it invalid.
    """
    gaps = flattened([_gap(term.form) * term.weights() for term in terms.values()])
    return gaps, (gaps >= 0).all() if any(_has_no_opposite(t.form) for t in terms.values()) else jnp.array(True)


@dataclasses.dataclass(frozen=True)
class Wolff(Move):
    name, words = "wolff", "a Wolff cluster move"

    def ignores(self, form: Form) -> bool:
        return _gap(form) is None

    def objection(self, terms: Mapping[str, Interaction], space: Space, num_spins: int) -> str | None:
        terms = {name: term for name, term in terms.items() if not term.vanishes}
        for name, term in terms.items():
            if term.form.sites.array.shape[1] == 1:
                return f"is not valid with fields, such as the term {name!r}, which a cluster move ignores"
            if self.ignores(term.form):
                return f"needs terms on two sites that are a multiple of s · t or of s == t, and {name!r} is none"
        if not terms or is_traced(gaps := [_gap(term.form) * term.weights() for term in terms.values()]):
            return None
        samples, edges = np.concatenate(gaps, axis=-1), bond_sites({name: term.form for name, term in terms.items()})
        if any(_has_no_opposite(term.form) for term in terms.values()) and (samples < 0).any():
            return "needs couplings that prefer equal spins, if there are more than two states"
        if any(
            is_frustrated(edges, sample, num_spins) for sample in samples.reshape(-1, len(edges)) if sample.min() < 0
        ):
            return (
                "is for unfrustrated couplings, and these are frustrated: their clusters would span the system far "
                "above any transition"
            )
        return None
