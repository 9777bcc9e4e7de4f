"""A traced function of small arrays as operations on single numbers. Those run on many rows and replicas at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_MOST_OPERATIONS = 4096
_ARITHMETIC = (
    "add add_any sub mul div rem neg abs sign max min clamp square integer_pow pow sqrt rsqrt floor ceil round"
)
_ANALYSIS = "exp exp2 expm1 log log1p logistic erf sin cos tan asin acos atan atan2 sinh cosh tanh"
_LOGIC = "lt le gt ge eq ne and or not xor select_n is_finite convert_element_type"
_ELEMENTWISE = f"{_ARITHMETIC} {_ANALYSIS} {_LOGIC}".split()
_REARRANGING = "broadcast_in_dim reshape squeeze slice concatenate transpose rev pad stack unstack split"
_COPYING = "copy device_put stop_gradient"
# With the operands that are indices.
_INDEXED = {"gather": slice(1, 2), "scatter": slice(1, 2), "dynamic_slice": slice(1, None)}
_MOVING = dict.fromkeys(f"{_REARRANGING} {_COPYING}".split(), slice(0)) | _INDEXED
_PAIRWISE: dict[str, Callable] = {"add": jnp.add, "mul": jnp.multiply, "max": jnp.maximum, "min": jnp.minimum}
_PAIRWISE |= {"or": jnp.bitwise_or, "and": jnp.bitwise_and}
_REDUCING = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "or": "or", "and": "and"}
_CALLING = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class NotUnrolled(Exception):
    """A function uses an operation that cannot be written out entry by entry. The message names it."""


class Operation(NamedTuple):
    name: str
    detail: Any  # of an "input", its argument and its flat place there; of a "constant", its value; else a function
    operands: tuple[int, ...] = ()  # the numbers of earlier operations
    dtypes: tuple[np.dtype, ...] = ()  # of its first operand and of its result


class _Numbered(NamedTuple):
    """An array that depends on the inputs, as the numbers of the operations that give its entries."""

    numbers: np.ndarray


class _Unroller:
    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.dtypes: tuple[np.dtype, ...] = ()  # of the equation at hand

    def add(self, name: str, detail: Any, *operands: int) -> int:
        if len(self.operations) > _MOST_OPERATIONS:
            raise NotUnrolled(f"more than {_MOST_OPERATIONS} operations")
        self.operations.append(Operation(name, detail, tuple(map(int, operands)), self.dtypes))
        return len(self.operations) - 1

    def numbers(self, value: Any) -> np.ndarray:
        if isinstance(value, _Numbered):
            return value.numbers
        return np.array([self.add("constant", entry) for entry in value.ravel()], np.int32).reshape(value.shape)

    def each(self, name: str, function: Callable, *operands: np.ndarray) -> np.ndarray:
        return np.vectorize(functools.partial(self.add, name, function), otypes=[np.int32])(*operands)

    def reduced(self, name: str, numbers: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        remaining = np.delete(numbers.shape, axes).astype(int)
        parts = np.moveaxis(numbers, axes, range(len(axes))).reshape(-1, *remaining)
        return np.asarray(functools.reduce(functools.partial(self.each, name, _PAIRWISE[name]), parts))

    def product(self, first: np.ndarray, second: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        """Each side gets the axes: batch, the first's own, the second's own, summed."""
        shared, ends = len(batch[0]), len(summed[0])
        first, second = (
            np.moveaxis(side, [*along, *last], [*range(shared), *range(-ends, 0)])
            for side, along, last in zip((first, second), batch, summed, strict=True)
        )
        ours, theirs = (side.ndim - shared - ends for side in (first, second))
        first = np.expand_dims(first, tuple(range(shared + ours, shared + ours + theirs)))
        products = self.each("mul", jnp.multiply, first, np.expand_dims(second, tuple(range(shared, shared + ours))))
        return self.reduced("add", products, range(products.ndim - ends, products.ndim))

    def picked(self, entries: np.ndarray, indices: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The entries of a vector at indices that are parameters, or that the function closes over."""
        found = entries[0]
        for place in range(1, len(entries)):
            reached = self.each("ge", jnp.greater_equal, indices, self.numbers(np.array(place, dtype)))
            found = self.each("select_n", jax.lax.select_n, reached, found, entries[place])
        return np.broadcast_to(found, indices.shape)

    def of_equation(self, equation: Any, values: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLING:
            return self.of_jaxpr((inner := params[_CALLING[name]]).jaxpr, [*map(np.asarray, inner.consts), *values])
        function = functools.partial(equation.primitive.bind, **params)
        if not any(isinstance(value, _Numbered) for value in values):
            return list(map(np.asarray, jax.tree.leaves(function(*values))))
        self.dtypes = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        if name in _MOVING:
            indices, filler = range(len(values))[_MOVING[name]], params.get("fill_value")
            if any(isinstance(values[place], _Numbered) for place in indices):
                (entries, index, *more), result = map(self.numbers, values), equation.outvars[0].aval
                if more or filler is not None or entries.ndim != 1 or index.size != result.size:
                    raise NotUnrolled(f"{name} at an index that is not fixed")
                return [_Numbered(self.picked(entries, index, equation.invars[1].aval.dtype).reshape(result.shape))]
            moved = [value if place in indices else self.numbers(value) for place, value in enumerate(values)]
            filled = 0 if filler is None else self.add("constant", self.dtypes[1].type(filler))
            found = jax.tree.leaves(function(*moved, **{"fill_value": filled} if "fill_value" in params else {}))
        elif name in _ELEMENTWISE:
            found = [self.each(name, function, *map(self.numbers, values))]
        elif name == "dot_general":
            found = [self.product(*map(self.numbers, values), *params["dimension_numbers"])]  # type: ignore[call-arg]
        elif name.removeprefix("reduce_") in _REDUCING:
            found = [self.reduced(_REDUCING[name.removeprefix("reduce_")], values[0].numbers, params["axes"])]
        else:
            raise NotUnrolled(name)
        return [_Numbered(np.asarray(numbers)) for numbers in found]

    def of_jaxpr(self, jaxpr: Any, inputs: list[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def values(variables: Sequence[Any]) -> list[Any]:
            return [np.asarray(v.val, v.aval.dtype) if hasattr(v, "val") else known[v] for v in variables]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self.of_equation(equation, values(equation.invars)), strict=True))
        return values(jaxpr.outvars)


def unrolled(jaxpr: Any, constants: Sequence[Any] = ()) -> dict[int, Operation]:
    """The operations that its one result needs, by their numbers. The last gives it. Raises `NotUnrolled`.

    The arrays that it closes over are its first arguments, unless they are given as `constants`.
    """
    unroller, inputs = _Unroller(), list[Any](map(np.asarray, constants))
    for argument, variable in enumerate([*jaxpr.constvars, *jaxpr.invars][len(constants) :]):
        numbers = [unroller.add("input", (argument, place)) for place in range(variable.aval.size)]
        inputs.append(_Numbered(np.array(numbers, np.int32).reshape(variable.aval.shape)))
    with jax.ensure_compile_time_eval():
        needed = {unroller.numbers(*unroller.of_jaxpr(jaxpr, inputs)).item()}
    for number in range(max(needed), -1, -1):
        needed.update(unroller.operations[number].operands if number in needed else ())
    return {number: unroller.operations[number] for number in sorted(needed)}


def evaluated(operations: dict[int, Operation], entry: Callable[[int, int], Any]) -> dict[int, Any]:
    """The value of each in JAX, elementwise. `entry(argument, place)` gives those of the inputs."""
    values: dict[int, Any] = {}
    for number, (name, detail, operands, _) in operations.items():
        given = jnp.broadcast_arrays(*(values[operand] for operand in operands))
        values[number] = detail(*given) if operands else entry(*detail) if name == "input" else detail
    return values
