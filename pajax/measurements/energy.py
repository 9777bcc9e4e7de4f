"""The energy, that of each term, and the terms that are only observed."""

import itertools
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from pajax._arrays import add_all, float_dtype
from pajax.measurements.meter import Summed
from pajax.models.expansion import owner
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.terms import Interaction
from pajax.records.columns import term_column


class Energy(Summed):
    name = "energy"

    def terms(self, model: Hamiltonian) -> dict[str, Interaction]:
        return model.terms

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        parts = [jnp.asarray(model.terms[name].strength, float_dtype()) * totals[name] for name in model.forms]
        found = {self.name: add_all(parts)}
        for name, own in itertools.groupby(model.forms, owner):
            found[term_column(name)] = add_all([totals[part] for part in own])
        return found


class ObservedTerms(Summed):
    name = "observables"

    def terms(self, model: Hamiltonian) -> dict[str, Interaction]:
        return model.observed

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        return {name: term.strength / model.num_spins * totals[name] for name, term in model.observed.items()}
