"""S(q) = |Σ s exp(i q·x)|² / N at any wave vectors, as a scattering experiment sees it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pajax._arrays import AnyArray, Constant, ceil_div, is_traced
from pajax._checks import finite_array
from pajax.geometry.lattices import Lattice
from pajax.measurements.meter import Sampled
from pajax.models.protocol import Model
from pajax.records.system import System

_MOST_WAVEVECTORS = 2**16
_PHASES_AT_ONCE = 2**20
_FEWEST = 32
# In products of a spin with a phase: the cost of fetching a spin, what no step notices, and a step's cost a spin.
_FETCHING, _UNNOTICED, _PACKED_STEP, _PLAIN_STEP = 10, 2**25, 5, 200


class Scattering(Sampled):
    name, option = "scattering", "wavevectors"
    explained = """`(K, d)`, Cartesian. Records `Estimates.scattering` at each, for a model with positions. With many of
    them it is measured on fewer replicas, so that it takes about as long as the sweeps."""

    @classmethod
    def checked(cls, given: Any, model: Model) -> Constant:
        if is_traced(given):
            raise TypeError("wavevectors cannot be traced, because they fix the program: build them with NumPy")
        given, columns = (
            finite_array(cls.option, given),
            (model.geometry or cls.lattice_of(model)).cell.vectors.shape[1],
        )
        if given.shape[1:] != (columns,) or not 1 <= len(given) <= _MOST_WAVEVECTORS:
            raise ValueError(
                f"wavevectors must have shape (K, {columns}), with K from 1 to {_MOST_WAVEVECTORS}; got {given.shape}. "
                f"Flatten a grid with .reshape(-1, {columns})"
            )
        if cls.name in {*model.observables, *model.observed}:
            raise ValueError("wavevectors records a result named scattering: rename the model's own observable")
        return Constant(given + 0.0)

    def count(self, given: Any, population: int, system: System, components: int) -> int:
        affordable = max(_UNNOTICED // system.size, population * (_PACKED_STEP if system.in_bits else _PLAIN_STEP))
        return max(_FEWEST, affordable // (components * (len(self.asked.array) + _FETCHING)))

    def values(self, spins: AnyArray, lattice: Lattice) -> AnyArray:
        """A site's phase is a product of one for each axis and one within the cell, so the tables stay small."""
        wanted, cell = len(self.asked.array), lattice.cell
        batches = ceil_div(wanted, max(1, _PHASES_AT_ONCE // lattice.num_spins))
        q = np.resize(self.asked.array, (batches, ceil_div(wanted, batches), self.asked.array.shape[1]))
        places = [np.outer(np.arange(side), vector) for side, vector in zip(lattice.shape, cell.vectors, strict=True)]
        tables = [jnp.asarray(np.exp(1j * q @ x.T)) for x in (*places, cell.sites @ cell.vectors + cell.heights)]

        def of_batch(factors: list[AnyArray]) -> AnyArray:
            phases = factors[0]
            for factor in factors[1:]:
                phases = (phases[:, :, None] * factor[:, None]).reshape(len(phases), -1)
            return sum((jnp.einsum("kn,rnc->krc", part, spins) ** 2).sum(-1) for part in (phases.real, phases.imag))

        found = lax.map(of_batch, lax.optimization_barrier(tables))  # or XLA would work all phases out as it compiles
        return found.reshape(-1, len(spins))[:wanted].T / lattice.num_spins
