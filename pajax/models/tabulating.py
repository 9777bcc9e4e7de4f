"""From the function of a `Term` to an energy that engines can look into."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from pajax._arrays import AnyArray, Constant, enable_x64, float_dtype, is_traced
from pajax.models.energies import Energy, Multilinear, Numbers, OfVectors, Table, in_row_entries, in_traced_table
from pajax.models.programs import Program, equations, traced
from pajax.models.spaces import Space, States, UnitVectors

MOST_ENTRIES = 2**21  # of a table: three sites of 128 states
_MOST_OF_ALL_ROWS = 2**25  # entries, where each row has its own
_MOST_COEFFICIENTS, _MOST_OF_A_ROW = 256, 64
_ROUNDING = 1e-12
_FINEST = 1024  # levels to a unit of energy
_LAST_BITS = 4e-15  # of a float64
_ARITHMETIC = "add add_any sub mul neg square integer_pow dot_general reduce_sum"
_REARRANGING = "broadcast_in_dim reshape squeeze slice concatenate transpose convert_element_type copy stack unstack"
_POLYNOMIAL = {*_ARITHMETIC.split(), *_REARRANGING.split(), "split", "jit"}
_SMOOTH = {*_POLYNOMIAL, "div", "exp", "expm1", "log", "log1p", "cos", "sin", "cosh", "sinh", "tanh", "logistic"}
_HIGHEST_SAFE_POWER = 3  # of whole numbers, in 64 bits


class MadeForSpins:
    """A term's energy that knows its own form, once the spins are known."""

    def made_for(self, space: Space) -> tuple[Energy, Numbers]:
        """The energy and its numbers for spins of this space. Raises an error if such spins do not suit it."""
        raise NotImplementedError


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
    forms = [jax.ShapeDtypeStruct(each.shape[1:], jax.dtypes.canonicalize_dtype(each.dtype)) for each in arguments]
    return traced(function, *forms)[0]


def _on_arrays(function: Callable, arguments: list[np.ndarray], closed: Any) -> AnyArray:
    """Evaluates a function on each row of the arguments.

    It uses float64 unless its trace, `closed`, closes over tracers.
    """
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


def on_levels(tables: np.ndarray, tolerance: AnyArray) -> np.ndarray:
    """Entries that lie so near to a level which kernels can count are moved onto it."""
    nearest = np.round(tables * _FINEST) / _FINEST
    return np.where(abs(tables - nearest) <= tolerance, nearest, tables) + 0.0


def _tidied(values: np.ndarray, rounding: float = _LAST_BITS) -> np.ndarray:
    """cos(π / 3) is 1/2 but for its last bits, and so a level that kernels can count. Each entry is judged alone."""
    return on_levels(values, rounding * abs(values))


def _require_finite(values: np.ndarray, arguments: list[np.ndarray]) -> None:
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        spins = ", ".join(str(argument[row].round(6).tolist()) for argument in arguments)
        raise ValueError(f"its energy must be finite, but is {values[row]} for the spins {spins}")


def _of_each_row(function: Callable, arguments: list[np.ndarray], parameters: AnyArray) -> AnyArray:
    """The table of each row, `(rows, entries)`. Equal parameters are evaluated once."""
    if is_traced(parameters):
        return jax.vmap(lambda own: _entries(lambda *spins: function(*spins, own), arguments))(parameters)
    (distinct, place), count = np.unique(parameters, axis=0, return_inverse=True), len(arguments[0])
    arguments = [*(np.concatenate([each] * len(distinct)) for each in arguments), distinct.repeat(count, 0)]
    if not is_traced(found := _entries(function, arguments)):
        _require_finite(found, arguments)
    return found.reshape(-1, count)[place.ravel()]


def _tabulated(function: Callable, space: States, sites: int, parameters: AnyArray | None) -> tuple[Energy, Numbers]:
    shape, values, rows = (len(space),) * sites, space.values.array, 1 if parameters is None else len(parameters)
    if len(space) ** sites > (most := min(MOST_ENTRIES, _MOST_OF_ALL_ROWS // rows)):
        raise ValueError(
            f"its table would have {len(space)}^{sites} entries, and the limit is {most:,}: split it into terms on "
            f"fewer sites{', or into terms with factors in place of parameters' * (rows > 1)}"
        )
    values = values.astype(np.int64) if values.dtype.kind == "i" else values
    arguments = list(values[np.indices(shape, np.int8).reshape(sites, -1)])
    if parameters is not None:
        tables = _of_each_row(_one_number(function), arguments, parameters).reshape(-1, *shape)
        return in_traced_table, (tables if is_traced(tables) else _tidied(tables),)
    if is_traced(table := _entries(_one_number(function), arguments)):
        return in_traced_table, (table.reshape(shape),)
    _require_finite(table, arguments)
    return Table(Constant(_tidied(table).reshape(shape))), ()


def _uses_only(operations: set[str], jaxpr: Any, sites: int) -> bool:
    """Whether all that depends on the spins, the first arguments, uses only these operations and real numbers."""
    moving = set(jaxpr.invars[:sites])
    for outer in jaxpr.eqns:
        if any(not isinstance(variable, Literal) and variable in moving for variable in outer.invars):
            moving.update(outer.outvars)
            for equation in equations(jaxpr.replace(eqns=[outer])):
                real = all(jnp.issubdtype(result.aval.dtype, jnp.floating) for result in equation.outvars)
                if not (real and equation.primitive.name in operations):
                    return False
    return True


is_smooth = functools.partial(_uses_only, _SMOOTH)


def _of_vectors(
    function: Callable, space: UnitVectors, sites: int, parameters: AnyArray | None
) -> list[tuple[Energy, Numbers]]:
    """A polynomial that is linear in each of some random spins is so for all."""
    shape, checked, own = (
        (space.components + 1,) * sites,
        _one_number(function),
        [] if parameters is None else [parameters],
    )
    most = _MOST_OF_A_ROW if own else _MOST_COEFFICIENTS
    arguments = list(space.fixed_states((sites, 3 * min(most, math.prod(shape)) if own else 2 * most)))
    closed = _traced_for(checked, [*arguments, *own])
    program = OfVectors(Program.of(closed.jaxpr, function), float_dtype()), (*closed.consts, *own)
    if is_traced(program[1]):
        return [program]
    distinct, place = np.unique(own[0], axis=0, return_inverse=True) if own else (None, 0)

    def of_each_row(*spins: AnyArray) -> AnyArray:
        return jax.vmap(lambda row: checked(*spins, row))(distinct) if own else jnp.asarray(checked(*spins))[None]

    values = _on_arrays(of_each_row, arguments, closed)
    _require_finite(values.sum(1), arguments)
    program = dataclasses.replace(program[0], span=(values.min(), values.max())), program[1]
    if math.prod(shape) > most or not _uses_only(_POLYNOMIAL, closed.jaxpr, sites):
        return [program]
    factors = [np.column_stack([argument, np.ones(len(values))]).T for argument in arguments]
    products = np.transpose([math.prod(chosen) for chosen in itertools.product(*factors)])
    entries = np.linalg.lstsq(products, values)[0]
    if (abs(products @ entries - values).max(0) > _ROUNDING * abs(values).max(0)).any():
        return [program]
    # Each row's entries are rounded on its own scale, which is that of the fit's errors.
    sizes = abs(entries).max(0)
    units = 10.0 ** np.trunc(np.log10(np.where(sizes > 0, sizes, 1)))
    entries = np.where(abs(entries) > _ROUNDING * sizes, entries, 0)
    entries = _tidied((entries / units).round(13) * units, _ROUNDING).T.reshape(-1, *shape)
    return [(in_row_entries, (entries[np.ravel(place)],)) if own else (Multilinear(Constant(entries[0])), ()), program]


def energy_of(function: Any, space: Space, sites: int, parameters: AnyArray | None) -> list[tuple[Energy, Numbers]]:
    """The forms in which the engines could evaluate a user's function, from the fastest to the most general."""
    if isinstance(function, MadeForSpins):
        energy, numbers = function.made_for(space)
        return [(energy, numbers if parameters is None else (*numbers, parameters))]
    if not callable(function):
        raise TypeError(f"its energy must be a function of {sites} spin(s), got {function!r:.60}")
    if isinstance(space, States):
        return [_tabulated(function, space, sites, parameters)]
    return _of_vectors(function, space, sites, parameters)
