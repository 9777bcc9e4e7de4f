"""What was annealed and measured."""

import dataclasses
import math
from collections.abc import Callable, Iterable

from pajax._arrays import AnyArray, PyTree
from pajax.engines.xla.packing import unpack_codes
from pajax.geometry.graph import Graph

# The value of a spin from its code, for the kinds of model whose states are stored in bits.
DECODERS: dict[str, Callable[[AnyArray], AnyArray]] = {
    "spins": lambda code: 1 - 2 * code,
    "potts": lambda code: code,
    "blume_capel": lambda code: (1 - 2 * (code & 1)) * (1 - (code >> 1)),
}
TWIST = "(twist)"  # the two terms of the helicity modulus, among the recorded observables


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
    linear: bool  # ln v = -β E + constant
    pairing: str | None = None  # how the overlap was recorded
    structure_factor: bool = False
    pair_observables: tuple[tuple[str, tuple[int, ...]], ...] = ()
    # For pairs across runs. A file does not hold them.
    pair_functions: dict[str, Callable] | None = dataclasses.field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        kind = "" if self.kind == "spins" else f" of {self.kind} spins"
        return f"{self.graph}{kind}{' under a ceiling' * self.under_ceiling}" if self.graph else "Target"

    @property
    def columns(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """Where each observable's components stand among the K recorded columns, and its shape."""
        return _side_by_side(self.observables, 0)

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
        return 4 + self.waves + sum(math.prod(shape) for _, shape in self.pair_observables)

    @property
    def in_bits(self) -> bool:
        """Whether states are stored as words of 32 spins, one plane of bits after another."""
        return self.kind in DECODERS

    @property
    def under_ceiling(self) -> bool:
        """Whether the run is microcanonical, with minus the energy ceiling in the place of β."""
        return self.graph is not None and not self.linear

    def plain(self, stored: PyTree) -> PyTree:
        """Stored states, with any leading axes, as the user knows them."""
        if not (self.in_bits and self.graph):
            return stored
        spins = DECODERS[self.kind](unpack_codes(stored, self.size))
        return spins.reshape(*stored.shape[:-1], *self.graph.state_shape)
