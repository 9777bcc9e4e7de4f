"""The two kinds of measurement."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from jax import Array

from pajax._arrays import AnyArray, Constant
from pajax.geometry.lattices import Lattice
from pajax.geometry.patterns import Sums
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.models.terms import Interaction
from pajax.records.system import System

UNIFORM = "(all spins)"  # among the totals that every `Summed` gets
ON = Constant(True)


@dataclasses.dataclass(frozen=True)
class Meter:
    """Something that a run measures. It is compiled in, and `asked` is the value that the user gave its option."""

    asked: Constant = ON

    name: ClassVar[str]  # of what it records
    option: ClassVar[str] = ""  # the keyword of `anneal` that turns it on. With none, `applies` decides
    explained: ClassVar[str] = ""  # the option, for the docstrings
    estimators: ClassVar[tuple[Callable[[Any], AnyArray], ...]] = ()  # of `Averages`, each a result under its own name

    @classmethod
    def checked(cls, given: Any, model: Model) -> Constant | None:
        """Checks a value of its option that is neither None nor False.

        Returns None if nothing more is to be recorded.
        """
        return ON if given else None

    @classmethod
    def applies(cls, models: Hamiltonian) -> bool:
        """Whether it can measure all of these disorder samples."""
        return True

    @classmethod
    def lattice_of(cls, model: Model) -> Lattice:
        if not (model.graph and model.graph.lattice):
            raise ValueError(f"{cls.option} needs a model on a lattice, since other sites have no positions")
        return model.graph.lattice


@dataclasses.dataclass(frozen=True)
class Summed(Meter):
    """A meter that measures every replica, from totals that the engines add up as fast as an energy.

    It can be reweighted.
    """

    def terms(self, model: Hamiltonian) -> dict[str, Interaction]:
        """Each gives a total `(replicas,)`, without its strength."""
        return {}

    def sums(self, model: Hamiltonian) -> dict[str, Sums]:
        """Each gives totals `(sums, components of a spin, replicas)`. Labels point to the corners of a simplex."""
        return {}

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        """What is recorded, each `(replicas, ...)`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Sampled(Meter):
    """A meter that measures a few replicas from their spins.

    It suits many numbers, of which only the means are wanted.
    """

    def count(self, given: Any, population: int, system: System, components: int) -> int:
        """The replicas that it can afford."""
        raise NotImplementedError

    def values(self, spins: AnyArray, lattice: Lattice) -> AnyArray:
        """Measures spins `(replicas, N, components)`, and returns `(replicas, numbers)`."""
        raise NotImplementedError
