"""The energy of one row of a term, in forms that an engine can look into.

Each is called as `energy(numbers, *spins)`, elementwise, with spins as their space knows them. `numbers` holds
whatever is not compiled in.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, Constant, enable_x64, float_dtype, is_traced, namespace
from pajax.models.spaces import Space, States, UnitVectors

MOST_ENTRIES = 2**21  # of a table: three sites of 128 states
_MOST_CALLS = 2**16  # of a function that JAX cannot trace
_MOST_COEFFICIENTS = 256
_ROUNDING = 1e-12
_ARITHMETIC = "add add_any sub mul neg square integer_pow dot_general reduce_sum"
_REARRANGING = "broadcast_in_dim reshape squeeze slice concatenate transpose convert_element_type copy stack unstack"
_POLYNOMIAL = {*_ARITHMETIC.split(), *_REARRANGING.split(), "split", "jit"}

Numbers = tuple[AnyArray, ...]
Energy = Callable[..., AnyArray]


@dataclasses.dataclass(frozen=True)
class Table:
    """With an axis for each spin's code."""

    entries: Constant

    def __call__(self, numbers: Numbers, *codes: AnyArray) -> AnyArray:
        return in_traced_table((self.entries.array,), *codes)


def in_traced_table(numbers: Numbers, *codes: AnyArray) -> AnyArray:
    (table,), xp = numbers, namespace((numbers, codes))
    place = functools.reduce(lambda place, code: place * len(table) + code, [code.astype(np.int32) for code in codes])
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


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function of unit vectors. Two are equal if they read the same."""

    text: str
    jaxpr: Any = dataclasses.field(compare=False)
    dtype: np.dtype

    def __call__(self, numbers: Numbers, *spins: list[AnyArray]) -> AnyArray:
        closed = [
            jnp.asarray(n, variable.aval.dtype) for n, variable in zip(numbers, self.jaxpr.constvars, strict=True)
        ]
        function = jax.extend.core.jaxpr_as_fun(jax.extend.core.ClosedJaxpr(self.jaxpr, closed))
        vectors = [jnp.stack(spin).reshape(len(spin), -1).astype(self.dtype) for spin in spins]
        energies = jax.vmap(function, in_axes=1)(*vectors)[0].reshape(spins[0][0].shape).astype(float_dtype())
        return energies if is_traced(energies) else np.asarray(energies, float)


def _one_number(function: Callable) -> Callable:
    def checked(*spins: AnyArray) -> AnyArray:
        value = function(*spins)
        if not (hasattr(value, "dtype") or isinstance(value, int | float)) or np.shape(value) or np.iscomplexobj(value):
            raise ValueError(f"its energy must be one real number for one row of spins, got {value!r:.60}")
        return value

    return checked


def _evaluated(function: Callable, arguments: list[np.ndarray]) -> AnyArray:
    """For each row of the arguments, in float64 unless the function closes over tracers."""

    def mapped() -> AnyArray:
        with jax.ensure_compile_time_eval():
            return jax.vmap(function)(*map(jnp.asarray, arguments)) * 1.0

    if is_traced(found := mapped()):
        return found
    with enable_x64(True):
        return np.asarray(mapped(), float)


def _tidied(values: np.ndarray) -> np.ndarray:
    """cos(π / 3) is 1/2, and so a level that kernels can count."""
    nearest = np.round(values * 1024) / 1024
    return np.where(abs(values - nearest) <= _ROUNDING * abs(values).max(), nearest, values) + 0.0


def _require_finite(values: np.ndarray, arguments: list[np.ndarray]) -> None:
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        spins = ", ".join(str(argument[row].round(6).tolist()) for argument in arguments)
        raise ValueError(f"its energy must be finite, but is {values[row]} for the spins {spins}")


def _tabulated(function: Callable, space: States, sites: int) -> tuple[Energy, Numbers]:
    shape, values = (len(space),) * sites, space.values.array
    if len(space) ** sites > MOST_ENTRIES:
        raise ValueError(
            f"its table would have {len(space)}^{sites} entries, and the limit is {MOST_ENTRIES:,}: split it into "
            "terms on fewer sites"
        )
    values = values.astype(np.int64) if values.dtype.kind == "i" else values
    arguments = list(values[np.indices(shape, np.int8).reshape(sites, -1)])
    try:
        table = _evaluated(function, arguments)
    except (TypeError, IndexError):  # it uses NumPy, `if`, or Python's arithmetic on booleans
        if math.prod(shape) > _MOST_CALLS:
            raise
        with enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            found = [function(*(s if s.ndim else s.item() for s in row)) for row in zip(*arguments, strict=True)]
        table = namespace(found).asarray(found, dtype=float)
    if is_traced(table):
        return in_traced_table, (table.reshape(shape),)
    _require_finite(table, arguments)
    return Table(Constant(_tidied(table).reshape(shape))), ()


def _is_polynomial(jaxpr: Any) -> bool:
    def allowed(equation: Any) -> bool:
        inner = [getattr(part, "jaxpr", part) for part in equation.params.values() if hasattr(part, "eqns")]
        real = all(jnp.issubdtype(result.aval.dtype, jnp.floating) for result in equation.outvars)
        return equation.primitive.name in _POLYNOMIAL and real and all(map(_is_polynomial, inner))

    return all(map(allowed, jaxpr.eqns))


def _of_vectors(function: Callable, space: UnitVectors, sites: int) -> tuple[Energy, Numbers]:
    """A polynomial that is linear in each of some random spins is so for all."""
    traced = jax.make_jaxpr(function)(*[np.zeros(space.shape, float_dtype())] * sites)
    program = Program(str(traced.jaxpr), traced.jaxpr, float_dtype()), tuple(traced.consts)
    if is_traced(traced.consts):
        return program
    arguments = list(space.fixed_states((sites, 2 * _MOST_COEFFICIENTS)))
    values = _evaluated(function, arguments)
    _require_finite(values, arguments)
    shape = (space.components + 1,) * sites
    if math.prod(shape) > _MOST_COEFFICIENTS or not _is_polynomial(traced.jaxpr):
        return program
    factors = [np.column_stack([argument, np.ones(len(values))]).T for argument in arguments]
    products = np.transpose([math.prod(chosen) for chosen in itertools.product(*factors)])
    entries = np.linalg.lstsq(products, values)[0]
    if abs(products @ entries - values).max() > _ROUNDING * abs(values).max():
        return program
    return Multilinear(Constant(_tidied(entries).round(13 - int(np.log10(abs(entries).max() or 1))).reshape(shape))), ()


def energy_of(function: Any, space: Space, sites: int) -> tuple[Energy, Numbers]:
    if not callable(function):
        raise TypeError(f"its energy must be a function of {sites} spin(s), got {function!r:.60}")
    if isinstance(space, States):
        return _tabulated(_one_number(function), space, sites)
    return _of_vectors(_one_number(function), space, sites)
