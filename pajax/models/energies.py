"""The energy of one row of a term, in forms that an engine can look into.

Each is called as `energy(numbers, *spins)`, elementwise, with spins as their space knows them. `numbers` holds
whatever is not compiled in. A term with parameters puts the numbers of the rows before the spins.
"""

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
from pajax.models.programs import Program

Numbers = tuple[AnyArray, ...]
Energy = Callable[..., AnyArray]


@dataclasses.dataclass(frozen=True)
class Table:
    """With an axis for each spin's code."""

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
    """With an axis for each spin's components, followed by a constant 1."""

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
    """As `Multilinear`, with other entries for each row."""
    (entries,), factors = numbers, [[*spin, 1.0] for spin in spins]
    entries = namespace((numbers, rows, spins)).asarray(entries)
    return sum(
        math.prod((each[c] for each, c in zip(factors, place, strict=True)), start=entries[(rows, *place)])
        for place in np.ndindex(entries.shape[1:])
    )


@dataclasses.dataclass(frozen=True)
class OfVectors:
    """Any other function of unit vectors. `numbers` are the arrays that it closes over, and any parameters."""

    program: Program
    dtype: np.dtype

    def __call__(self, numbers: Numbers, *spins: Any) -> AnyArray:
        names, parameters = self.program.jaxpr.constvars, []
        closed = [jnp.asarray(n, name.aval.dtype) for n, name in zip(numbers, names, strict=False)]
        if len(numbers) > len(names):
            rows, spins = jnp.broadcast_to(spins[0], spins[1][0].shape).ravel(), spins[1:]
            parameters = [
                jnp.moveaxis(jnp.asarray(numbers[-1], self.program.jaxpr.invars[-1].aval.dtype), 0, -1)[..., rows]
            ]
        vectors = [jnp.stack(spin).reshape(len(spin), -1).astype(self.dtype) for spin in spins]
        energies = jax.vmap(functools.partial(self.program, closed), in_axes=-1)(*vectors, *parameters)[0]
        energies = energies.reshape(spins[0][0].shape).astype(float_dtype())
        return energies if is_traced(energies) else np.asarray(energies, float)
