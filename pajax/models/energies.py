"""The energy of one row of a term, in forms that an engine can look into.

Each is called as `energy(numbers, *spins)`, elementwise, with spins as their space knows them. `numbers` holds
whatever is not compiled in. A term with parameters puts the numbers of the rows before the spins.
"""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, Constant, float_dtype, is_traced, namespace
from pajax._xla import take_rows
from pajax.models.programs import Program
from pajax.models.unrolling import NotUnrolled, Operation, evaluated, unrolled

Numbers = tuple[AnyArray, ...]
Energy = Callable[..., AnyArray]


@dataclasses.dataclass(frozen=True)
class Table:
    """An energy that is looked up, in a table with an axis for each spin's code."""

    entries: Constant

    def __call__(self, numbers: Numbers, *codes: AnyArray) -> AnyArray:
        return in_traced_table((self.entries.array,), *codes)


def in_traced_table(numbers: Numbers, *codes: AnyArray) -> AnyArray:
    (table,), xp, states = numbers, namespace((numbers, codes)), numbers[0].shape[-1]
    place = functools.reduce(lambda place, code: place * states + code, [code.astype(np.int32) for code in codes])
    entries = xp.asarray(table).ravel()
    return entries[place] if xp is np else entries.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Monomial:
    """The product of variables that are 1 for the code 0, for more of them than a table could hold."""

    other: float  # their value for the code 1

    @property
    def levels(self) -> tuple[float, float]:
        return self.other, 1.0

    def __call__(self, numbers: Numbers, *codes: AnyArray) -> AnyArray:
        return math.prod(1 + (self.other - 1) * code for code in codes)

    def joined(self, codes: AnyArray) -> AnyArray:
        """The one code that stands for all along axis 0, so that a program does not grow with the degree."""
        return codes.sum(0, dtype=codes.dtype) & 1 if self.other else codes.max(0)


@dataclasses.dataclass(frozen=True)
class Multilinear:
    """An energy that is linear in each spin. A spin's axis holds its components, followed by a constant 1."""

    entries: Constant

    def __call__(self, numbers: Numbers, *spins: list[AnyArray]) -> AnyArray:
        return contracted(self.entries.array, [lambda c, spin=spin: spin[c] for spin in spins]) + 0 * spins[0][0]  # type: ignore[misc]


def contracted(entries: np.ndarray, components: list[Callable[[int], AnyArray]]) -> AnyArray:
    """Only the entries that are not 0 cost anything."""
    products = [
        math.prod(
            (of(c) for of, c in zip(components, place, strict=True) if c < len(entries) - 1),
            start=float(entries[place]),
        )
        for place in map(tuple, np.argwhere(entries))
    ]
    return functools.reduce(operator.add, products) if products else 0.0


def in_row_entries(numbers: Numbers, rows: AnyArray, *spins: list[AnyArray]) -> AnyArray:
    """The energy of a `Multilinear` whose entries differ from row to row."""
    (entries,), factors = numbers, [[*spin, 1.0] for spin in spins]
    entries = namespace((numbers, rows, spins)).asarray(entries)
    return sum(
        math.prod((each[c] for each, c in zip(factors, place, strict=True)), start=entries[(rows, *place)])
        for place in np.ndindex(entries.shape[1:])
    )


@dataclasses.dataclass(frozen=True)
class Combination:
    """A sum of a few energies, with coefficients `(rows, parts)`. It spares millions of rows a table each."""

    parts: tuple[Table | Multilinear, ...]

    @property
    def tables(self) -> np.ndarray:
        return np.array([part.entries.array for part in self.parts])

    def __call__(self, numbers: Numbers, rows: AnyArray, *spins: Any) -> AnyArray:
        coefficients = namespace((numbers, rows, spins)).asarray(numbers[0])
        return sum(coefficients[rows, number] * part((), *spins) for number, part in enumerate(self.parts))


@dataclasses.dataclass(frozen=True)
class OfVectors:
    """Any other function of unit vectors. `numbers` are the arrays that it closes over, and any parameters."""

    program: Program
    dtype: np.dtype
    span: tuple[float, float] = dataclasses.field(default=(-1, 1), compare=False)  # about its least and largest value

    def __call__(self, numbers: Numbers, *spins: Any) -> AnyArray:
        names, rows = self.program.jaxpr.constvars, None
        if len(numbers) > len(names):
            names, (rows, *spins) = [*names, self.program.jaxpr.invars[-1]], spins  # type: ignore[assignment]
        closed = [jnp.asarray(each, name.aval.dtype) for each, name in zip(numbers, names, strict=True)]
        parameters = [] if rows is None else [closed.pop()]
        vectors, shape = [[jnp.asarray(part, self.dtype) for part in spin] for spin in spins], np.shape(spins[0][0])

        def entry(argument: int, place: int) -> AnyArray:
            if argument < len(closed):
                return closed[argument].ravel()[place]
            if argument < len(closed) + len(vectors):
                return vectors[argument - len(closed)][place]
            return take_rows(parameters[0].reshape(len(parameters[0]), -1)[:, place], rows)

        if operations := _operations(self.program):
            energies = jnp.broadcast_to(evaluated(operations, entry)[max(operations)], shape)
        else:
            each = [jnp.stack(spin, axis=-1).reshape(-1, len(spin)) for spin in vectors]
            each += [own[jnp.broadcast_to(rows, shape).ravel()] for own in parameters]  # type: ignore[arg-type]
            energies = jax.vmap(functools.partial(self.program, closed))(*each)[0].reshape(shape)
        return energies.astype(float_dtype()) if is_traced(energies) else np.asarray(energies, float)


@functools.lru_cache(maxsize=256)
def _operations(program: Program) -> dict[int, Operation] | None:
    """XLA makes slow loops of a function of small arrays that is mapped over many."""
    with contextlib.suppress(NotUnrolled):
        return unrolled(program.jaxpr)
    return None
