"""The energy, and that of each term."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from pajax._arrays import add_all, float_dtype
from pajax.measurements.meter import Summed
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.terms import Interaction
from pajax.records.system import term_column


class Energy(Summed):
    name = "energy"

    def terms(self, model: Hamiltonian) -> dict[str, Interaction]:
        return model.terms

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        parts = [jnp.asarray(model.terms[name].strength, float_dtype()) * totals[name] for name in model.forms]
        return {self.name: add_all(parts), **{term_column(name): totals[name] for name in model.forms}}
