"""From the function of a `Term` to an energy that engines can look into."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from pajax._arrays import AnyArray, Constant, enable_x64, float_dtype, is_traced
from pajax.models.energies import Energy, Multilinear, Numbers, OfVectors, Table, in_traced_table
from pajax.models.programs import Program, equations, traced
from pajax.models.spaces import Space, States, UnitVectors

MOST_ENTRIES = 2**21  # of a table: three sites of 128 states
_MOST_COEFFICIENTS = 256
_ROUNDING = 1e-12
_SMALL_BY_INTENT = (1e-29, 1e-18)  # as joules beside a penalty are: between a rounding error and its square
_ARITHMETIC = "add add_any sub mul neg square integer_pow dot_general reduce_sum"
_REARRANGING = "broadcast_in_dim reshape squeeze slice concatenate transpose convert_element_type copy stack unstack"
_POLYNOMIAL = {*_ARITHMETIC.split(), *_REARRANGING.split(), "split", "jit"}
_HIGHEST_SAFE_POWER = 3  # of whole numbers, in 64 bits


def _one_number(function: Callable) -> Callable:
    def checked(*spins: AnyArray) -> AnyArray:
        value = function(*spins)
        if isinstance(value, int | float):
            return value
        if not hasattr(value, "dtype") or np.shape(value) or np.iscomplexobj(value):
            raise ValueError(f"its energy must be one real number for one row of spins, got {value!r:.60}")
        return value

    return checked


def _traced_for(function: Callable, arguments: list[np.ndarray]) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(arguments[0].dtype)
    return traced(function, *[jax.ShapeDtypeStruct(arguments[0].shape[1:], dtype)] * len(arguments))[0]


def _on_arrays(function: Callable, arguments: list[np.ndarray], closed: Any) -> AnyArray:
    """For each row of the arguments, in float64 unless its trace `closed` closes over tracers."""
    with enable_x64(not is_traced(closed.consts) or float_dtype() == np.float64):
        closed = closed if is_traced(closed.consts) else _traced_for(function, arguments)
        with jax.ensure_compile_time_eval():
            found = jax.vmap(jaxpr_as_fun(closed))(*map(jnp.array, arguments))[0] * 1.0
        return found if is_traced(found) else np.asarray(found, float)


def _on_numbers(function: Callable, arguments: list[np.ndarray]) -> AnyArray:
    """One row at a time."""

    def entry(row: tuple) -> AnyArray:
        try:
            return function(*row)
        except ZeroDivisionError:  # perhaps in a branch of `where` that is not taken
            return function(*map(np.float64, row))

    rows = zip(*(argument.tolist() if argument.ndim == 1 else argument for argument in arguments), strict=True)
    with enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        found = list(map(entry, rows))
    return (jnp if any(isinstance(each, jax.core.Tracer) for each in found) else np).asarray(found, dtype=float)


def _may_differ_in_python(equation: Any) -> bool:
    """Arrays add truth values by `or`, and raise whole numbers to powers that stay whole, by shifting bits."""
    if equation.primitive.name == "integer_pow" and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer):
        return equation.params["y"] > _HIGHEST_SAFE_POWER
    return equation.primitive.name in ("or", "shift_right_logical")


def _entries(function: Callable, arguments: list[np.ndarray]) -> AnyArray:
    """What the function gives for Python's numbers. Arrays are faster, and serve where they give the same."""
    try:
        closed = _traced_for(function, arguments)
    except (TypeError, IndexError, OverflowError):  # it uses NumPy, `if`, or Python's arithmetic on truth values
        return _on_numbers(function, arguments)
    on_arrays, steps = _on_arrays(function, arguments, closed), list(equations(closed))
    if not any(map(_may_differ_in_python, steps)):
        return on_arrays
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of ~ on a bool
            on_numbers = _on_numbers(function, arguments)
    except (
        TypeError,
        ValueError,
        AttributeError,
        IndexError,
        ArithmeticError,
        jax.errors.JaxRuntimeError,
    ):  # it is written for arrays
        return on_arrays
    if not any(equation.primitive.name == "not" for equation in steps):
        return on_numbers
    if not is_traced(on_arrays) and not np.allclose(on_arrays, on_numbers, 1e-6, 0, equal_nan=True):
        warnings.warn(
            "an energy gives other values for arrays than for Python's numbers. It uses ~, so those for arrays count, "
            "where True + True is True. To have Python's, write 1 - x in place of ~x",
            stacklevel=7,
        )
    return on_arrays


def _tidied(values: np.ndarray) -> np.ndarray:
    """cos(π / 3) is 1/2, and so a level that kernels can count. One huge entry must not round the others."""
    nearest, unit = np.round(values * 1024) / 1024, min(abs(values).max(), 1)
    rounded = abs(values - nearest) <= _ROUNDING * np.maximum(abs(values), unit)
    meant = (abs(values) > _SMALL_BY_INTENT[0] * unit) & (abs(values) < _SMALL_BY_INTENT[1] * unit)
    return np.where(rounded & ~meant, nearest, values) + 0.0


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
    if is_traced(table := _entries(_one_number(function), arguments)):
        return in_traced_table, (table.reshape(shape),)
    _require_finite(table, arguments)
    return Table(Constant(_tidied(table).reshape(shape))), ()


def _is_polynomial(equation: Any) -> bool:
    real = all(jnp.issubdtype(result.aval.dtype, jnp.floating) for result in equation.outvars)
    return equation.primitive.name in _POLYNOMIAL and real


def _of_vectors(function: Callable, space: UnitVectors, sites: int) -> tuple[Energy, Numbers]:
    """A polynomial that is linear in each of some random spins is so for all."""
    arguments, checked = list(space.fixed_states((sites, 2 * _MOST_COEFFICIENTS))), _one_number(function)
    closed = _traced_for(checked, arguments)
    program = OfVectors(Program.of(closed.jaxpr, function), float_dtype()), tuple(closed.consts)
    if is_traced(closed.consts):
        return program
    values = _on_arrays(checked, arguments, closed)
    _require_finite(values, arguments)
    shape = (space.components + 1,) * sites
    if math.prod(shape) > _MOST_COEFFICIENTS or not all(map(_is_polynomial, equations(closed))):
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
    return _tabulated(function, space, sites) if isinstance(space, States) else _of_vectors(function, space, sites)
