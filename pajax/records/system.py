"""What was annealed and measured."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pajax._arrays import Constant, PyTree, namespace
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import Lattice
from pajax.records.parts import Tuning
from pajax.records.words import unpack_codes

TWIST = "(twist)"  # the two terms of the helicity modulus, among the recorded observables
SIGNED = "signed_magnetization"  # Σ s / N, which a model in a field records
FOR_DISTRIBUTION = "(order parameter)"  # the total, with its sign if it has one
HIDDEN = (TWIST, FOR_DISTRIBUTION)
UNASKED = (TWIST, SIGNED)  # recorded wherever the terms allow, so runs of an older release may lack them
ISING = Constant([1, -1], np.int8)  # a set bit is a down spin
# What a run's betas are: inverse temperatures, with ln v = -β E + a constant; minus energy ceilings; or anything else.
THERMAL, CEILING, OTHER = "beta", "ceiling", "density"


def spin_values(values: Any) -> Constant:
    """In the narrowest of int8, int32 and float64 that holds them."""
    values = np.asarray(values, float)
    whole = not (values % 1).any()
    fitting = (kind for kind in (np.int8, np.int32) if whole and np.abs(values).max() <= np.iinfo(kind).max)
    return Constant(values, next(fitting, np.float64))


def term_column(name: str) -> str:
    return f"(term) {name}"


def move_column(name: str) -> str:
    return f"(move) {name}"


def _side_by_side(
    shapes: Iterable[tuple[str, tuple[int, ...]]], start: int
) -> dict[str, tuple[slice, tuple[int, ...]]]:
    columns = {}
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
    observables: tuple[tuple[str, tuple[int, ...]], ...]  # names and shapes, in the order of the columns
    path: str  # THERMAL, CEILING or OTHER
    values: Constant | None = None  # of discrete spins, by their codes
    terms: tuple[str, ...] = ()  # whose energies follow the observables among the columns
    layout: str = ""  # a digest of the terms' sites, where the kind and the graph do not fix them
    moving: tuple[str, ...] = ()  # the terms whose strengths follow the schedule
    fields: tuple[str, ...] = ()  # the terms on single sites that prefer a direction
    correlations: bool = False
    pairing: str | None = None  # how the overlap was recorded
    structure_factor: bool = False
    pair_observables: tuple[tuple[str, tuple[int, ...]], ...] = ()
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
        return f"{self.graph}{kind}{' under a ceiling' * self.under_ceiling}" if self.graph else "Target"

    @property
    def columns(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """Where each observable's components stand among the K recorded columns, and its shape."""
        return _side_by_side([*self.observables, *((term_column(name), ()) for name in self.terms)], 0)

    @property
    def lattice(self) -> Lattice:
        """Of a model that is known to have one."""
        assert self.graph is not None and self.graph.lattice is not None
        return self.graph.lattice

    @property
    def waves(self) -> int:
        """The number of wave vectors at which a structure factor is recorded."""
        return len(self.graph.lattice.shape) if self.structure_factor and self.graph and self.graph.lattice else 0

    @property
    def pair_columns(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """The same for the user's pair observables, which follow |q|, q², q⁴, the link overlap and the waves."""
        return _side_by_side(self.pair_observables, 4 + self.waves)

    @property
    def pair_width(self) -> int:
        """G(r) comes last."""
        return 4 + self.waves + sum(math.prod(shape) for _, shape in self.pair_observables) + self.distances

    @property
    def distances(self) -> int:
        """At which G(r) is recorded."""
        return max(self.lattice.shape) // 2 + 1 if self.correlations else 0

    @property
    def in_bits(self) -> bool:
        """Whether states are stored as words of 32 spins, one plane of bits after another."""
        return self.values is not None

    @property
    def thermal(self) -> bool:
        return self.path == THERMAL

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
