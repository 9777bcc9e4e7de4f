"""The names of what a run records, and where each stands among the columns of its arrays."""

import math
from collections.abc import Iterable

from pajax._arrays import AnyArray
from pajax.records.parts import MOVE_RECORDS

TWIST = "(twist)"  # what the helicity modulus needs, among the recorded observables
SIGNED = "signed_magnetization"  # Σ s / N, which a model in a field records
FOR_DISTRIBUTION = "(order parameter)"  # the total, with its sign if it has one
AMPLITUDES = "(amplitudes)"  # of the order parameter and its waves, whose means a connected ξ subtracts
HIDDEN = (TWIST, FOR_DISTRIBUTION, AMPLITUDES)  # estimators use these, and results do not show them
# No option turns these on, so runs of an older release may lack them.
RECORDED_AUTOMATICALLY = (TWIST, SIGNED, AMPLITUDES)
LINK, CORRELATION = "link_overlap", "correlation"
POWERS = ("mean_abs", "mean_square", "mean_fourth")  # of the overlap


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


def columns_of(shapes: Iterable[tuple[str, tuple[int, ...]]]) -> Columns:
    """Places named arrays side by side."""
    columns, start = {}, 0
    for name, shape in shapes:
        columns[name] = (slice(start, start + math.prod(shape)), shape)
        start += math.prod(shape)
    return columns
