"""What the other parts ask of a model."""

import types
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, PyTree
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import Lattice
from pajax.records.identity import Identity
from pajax.records.parts import Traits, Tuning
from pajax.records.system import System


class Model:
    """A `Hamiltonian` or a `Target`. It is a pytree, whose arrays may have a leading axis of disorder samples."""

    graph: Graph | None
    geometry: Lattice | None = None  # which gives its sites positions
    log_z0: AnyArray  # ln Z at the first beta
    observables: dict[str, Any]  # the user's functions of a plain state
    observed: Mapping[str, Any] = types.MappingProxyType({})  # and terms that are only measured
    pair_observables: Mapping[str, Any] = types.MappingProxyType({})  # functions of two states
    occupied: AnyArray | None = None  # (N,), if some sites may be empty
    arviz_groups: Any = None  # see `System.arviz_groups`
    update_code: int  # how `Origin.update` names its move
    energy_bins: int  # by default
    needs_64_bits = False  # whether it is to be annealed in 64 bits, whatever JAX's mode is

    @property
    def sample_axes(self) -> tuple[int, ...]:
        return ()

    @property
    def tuning(self) -> Tuning | None:
        """The settings of its move, if a pilot run has made that."""
        return None

    @property
    def reversible(self) -> bool:
        """Whether its move is known to keep detailed balance, or can be made to."""
        return True

    @property
    def strengths(self) -> dict[str, AnyArray]:
        """The strengths of its named terms."""
        return {}

    def at(self, strengths: Mapping[str, AnyArray]) -> Self:
        """The model with other strengths for some terms."""
        return self

    def moving(self, names: Collection[str]) -> Self:
        """The model, made ready for the strengths of these terms to move."""
        return self

    def cooled_to(self, beta: AnyArray, strengths: Mapping[str, AnyArray]) -> Self:
        """The model, made ready for this largest β, which may be traced, and for strengths that take these values."""
        return self

    def rounding_doubt(self, beta: float, strengths: Mapping[str, AnyArray]) -> str | None:
        """A sentence, if rounding is known to spoil its results there."""
        return None

    @property
    def may_have_huge_energies(self) -> bool:
        """Whether only a run can show if its total energies fall to a size at which rounding does no harm."""
        return True

    @classmethod
    def alike(cls, models: Sequence[Self]) -> Sequence[Self]:
        """The same models, with one structure if they can share one."""
        return models

    def with_vacancies(self, states: PyTree) -> PyTree:
        """Plain states as the user is to see them, with 0 on any empty site."""
        return states

    def as_vectors(self, states: Array) -> Array:
        """A spin model's plain states along axis 0 as `(replicas, N, components)`, whose products are correlations."""
        raise NotImplementedError

    def system(self) -> System:
        """The model as a run describes it, before anything is measured."""
        raise NotImplementedError

    def valid(self) -> AnyArray:
        """False if traced parameters break what the constructor would have checked."""
        raise NotImplementedError

    def log_densities(self, states: PyTree, beta: Array) -> Array:
        """ln v of plain states along axis 0, differentiable in the model's parameters."""
        raise NotImplementedError

    def probe_states(self) -> PyTree:
        """A few plain states that stay the same in every release."""
        raise NotImplementedError

    def parameters(self) -> dict[str, AnyArray]:
        """Its named numbers, such as couplings, each as a flat array."""
        return {}

    def identity(self) -> Identity:
        raise NotImplementedError

    def probe(self, betas: AnyArray) -> Array:
        """The values of its functions on the probe states."""
        raise NotImplementedError

    def traits(self, with_couplings: bool) -> Traits:
        return Traits(
            jnp.zeros(0, bool), jnp.zeros(0), jnp.zeros(()), jnp.zeros(0, bool), jnp.zeros(()), jnp.array(True)
        )

    def trial_moves(self, states: PyTree, betas: Array) -> list[PyTree]:
        """The states to which a move of the user's own takes the probe states, with fixed keys."""
        return []
