"""Any function of unit vectors as the steps of cpp/formulas.h: sums of products, and a few functions of one number."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pajax._arrays import float_dtype
from pajax.engines.native.library import Unavailable
from pajax.engines.native.rows import Tables
from pajax.models.terms import Form
from pajax.models.unrolling import NotUnrolled, Operation, unrolled

SAME, POSITIVE, RECIPROCAL, ROOT, FLOOR, EXP, LOG, SIN, ATAN = range(9)
_ONE = 0  # a slot
Product = tuple[float, int, int]  # a coefficient, and two slots


class _Steps:
    def __init__(self, first_slot: int) -> None:
        self.first_slot, self.found = first_slot, dict[tuple[int, tuple[Product, ...]], int]()

    def slot(self, function: int, products: list[Product]) -> int:
        return self.found.setdefault((function, tuple(products)), self.first_slot + len(self.found))


class _Value:
    """A sum of products, which becomes a step only when it must."""

    def __init__(self, steps: _Steps, products: list[Product]) -> None:
        self.steps, self.products = steps, products

    def like(self, other: "_Value | float") -> "_Value":
        return other if isinstance(other, _Value) else _Value(self.steps, [(float(other), _ONE, _ONE)] * bool(other))

    def then(self, function: int) -> "_Value":
        return _Value(self.steps, [(1.0, self.steps.slot(function, self.products), _ONE)])

    def as_factor(self) -> tuple[float, int]:
        if len(self.products) != 1 or self.products[0][2] != _ONE:
            self.products = self.then(SAME).products
        return self.products[0][:2]

    def __add__(self, other: "_Value | float") -> "_Value":
        return _Value(self.steps, self.products + self.like(other).products)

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

    def __invert__(self) -> "_Value":
        return -self + 1


def _power(x: _Value, exponent: int) -> _Value:
    if exponent <= 1:
        return x if exponent == 1 else _power(x.then(RECIPROCAL), -exponent) if exponent else x.like(1)
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _real_power(x: _Value, y: _Value) -> _Value:
    """A negative number has only whole powers, whose sign is that of cos(π y)."""
    if all(a == _ONE for _, a, _ in y.products) and float(exponent := sum(c for c, *_ in y.products)).is_integer():
        return _power(x, int(exponent))
    return (y * (x * _sign(x)).then(LOG)).then(EXP) * _chosen(-x > 0, x.like(1), _cos(y * math.pi))


def _chosen(condition: _Value, if_not: _Value, if_so: _Value) -> _Value:
    return condition * if_so + ~condition * if_not


def _sign(x: _Value) -> _Value:
    return (x > 0) - (-x > 0)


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
    "rem": lambda x, y: x - y * _sign(x / y) * (x / y * _sign(x / y)).then(FLOOR),
    "neg": lambda x: -x,
    "convert_element_type": lambda x: x,
    "square": lambda x: x * x,
    "pow": _real_power,
    "sqrt": lambda x: x.then(ROOT),
    "rsqrt": lambda x: x.then(ROOT).then(RECIPROCAL),
    "sign": _sign,
    "abs": lambda x: x * _sign(x),
    "max": lambda x, y: _chosen(x > y, y, x),
    "min": lambda x, y: _chosen(x > y, x, y),
    "select_n": _chosen,
    "floor": lambda x: x.then(FLOOR),
    "ceil": lambda x: -(-x).then(FLOOR),
    "round": lambda x: (x + 0.5).then(FLOOR),
    "gt": lambda x, y: x > y,
    "lt": lambda x, y: y > x,
    "le": lambda x, y: ~(x > y),
    "ge": lambda x, y: ~(y > x),
    **dict.fromkeys(("ne", "xor"), lambda x, y: (x > y) + (y > x)),
    "eq": lambda x, y: ~(x > y) - (y > x),
    "not": lambda x: ~x,
    "or": lambda x, y: x + y > 0,
    "exp": lambda x: x.then(EXP),
    "exp2": lambda x: (x * math.log(2)).then(EXP),
    "expm1": lambda x: x.then(EXP) - 1,
    "log": lambda x: x.then(LOG),
    "log1p": lambda x: (x + 1).then(LOG),
    "logistic": _logistic,
    "tanh": lambda x: _logistic(x * 2) * 2 - 1,
    "sinh": lambda x: (x.then(EXP) - (-x).then(EXP)) * 0.5,
    "cosh": lambda x: (x.then(EXP) + (-x).then(EXP)) * 0.5,
    "sin": lambda x: x.then(SIN),
    "cos": _cos,
    "tan": lambda x: x.then(SIN) / _cos(x),
    "atan": lambda x: x.then(ATAN),
    "atan2": _angle,
    "asin": lambda x: _angle(x, (~(x * x)).then(ROOT)),
    "acos": lambda x: _angle((~(x * x)).then(ROOT), x),
}


def _of_one_row(
    form: Form, components: int, numbers: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[dict[int, Operation], list[int]]:
    """Its operations, and the size of each argument: the components, any parameters, and what it closes over."""

    def energy(spins: list[list[Any]], own: tuple, closed: tuple) -> Any:
        return form.energy((*closed, *own), *[np.int32(0)] * form.by_row, *spins)

    spins, last = [[jax.ShapeDtypeStruct((), float_dtype())] * components] * form.width, len(numbers) - form.by_row
    traced = jax.make_jaxpr(energy)(spins, numbers[last:], numbers[:last])
    return unrolled(traced.jaxpr, traced.consts), [variable.aval.size for variable in traced.jaxpr.invars]  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=256)
def formula(form: Form, components: int, numbers: tuple[jax.ShapeDtypeStruct, ...], dtype: np.dtype) -> Tables:
    """`numbers` are the shapes of one row's. Raises `Unavailable`, with the name of the operation."""
    try:
        operations, sizes = _of_one_row(form, components, numbers)
    except NotUnrolled as reason:
        raise Unavailable(str(reason)) from None
    starts, values = 1 + np.cumsum([0, *sizes]), dict[int, _Value]()
    steps, uses = _Steps(int(starts[-1])), collections.Counter(n for each in operations.values() for n in each.operands)
    for number, (name, detail, operands) in operations.items():
        given = [values[operand] for operand in operands]
        if name == "input":
            value = _Value(steps, [(1.0, int(starts[detail[0]]) + detail[1], _ONE)])
        elif name == "constant" and np.isfinite(detail):
            value = _Value(steps, []).like(float(detail))
        elif name == "integer_pow":
            value = _power(given[0], detail.keywords["y"])
        elif name in _MEANINGS and len(given) <= 3:
            value = _MEANINGS[name](*given)
        else:
            raise Unavailable(name if operands else f"the number {detail}")
        values[number] = value.then(SAME) if uses[number] > 1 and len(value.products) > 1 else value
    listed = [*steps.found, (SAME, tuple(value.products))]
    products = np.array([product for _, own in listed for product in own]).reshape(-1, 3)
    return {
        "steps": np.column_stack([[function for function, _ in listed], np.cumsum([len(own) for _, own in listed])]),
        "operands": products[:, 1:].astype(int),
        "coefficients": products[:, 0],
    }
