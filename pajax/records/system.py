"""What was annealed and measured."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, Constant, PyTree, namespace
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import Lattice
from pajax.records.columns import CORRELATION, LINK, POWERS, Columns, Shapes, columns_of, pair_column, term_column
from pajax.records.parts import Tuning
from pajax.records.paths import CEILING, UMBRELLA, Path
from pajax.records.words import unpack_codes

ISING = Constant([1, -1], np.int8)  # a set bit is a down spin


def spin_values(values: Any) -> Constant:
    """The values in the narrowest of int8, int32 and float64 that holds them."""
    values = np.asarray(values, float)
    whole = not (values % 1).any()
    fitting = (kind for kind in (np.int8, np.int32) if whole and np.abs(values).max() <= np.iinfo(kind).max)
    return Constant(values, next(fitting, np.float64))


def emptied(states: AnyArray, occupied: AnyArray, graph: Graph, spin_shape: tuple[int, ...]) -> AnyArray:
    """Plain states with 0 on the empty sites. Any leading axes of `occupied` are the first ones of the states."""
    between = states.ndim - (occupied.ndim - 1) - len(graph.state_shape) - len(spin_shape)
    mask = occupied.reshape(*occupied.shape[:-1], *[1] * between, *graph.state_shape, *[1] * len(spin_shape))
    return namespace((states, occupied)).where(mask, states, np.zeros((), states.dtype))


@dataclasses.dataclass(frozen=True)
class System:
    """The static description of what was annealed and measured."""

    kind: str  # the sort of model, such as "spins" or "target"
    graph: Graph | None  # None for a Target
    size: int  # N, the divisor of per-spin estimates
    observables: Shapes
    path: Path
    values: Constant | None = None  # of discrete spins, by their codes
    terms: tuple[str, ...] = ()  # whose energies follow the observables among the columns
    layout: str = ""  # a digest of the terms' sites, where the kind and the graph do not fix them
    moving: tuple[str, ...] = ()  # the terms whose strengths follow the schedule
    fields: tuple[str, ...] = ()  # the terms on single sites that prefer a direction
    asked: tuple[tuple[str, Constant], ...] = ()  # the options that turned measurements on
    sampled: Shapes = ()  # what is measured on a few replicas only
    pairing: str | None = None  # how the overlap was recorded
    pair_observables: Shapes = ()
    labels: bool = False  # whether the overlap takes the values for labels
    diluted: bool = False  # whether some sites may be empty
    # Whether `sampled` takes the spins for numbers and the magnetization takes them for labels, or the reverse.
    sampled_unlike_magnetization: bool = False
    # Whether the user gave temperatures, which tables, messages and plots then show in place of β.
    in_temperatures: bool = dataclasses.field(default=False, compare=False)
    # The user's pair observables, for pairs across runs. A file does not hold them.
    pair_functions: dict[str, Callable] | None = dataclasses.field(default=None, compare=False, repr=False)
    # For a NumPyro model, the function from a state to ArviZ's groups. A file does not hold it.
    arviz_groups: Any = dataclasses.field(default=None, compare=False, repr=False)
    # The settings of a Target's tuned move. They are no part of what is compiled, and all runs share them.
    tuning: Tuning | None = dataclasses.field(default=None, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Runs can be pickled, whatever their model is made of."""
        return vars(self) | {"arviz_groups": None}

    def __str__(self) -> str:
        kind = "" if self.kind == "spins" else f" of {self.kind} spins"
        kind = f" with the terms {', '.join(self.terms)}" if self.layout else kind
        return (f"{self.graph}{kind}" if self.graph else "Target") + self.path.words

    @property
    def columns(self) -> Columns:
        """The K columns that are recorded of every replica."""
        return columns_of([*self.observables, *((term_column(name), ()) for name in self.terms)])

    @property
    def lattice(self) -> Lattice:
        """Only for a model that is known to have a lattice."""
        assert self.graph is not None and self.graph.lattice is not None
        return self.graph.lattice

    @property
    def structure_factor(self) -> bool:
        return "structure_factor" in dict(self.asked)

    @property
    def sampled_columns(self) -> Columns:
        return columns_of(self.sampled)

    @property
    def pair_columns(self) -> Columns:
        """The columns that are recorded of pairs. A quantity that is not recorded has no components."""
        waves = ("structure_factor", (len(self.lattice.shape) if self.structure_factor else 0,))
        own = [(pair_column(name), shape) for name, shape in self.pair_observables]
        distances = (CORRELATION, dict(self.sampled).get(CORRELATION, (0,)))
        return columns_of([*((name, ()) for name in (*POWERS, LINK)), waves, *own, distances])

    @property
    def in_bits(self) -> bool:
        """Whether states are stored as words of 32 spins, one plane of bits after another."""
        return self.values is not None

    @property
    def overlap_in_bits(self) -> bool:
        """Whether an overlap only counts the bits in which two stored replicas differ."""
        return self.values == ISING and not self.diluted

    @property
    def thermal(self) -> bool:
        """Whether there is an energy, and the betas are inverse temperatures."""
        return self.path.thermal

    @property
    def under_umbrella(self) -> bool:
        return self.path == UMBRELLA

    @property
    def under_ceiling(self) -> bool:
        """Whether the run is microcanonical."""
        return self.path == CEILING

    def plain(self, stored: PyTree) -> PyTree:
        """Stored states, with any leading axes, as the user knows them."""
        if not (self.values and self.graph):
            return stored
        codes, values = unpack_codes(stored, self.size), self.values.array
        if self.values == ISING:
            spins = 1 - 2 * codes
        elif np.array_equal(values, np.arange(len(values))):
            spins = codes
        else:
            spins = namespace(codes).asarray(values)[codes.astype(np.uint8)]
        return spins.reshape(*stored.shape[:-1], *self.graph.state_shape, *values.shape[1:])
