"""What was annealed and measured."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, Constant, PyTree, namespace
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import Lattice
from pajax.records.parts import MOVE_RECORDS, Tuning
from pajax.records.words import unpack_codes

TWIST = "(twist)"  # what the helicity modulus needs, among the recorded observables
SIGNED = "signed_magnetization"  # Σ s / N, which a model in a field records
FOR_DISTRIBUTION = "(order parameter)"  # the total, with its sign if it has one
AMPLITUDES = "(amplitudes)"  # of the order parameter and its waves, whose means a connected ξ subtracts
HIDDEN = (TWIST, FOR_DISTRIBUTION, AMPLITUDES)
UNASKED = (TWIST, SIGNED, AMPLITUDES)  # recorded wherever the terms allow, so runs of an older release may lack them
LINK, CORRELATION = "link_overlap", "correlation"
POWERS = ("mean_abs", "mean_square", "mean_fourth")  # of the overlap
ISING = Constant([1, -1], np.int8)  # a set bit is a down spin
# What a run's betas are: inverse temperatures, with ln v = -β E + a constant; the same, with an `Umbrella` added to
# ln v; minus energy ceilings; or anything else.
PATHS = THERMAL, UMBRELLA, CEILING, OTHER = "beta", "umbrella", "ceiling", "density"


def spin_values(values: Any) -> Constant:
    """In the narrowest of int8, int32 and float64 that holds them."""
    values = np.asarray(values, float)
    whole = not (values % 1).any()
    fitting = (kind for kind in (np.int8, np.int32) if whole and np.abs(values).max() <= np.iinfo(kind).max)
    return Constant(values, next(fitting, np.float64))


def emptied(states: AnyArray, occupied: AnyArray, graph: Graph, spin_shape: tuple[int, ...]) -> AnyArray:
    """Plain states with 0 on the empty sites. Any leading axes of `occupied` are the first ones of the states."""
    between = states.ndim - (occupied.ndim - 1) - len(graph.state_shape) - len(spin_shape)
    mask = occupied.reshape(*occupied.shape[:-1], *[1] * between, *graph.state_shape, *[1] * len(spin_shape))
    return namespace((states, occupied)).where(mask, states, np.zeros((), states.dtype))


def term_column(name: str) -> str:
    return f"(term) {name}"


def pair_column(name: str) -> str:
    return f"(pair) {name}"


def move_column(name: str) -> str:
    return f"(move) {name}"


ACCEPTED = move_column("acceptance")  # the share of the moves that changed a replica, times the sweeps
BEYOND_A_WALL = move_column("beyond a wall")  # which only a pilot needs
MOVE_COLUMNS = (*map(move_column, MOVE_RECORDS), BEYOND_A_WALL)

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # of named arrays, in the order of their columns
Columns = dict[str, tuple[slice, tuple[int, ...]]]  # where the components of each stand, and its shape


def from_columns(values: AnyArray, columns: Columns, name: str) -> AnyArray:
    at, shape = columns[name]
    return values[..., at].reshape(*values.shape[:-1], *shape)


def width(columns: Columns) -> int:
    return sum(math.prod(shape) for _, shape in columns.values())


def _side_by_side(shapes: Iterable[tuple[str, tuple[int, ...]]]) -> Columns:
    columns, start = {}, 0
    for name, shape in shapes:
        columns[name] = (slice(start, start + math.prod(shape)), shape)
        start += math.prod(shape)
    return columns


@dataclasses.dataclass(frozen=True)
class System:
    """The static description of what was annealed and measured."""

    kind: str  # the sort of model, such as "spins" or "target"
    graph: Graph | None  # None for a Target
    size: int  # N, the divisor of per-spin estimates
    observables: Shapes
    path: str  # one of `PATHS`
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
    # For pairs across runs. A file does not hold them.
    pair_functions: dict[str, Callable] | None = dataclasses.field(default=None, compare=False, repr=False)
    # Of a state of a NumPyro model: ArviZ's groups, each a dict of arrays. A file does not hold it.
    of_a_draw: Any = dataclasses.field(default=None, compare=False, repr=False)
    # Of a Target's tuned move. It is no part of what is compiled, and a file holds it once for all runs.
    tuning: Tuning | None = dataclasses.field(default=None, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Runs can be pickled, whatever their model is made of."""
        return vars(self) | {"of_a_draw": None}

    def __str__(self) -> str:
        kind = "" if self.kind == "spins" else f" of {self.kind} spins"
        kind = f" with the terms {', '.join(self.terms)}" if self.layout else kind
        path = " under a ceiling" * self.under_ceiling + " under an umbrella" * self.under_umbrella
        return (f"{self.graph}{kind}" if self.graph else "Target") + path

    @property
    def columns(self) -> Columns:
        """The K that are recorded of every replica."""
        return _side_by_side([*self.observables, *((term_column(name), ()) for name in self.terms)])

    @property
    def lattice(self) -> Lattice:
        """Of a model that is known to have one."""
        assert self.graph is not None and self.graph.lattice is not None
        return self.graph.lattice

    @property
    def structure_factor(self) -> bool:
        return "structure_factor" in dict(self.asked)

    @property
    def sampled_columns(self) -> Columns:
        return _side_by_side(self.sampled)

    @property
    def pair_columns(self) -> Columns:
        """Those that are recorded of pairs. One that is not has no components."""
        waves = ("structure_factor", (len(self.lattice.shape) if self.structure_factor else 0,))
        own = [(pair_column(name), shape) for name, shape in self.pair_observables]
        distances = (CORRELATION, dict(self.sampled).get(CORRELATION, (0,)))
        return _side_by_side([*((name, ()) for name in (*POWERS, LINK)), waves, *own, distances])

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
        return self.path in (THERMAL, UMBRELLA)

    @property
    def under_umbrella(self) -> bool:
        return self.path == UMBRELLA

    @property
    def under_ceiling(self) -> bool:
        """Whether the run is microcanonical, with minus the energy ceiling in the place of β."""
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
