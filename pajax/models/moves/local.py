"""The moves that visit one site after another. Both engines have kernels for them."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pajax.models.moves.move import Move
from pajax.models.spaces import Space, States
from pajax.models.terms import Interaction

VISITS_A_REST = 8  # a power of two, since the kernels read it off random bits


@dataclasses.dataclass(frozen=True)
class Metropolis(Move):
    """The Metropolis rule.

    In a fixed order it can cycle for ever through some of the states of spins that only flip. The `lazy` kind leaves
    such a spin as it is once in a few visits, and can therefore reach any state in one sweep. With more states, a
    proposal may be the spin's own state, so both kinds are the same.
    """

    lazy: bool = False

    name, words = "metropolis", "Metropolis sweeps"
    always_downhill: ClassVar[bool] = True

    @property
    def tried(self) -> float:
        """The share of the visits in which a change is tried."""
        return 1 - self.lazy / VISITS_A_REST

    def chance(self, beta_cost: Array) -> Array:
        """The probability of accepting a change that costs β ΔE. Values above 1 mean certainty."""
        return jnp.exp(-beta_cost)

    def limit(self, uniform: Array) -> Array:
        """The largest β ΔE that a uniform number accepts."""
        return jnp.where(uniform < self.tried, -jnp.log(uniform / self.tried), -jnp.inf)


@dataclasses.dataclass(frozen=True)
class HeatBath(Move):
    """A spin with two states forgets its own, and draws a new one."""

    name, words = "heat_bath", "heat-bath sweeps"
    always_downhill: ClassVar[bool] = False
    lazy: ClassVar[bool] = False
    tried: ClassVar[float] = 1.0

    def objection(self, terms: Mapping[str, Interaction], space: Space, num_spins: int) -> str | None:
        return (
            None if isinstance(space, States) and len(space) == 2 else "is for Ising spins, or others with two states"
        )

    def chance(self, beta_cost: Array) -> Array:
        return jax.nn.sigmoid(-beta_cost)

    def limit(self, uniform: Array) -> Array:
        return -jnp.log(uniform / (1 - uniform))


Local = Metropolis | HeatBath
