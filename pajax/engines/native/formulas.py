"""Any function of unit vectors as the steps of cpp/formulas.h: sums of products, and a few functions of one number.

The C++ has real numbers only. JAX works out whatever does not depend on the spins, so that may be of any type.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, float_dtype
from pajax.engines.native.rows import Tables
from pajax.models.energies import Numbers
from pajax.models.observables import flattened
from pajax.models.terms import Form
from pajax.models.unrolling import NotUnrolled, Operation, evaluated, unrolled
from pajax.native.library import Unavailable

# As `Formula::Function` in the C++.
SAME, SELECT, POSITIVE, NOT_NEGATIVE, ZERO, RECIPROCAL, ROOT = range(7)
NEAREST, FLOOR, EXP, EXPM1, LOG, LOG1P, SIN, ATAN = range(7, 15)
_ONE = 0  # a slot
Product = tuple[float, int, int]  # a coefficient, and two slots


class _Instruction(NamedTuple):
    function: int
    products: tuple[Product, ...]
    condition: int = _ONE  # SELECT gives the sum of the products where this slot is not 0,
    otherwise: int = _ONE  # and else this slot


class _Steps:
    def __init__(self, first_slot: int) -> None:
        self.first_slot, self.found = first_slot, dict[_Instruction, int]()

    def slot(self, step: _Instruction) -> int:
        return self.found.setdefault(step, self.first_slot + len(self.found))


class _Value:
    """A sum of products, which becomes a step only when it must."""

    def __init__(self, steps: _Steps, products: list[Product]) -> None:
        self.steps, self.products = steps, products

    def like(self, other: "_Value | float") -> "_Value":
        return other if isinstance(other, _Value) else _Value(self.steps, [(float(other), _ONE, _ONE)] * bool(other))

    def then(self, function: int, *slots: int) -> "_Value":
        return _Value(self.steps, [(1.0, self.steps.slot(_Instruction(function, tuple(self.products), *slots)), _ONE)])

    def as_slot(self) -> int:
        plain = len(self.products) == 1 and self.products[0][::2] == (1, _ONE)
        return (self if plain else self.then(SAME)).products[0][1]

    def as_factor(self) -> tuple[float, int]:
        if len(self.products) != 1 or self.products[0][2] != _ONE:
            self.products = self.then(SAME).products
        return self.products[0][:2]

    def __add__(self, other: "_Value | float") -> "_Value":
        """Sums are made in the order that was written, or a penalty that cancels would take the rest with it."""
        shorter, longer = sorted((self.like(other), self), key=lambda value: len(value.products))
        return _Value(self.steps, longer.products + (shorter.then(SAME) if shorter.products[1:] else shorter).products)

    def __mul__(self, other: "_Value | float") -> "_Value":
        for first, second in ((self, self.like(other)), (self.like(other), self)):
            if all(a == _ONE for _, a, _ in first.products):
                scale = sum(coefficient for coefficient, *_ in first.products)
                return _Value(self.steps, [(scale * c, a, b) for c, a, b in second.products if scale])
        (ours, a), (theirs, b) = self.as_factor(), self.like(other).as_factor()
        return _Value(self.steps, [(ours * theirs, a, b)])

    def __neg__(self) -> "_Value":
        return self * -1

    def __sub__(self, other: "_Value | float") -> "_Value":
        return self + -other

    def __truediv__(self, other: "_Value") -> "_Value":
        constant = len(other.products) == 1 and other.products[0][1] == _ONE
        return self * (1 / other.products[0][0] if constant else other.then(RECIPROCAL))

    def __gt__(self, other: "_Value | float") -> "_Value":
        return (self - other).then(POSITIVE)

    def __ge__(self, other: "_Value | float") -> "_Value":
        return (self - other).then(NOT_NEGATIVE)

    def __invert__(self) -> "_Value":
        return self.then(ZERO)


def _power(x: _Value, exponent: int) -> _Value:
    if exponent <= 1:
        return x if exponent == 1 else _power(x.then(RECIPROCAL), -exponent) if exponent else x.like(1)
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _real_power(x: _Value, y: _Value) -> _Value:
    """A negative number has only whole powers, whose sign is that of cos(π y)."""
    if all(a == _ONE for _, a, _ in y.products) and float(exponent := sum(c for c, *_ in y.products)).is_integer():
        return _power(x, int(exponent))
    size = (y * _size(x).then(LOG)).then(EXP)
    return _chosen(~x, _chosen(x > 0, size * _cos(y * math.pi), size), ~y)


def _chosen(condition: _Value, if_not: _Value, if_so: _Value) -> _Value:
    """The other branch may be infinite, so a factor of 0 would not switch it off."""
    return if_so.then(SELECT, condition.as_slot(), if_not.as_slot())


def _sign(x: _Value) -> _Value:
    return (x > 0) - (-x > 0)


def _size(x: _Value) -> _Value:
    return _chosen(x > 0, -x, x)


def _remainder(x: _Value, y: _Value) -> _Value:
    """The remainder with the sign of x.

    The nearest quotient gives 49 % 49 = 0, even if 49 · (1 / 49) is just below 1.
    """
    rest, sign = (x - y * (x / y).then(NEAREST)).then(SAME), _sign(x)
    return _chosen(-(rest * sign) > 0, rest, rest + _size(y) * sign)


def _tanh(x: _Value) -> _Value:
    growth = (x * 2).then(EXPM1)
    return growth / (growth + 2)


def _cos(x: _Value) -> _Value:
    return (x + math.pi / 2).then(SIN)


def _angle(y: _Value, x: _Value) -> _Value:
    return (y / x).then(ATAN) + (-x > 0) * ((-y > 0) * -2 + 1) * math.pi


def _logistic(x: _Value) -> _Value:
    return ((-x).then(EXP) + 1).then(RECIPROCAL)


_MEANINGS: dict[str, Callable[..., _Value]] = {
    **dict.fromkeys(("add", "add_any"), lambda x, y: x + y),
    "sub": lambda x, y: x - y,
    **dict.fromkeys(("mul", "and"), lambda x, y: x * y),
    "div": lambda x, y: x / y,
    "rem": _remainder,
    "neg": lambda x: -x,
    "convert_element_type": lambda x: x,
    "square": lambda x: x * x,
    "pow": _real_power,
    "sqrt": lambda x: x.then(ROOT),
    "rsqrt": lambda x: x.then(ROOT).then(RECIPROCAL),
    "sign": _sign,
    "abs": _size,
    "max": lambda x, y: _chosen(x > y, y, x),
    "min": lambda x, y: _chosen(x > y, x, y),
    "select_n": _chosen,
    "floor": lambda x: x.then(FLOOR),
    "ceil": lambda x: -(-x).then(FLOOR),
    "round": lambda x: x.then(NEAREST),
    "gt": lambda x, y: x > y,
    "lt": lambda x, y: y > x,
    "le": lambda x, y: y >= x,
    "ge": lambda x, y: x >= y,
    **dict.fromkeys(("ne", "xor"), lambda x, y: ~~(x - y)),
    "eq": lambda x, y: ~(x - y),
    "not": lambda x: ~x,
    "or": lambda x, y: x + y > 0,
    "exp": lambda x: x.then(EXP),
    "exp2": lambda x: (x * math.log(2)).then(EXP),
    "expm1": lambda x: x.then(EXPM1),
    "log": lambda x: x.then(LOG),
    "log1p": lambda x: x.then(LOG1P),
    "logistic": _logistic,
    "tanh": _tanh,
    "sinh": lambda x: (x.then(EXPM1) - (-x).then(EXPM1)) * 0.5,
    "cosh": lambda x: (x.then(EXP) + (-x).then(EXP)) * 0.5,
    "sin": lambda x: x.then(SIN),
    "cos": _cos,
    "tan": lambda x: x.then(SIN) / _cos(x),
    "atan": lambda x: x.then(ATAN),
    "atan2": _angle,
    "asin": lambda x: _angle(x, (-(x * x) + 1).then(ROOT)),
    "acos": lambda x: _angle((-(x * x) + 1).then(ROOT), x),
}


_ON_BITS = ("and", "or", "xor", "not")


def _meaning(operation: Operation) -> Callable[..., _Value]:
    """The function that stands for an operation. Raises `Unavailable`, unless real numbers give what JAX gives."""
    name, function, operands, (given, made) = operation
    for dtype in {given, made} - {np.dtype(bool), np.dtype(np.int32), np.dtype(np.int64), float_dtype()}:
        raise Unavailable(f"{name} in {dtype}")
    if name == "convert_element_type" and "bif".index(made.kind) < "bif".index(given.kind):
        raise Unavailable(f"a conversion to {made}")
    if (given.kind, name) in (("b", "add"), ("i", "div"), *(("i", each) for each in _ON_BITS)):
        raise Unavailable(f"{name} of {'truth values' if given.kind == 'b' else 'whole numbers'}")
    if name in ("eq", "ne") and operands[0] == operands[1]:
        raise Unavailable("a test for NaN")
    if name == "round" and function.keywords["rounding_method"] != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        raise Unavailable("rounding away from 0")
    if name == "integer_pow":
        return functools.partial(_power, exponent=function.keywords["y"])
    if name not in _MEANINGS or len(operands) > 3:
        raise Unavailable(name)
    return _MEANINGS[name]


class Translation(NamedTuple):
    steps: Tables
    fixed: dict[int, Operation]  # those that do not depend on the spins
    of_rows: list[int]  # which of them the steps read, and a row's parameters change
    of_all: list[int]  # which others the steps read

    def tables(self, form: Form, numbers: Numbers) -> Tables:
        """The formula with a term's own numbers."""
        closed, own = numbers[: len(numbers) - form.by_row], numbers[len(numbers) - form.by_row :]

        def entry(argument: int, place: int) -> AnyArray:
            if argument < len(closed):
                return jnp.ravel(closed[argument])[place]
            return jnp.reshape(own[0], (len(own[0]), -1))[:, place]

        values = evaluated(self.fixed, entry)
        parameters = flattened([values[number] for number in self.of_rows])
        return self.steps | {
            "parameters": parameters.reshape(len(self.of_rows), len(form.sites.array)).T,
            "numbers": flattened([values[number] for number in self.of_all]),
        }


def _of_one_row(form: Form, components: int, numbers: tuple[jax.ShapeDtypeStruct, ...]) -> dict[int, Operation]:
    """The operations of one row's energy. It takes the numbers, with any parameters last, and then each spin's
    components.
    """

    def energy(numbers: tuple, spins: list[list[Any]]) -> Any:
        return form.energy(numbers, *[np.int32(0)] * form.by_row, *spins)

    traced = jax.make_jaxpr(energy)(numbers, [[jax.ShapeDtypeStruct((), float_dtype())] * components] * form.width)
    try:
        return unrolled(traced.jaxpr, traced.consts)
    except NotUnrolled as reason:
        raise Unavailable(str(reason)) from None


def _lowered(operations: dict[int, Operation], slots: dict[int, int], first_step: int) -> Tables:
    """The operations as the C++'s steps. Those with `slots` are its inputs."""
    steps, values = _Steps(first_step), dict[int, _Value]()
    uses = collections.Counter(operand for each in operations.values() for operand in each.operands)
    for number, operation in operations.items():
        if number in slots:
            value = _Value(steps, [(1.0, slots[number], _ONE)])
        elif operation.name != "constant":
            value = _meaning(operation)(*(values[operand] for operand in operation.operands))
        elif np.isfinite(operation.detail):
            value = _Value(steps, []).like(float(operation.detail))
        else:
            raise Unavailable(f"the number {operation.detail}")
        values[number] = value.then(SAME) if uses[number] > 1 and len(value.products) > 1 else value
    listed = [*steps.found, _Instruction(SAME, tuple(value.products))]
    products = np.array([product for step in listed for product in step.products]).reshape(-1, 3)
    ends = np.cumsum([len(step.products) for step in listed])
    return {
        "steps": np.array([(s.function, end, s.condition, s.otherwise) for s, end in zip(listed, ends, strict=True)]),
        "operands": products[:, 1:].astype(int),
        "coefficients": products[:, 0],
    }


@functools.lru_cache(maxsize=256)
def formula(form: Form, components: int, numbers: tuple[jax.ShapeDtypeStruct, ...], dtype: np.dtype) -> Translation:
    """The formula of a term, where `numbers` are the shapes of one row's. Raises `Unavailable`, with the name of the
    operation.
    """
    operations, last = _of_one_row(form, components, numbers), dict[int, int]()  # the last argument that each needs
    for number, (name, detail, operands, _) in operations.items():
        last[number] = detail[0] if name == "input" else max((last[operand] for operand in operands), default=-1)
    moving = {number for number in operations if last[number] >= len(numbers)}
    read = {max(operations)}.union(*(operations[number].operands for number in moving)) - moving
    given = [number for number in sorted(read) if operations[number].name != "constant"]
    of_rows = [number for number in given if form.by_row and last[number] == len(numbers) - 1]
    of_all, first = [number for number in given if number not in of_rows], 1 + components * form.width
    slots = {number: 1 + last[number] - len(numbers) for number in moving if operations[number].name == "input"}
    slots |= {number: first + place for place, number in enumerate(of_rows + of_all)}
    steps = _lowered({number: operations[number] for number in sorted(moving | read)}, slots, first + len(given))
    return Translation(steps, {n: each for n, each in operations.items() if n not in moving}, of_rows, of_all)
