"""The user's functions, traced once when a model is built.

JAX knows a function by its address, so it misses a global or an array that has changed since. A `Program` is known by
what it computes, and holds copies of its arrays.
"""

import dataclasses
import functools
import hashlib
import itertools
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.interpreters import partial_eval
from jax.tree_util import Partial

from pajax._arrays import AnyArray, PyTree, float_dtype, is_traced, tracing_defaults

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_MOST_DATA = 2**18  # a larger array is compiled in, since each run in a batch gets a copy of an argument
_WRAPPERS = ("call_wrapped", "callback_func")  # members by which JAX's holders of Python functions are known


def _is_jaxpr(part: Any) -> bool:
    return isinstance(part, Jaxpr | ClosedJaxpr)


def _jaxprs_in(parameter: Any) -> list[Any]:
    return list(filter(_is_jaxpr, parameter if isinstance(parameter, tuple | list) else [parameter]))


def equations(jaxpr: Any) -> Iterator[Any]:
    """All equations of a jaxpr, with those of its loops and inner calls."""
    for equation in jaxpr.eqns:
        yield equation
        for parameter in equation.params.values():
            for inner in _jaxprs_in(parameter):
                yield from equations(inner)


def _with_own_arrays(part: Any) -> Any:
    """A jaxpr with copies of its arrays. While any trace holds a NumPy array, JAX reuses that conversion, even if it
    has changed.
    """
    if not _is_jaxpr(part):
        return part
    if not isinstance(part, ClosedJaxpr):
        return _with_own_inner_arrays(part)
    pairs = zip(part.consts, part.jaxpr.constvars, strict=True)
    copies = [value if isinstance(value, jax.Array) else np.array(value, name.aval.dtype) for value, name in pairs]
    inner = _with_own_inner_arrays(part.jaxpr)
    return ClosedJaxpr(inner, copies) if copies or inner is not part.jaxpr else part


def _with_own_inner_arrays(part: Any) -> Any:
    def copied(equation: Any) -> Any:
        changed = {
            name: jax.tree.map(_with_own_arrays, parameter)
            for name, parameter in equation.params.items()
            if _jaxprs_in(parameter)
        }
        same = all(_jaxprs_in(changed[name]) == _jaxprs_in(equation.params[name]) for name in changed)
        return equation if same else equation.replace(params=equation.params | changed)

    found = list(map(copied, part.eqns))
    return part if all(new is old for new, old in zip(found, part.eqns, strict=True)) else part.replace(eqns=found)


def traced(function: Callable, *examples: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """The function as it is now, and the shapes of its result."""
    closed, result = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    return _with_own_arrays(closed), result


def _without_dead_code(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Removes what the results do not need. All arguments stay, but only those closed-over arrays that are read."""
    arrays, arguments = len(closed.consts), len(closed.in_avals)
    always = [False] * arrays + [True] * arguments
    jaxpr, read, _ = partial_eval.dce_jaxpr_consts(closed.jaxpr, [True] * len(closed.out_avals), always)
    return ClosedJaxpr(jaxpr, list(itertools.compress(closed.consts, read)))


def _is_of_a_library(rule: Any) -> bool:
    """Whether a custom derivative is JAX's or NumPyro's, and so the same wherever its function is."""
    source = getattr(getattr(rule, "debug_info", None), "func_filename", None)
    libraries = [Path(sys.modules[name].__file__ or "").parent for name in ("jax", "numpyro") if sys.modules.get(name)]
    return bool(source) and any(map(Path(str(source)).is_relative_to, libraries))


class _Listing:
    """A program's operations as words, and its real numbers apart, since another CPU may round those differently."""

    def __init__(self) -> None:
        self.words: list[str] = []
        self.scalars: list[float] = []
        self.arrays: list[np.ndarray] = []
        self.whole_arrays: list[np.ndarray] = []  # which the words hold too
        self.python: list[Any] = []  # what the program calls and no trace shows, such as callbacks

    def add_number(self, value: AnyArray) -> None:
        if hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            self.words.append(hashlib.sha256(array.tobytes()).hexdigest())
            self.whole_arrays += [array] * (array.size > 1)
        elif array.ndim:
            self.arrays.append(array)
        else:
            self.scalars += [float(array.real), *[float(array.imag)] * np.iscomplexobj(array)]

    def add_parameter(self, parameter: Any) -> None:
        for inner in _jaxprs_in(parameter):
            self.add_jaxpr(inner)
        if _jaxprs_in(parameter):
            return
        if isinstance(parameter, np.ndarray | jax.Array):
            self.add_number(parameter)
        elif _is_of_a_library(parameter):
            pass
        elif isinstance(parameter, FunctionType | functools.partial) or any(hasattr(parameter, n) for n in _WRAPPERS):
            self.python.append(parameter if hasattr(parameter, "callback_func") else None)
        else:
            self.words.append(_ADDRESS.sub("", str(parameter)))

    def add_jaxpr(self, jaxpr: Any) -> None:
        for value in getattr(jaxpr, "consts", ()):
            if value is not None and not is_traced(value):
                self.add_number(value)
        jaxpr, numbers = getattr(jaxpr, "jaxpr", jaxpr), dict[Any, int]()

        def add_variables(variables: Sequence[Any]) -> None:
            for variable in variables:
                if isinstance(variable, Literal):
                    self.add_number(variable.val)
                name = "literal" if isinstance(variable, Literal) else numbers.setdefault(variable, len(numbers))
                self.words.append(f"{name}:{variable.aval.str_short()}")

        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.words.append(equation.primitive.name)
            add_variables([*equation.invars, *equation.outvars])
            for name in sorted(equation.params.keys() - {"name"}):
                self.add_parameter(equation.params[name])
        add_variables(jaxpr.outvars)


@dataclasses.dataclass(frozen=True)
class Program:
    """Two are equal if they compute the same, so an equal model built again does not compile again."""

    operations: bytes  # a digest of all but its real numbers
    numbers: bytes  # and one of those
    python: tuple = dataclasses.field(hash=False)  # a custom derivative or a callback is known only by its owner
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    scalars: np.ndarray = dataclasses.field(compare=False, repr=False)
    arrays: tuple[np.ndarray, ...] = dataclasses.field(compare=False, repr=False)
    whole_arrays: tuple[np.ndarray, ...] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, jaxpr: Any, owner: Any, fixed: Sequence[AnyArray] = ()) -> "Program":
        """The program of a jaxpr. Of the arrays that it closes over, only those in `fixed` count."""
        # In newer JAX, open and closed jaxprs are one class, which would keep those arrays.
        listing, jaxpr = _Listing(), ClosedJaxpr(jaxpr, [None] * len(jaxpr.constvars)).jaxpr
        for array in fixed:
            listing.add_number(array)
        listing.add_jaxpr(jaxpr)
        scalars, numbers = np.array(listing.scalars), hashlib.sha256()
        for array in (scalars, *listing.arrays):
            numbers.update(array.tobytes())
        operations = hashlib.sha256(" ".join(listing.words).encode()).digest()
        python = (owner, *listing.python) if listing.python else ()
        return cls(
            operations, numbers.digest(), python, jaxpr, scalars, tuple(listing.arrays), tuple(listing.whole_arrays)
        )

    def __call__(self, closed_over: Sequence[AnyArray], *arguments: AnyArray) -> list[AnyArray]:
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, closed_over))(*arguments)


def _form(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True))


def _setting(arguments: PyTree) -> tuple:
    """All that a trace depends on. It holds only as long as this stays the same."""
    (leaves, structure), config = jax.tree.flatten(arguments), jax.config.values
    precisions = float_dtype(), config["jax_default_matmul_precision"] or "highest"
    return structure, tuple(map(_form, leaves)), precisions, config["jax_disable_jit"]


@dataclasses.dataclass(frozen=True)
class Frozen:
    """Stands for a function inside a `Partial`, whose arguments are the function's own and the data it closes over.

    Data are the tracers, and any arrays that are not compiled in. The function itself serves other arguments than it
    was traced for, and another precision.
    """

    program: Program
    setting: tuple
    outline: Any  # of the result
    takes_data: bool  # whether its arrays are arguments
    known: tuple = dataclasses.field(compare=False, repr=False)  # what it closes over, with None for data
    structure: Any = dataclasses.field(compare=False, repr=False)  # of the function's own `Partial`
    result: PyTree = dataclasses.field(compare=False, repr=False)  # its shapes

    def __reduce__(self) -> tuple:
        """A trace cannot be pickled, so the process that loads it traces the function again."""
        own, examples = jax.tree.unflatten(*self.setting[:2])
        return _frozen_again, (jax.tree.unflatten(self.structure, own), examples, self.takes_data)

    def __deepcopy__(self, memo: dict) -> "Frozen":
        return self

    def __call__(self, own: list[AnyArray], data: list[AnyArray], *arguments: PyTree, **keywords: Any) -> PyTree:
        if keywords or _setting((own, arguments)) != self.setting:
            function = functools.partial(jax.tree.unflatten(self.structure, own), **keywords)
            if not (self.takes_data and data):
                return function(*arguments)
            # It may stand for an equal function with other data, so it must not use its own.
            again = frozen(Partial(function), *arguments, takes_data=True)
            if [np.shape(array) for array in jax.tree.leaves(again)] != [np.shape(array) for array in data]:
                raise ValueError("the model reads other data now than when it was built: build it again")
            data = [jnp.asarray(new, old.dtype) for new, old in zip(data, again.args[1], strict=True)]
            return again.func([], data, *arguments)
        unknown = iter(data)
        closed_over = [next(unknown) if value is None else value for value in self.known]
        results = self.program(closed_over, *map(jnp.asarray, jax.tree.leaves((own, arguments))))
        return jax.tree.unflatten(self.outline, map(jnp.asarray, results))


@tracing_defaults
def frozen(function: Partial, *examples: PyTree, takes_data: bool = False) -> Partial:
    """The function with the values that its globals and arrays have now, for arguments shaped like the examples.

    With `takes_data` its arrays become arguments, so that the same function of other arrays does not compile again.
    """
    if isinstance(function.func, Frozen) and len(function.args) == 2:
        return function
    own, structure = jax.tree.flatten(function)
    own = [leaf if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) else np.array(leaf) for leaf in own]

    def rebuilt(own: list[AnyArray], *arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, own)(*arguments)

    try:
        closed, result = traced(rebuilt, *jax.tree.map(_form, (own, *examples)))
    except Exception:  # it fails again where it is used, and there the message can say what is wrong
        return function
    closed = _without_dead_code(closed) if takes_data else closed
    known = tuple(None if is_traced(value) or (takes_data and _is_data(value)) else value for value in closed.consts)
    pairs = list(zip(closed.consts, known, strict=True))
    program = Program.of(closed.jaxpr, structure, [value for value in known if value is not None])
    call = Frozen(program, _setting((own, examples)), jax.tree.structure(result), takes_data, known, structure, result)
    return Partial(call, own, [value for value, compiled_in in pairs if compiled_in is None])


def _is_data(array: AnyArray) -> bool:
    return array.size <= _MOST_DATA and not jnp.issubdtype(array.dtype, jax.dtypes.extended)


def _frozen_again(function: Partial, examples: tuple, takes_data: bool) -> Callable:
    return frozen(function, *examples, takes_data=takes_data).func


def result_of(function: Partial) -> PyTree:
    """The shapes that a frozen function returns; None if it could not be traced."""
    return function.func.result if isinstance(function.func, Frozen) else None
