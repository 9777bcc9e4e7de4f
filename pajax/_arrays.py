"""Array helpers that every layer shares."""

import functools
import hashlib
import importlib
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A JAX array, a tracer or a NumPy array: results on the host are NumPy, and JAX under `jit`.
AnyArray = Any
PyTree = Any

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SUM_RADIX = 16
STATIC = {"static": True}  # the metadata of a pytree's field that is compiled in


class Constant:
    """An array that is compiled in. It is compared by content, so an equal model built again does not compile again."""

    def __init__(self, array: Any, dtype: Any = None) -> None:
        self.array = np.array(array, dtype, order="C")
        self.array.flags.writeable = False
        self.digest = hashlib.sha256(f"{self.array.dtype}{self.array.shape}".encode() + self.array.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def float_dtype() -> np.dtype:
    """float32, or float64 where the user has switched x64 on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def enable_x64(enabled: bool) -> Any:
    """JAX's context manager, which is in `jax.experimental` before JAX 0.8."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def is_traced(tree: PyTree) -> bool:
    if isinstance(tree, np.ndarray):  # the usual case in an analysis, which asks thousands of times
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: PyTree) -> Any:
    return jnp if is_traced(tree) else np


def under_jit() -> bool:
    """Whether operations are being staged out, which also happens when every argument is concrete."""
    return is_traced(jax.device_put(np.int32(0)))


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def pad_to_multiple(array: AnyArray, multiple: int, axis: int = 0, value: int = 0) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, -array.shape[axis] % multiple)
    return jnp.pad(array, widths, constant_values=value)


def add_all(terms: list[Array]) -> Array:
    """The pairwise sum of a few arrays."""
    while len(terms) > 1:
        terms = [sum(terms[i + 1 : i + 2], terms[i]) for i in range(0, len(terms), 2)]
    return terms[0]


def tree_sum(array: Array, axis: int = -1) -> Array:
    """A pairwise sum in a fixed order.

    `jnp.sum` lets XLA pick the order, and it picks differently under `vmap`. One changed bit in a sum
    of weights changes the whole run, which must depend on its key alone.
    """
    axis %= array.ndim
    while array.shape[axis] > 1:
        parts = min(_SUM_RADIX, array.shape[axis])
        array = add_all(jnp.split(pad_to_multiple(array, parts, axis), parts, axis))
    return jnp.squeeze(array, axis)


def concatenate_padded(arrays: Sequence[AnyArray], axis: int) -> AnyArray:
    """Zeros make up for any difference along the other axes."""
    xp: Any = jnp if is_traced(arrays) else np
    if len({(*array.shape[:axis], *array.shape[axis + 1 :]) for array in arrays}) == 1:
        return xp.concatenate(arrays, axis)
    widest = np.max([array.shape for array in arrays], axis=0)

    def padded(array: AnyArray) -> AnyArray:
        widths = [(0, 0 if a == axis else int(widest[a]) - length) for a, length in enumerate(array.shape)]
        return xp.pad(array, widths) if np.any(widths) else array

    return xp.concatenate([padded(array) for array in arrays], axis)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """A number that is concrete in all of them stays so, for the engine to look at. One tree alone is not copied."""

    def stack(*leaves: AnyArray) -> AnyArray:
        return namespace(leaves).stack(leaves) if len(leaves) > 1 else namespace(leaves).asarray(leaves[0])[None]

    return jax.tree.map(stack, *trees)


def on_device(tree: PyTree) -> PyTree:
    """A user's function may index its arrays with tracers, or use `.at`, which NumPy's arrays do not allow."""
    return jax.tree.map(jnp.asarray, tree)


def tracing_defaults(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Sets strict promotion aside, since pajax mixes integers with floats throughout.

    Unless the user has chosen a precision, matrix products get the full one. A GPU would keep only ten bits.
    """

    @functools.wraps(function)
    def with_defaults(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        precision = jax.config.values["jax_default_matmul_precision"] or "highest"
        with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision(precision):
            return function(*arguments, **keywords)

    return with_defaults


def for_another_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wraps a function so that it runs with this thread's JAX settings, which a new thread would not inherit."""
    x64, values = float_dtype() == np.float64, jax.config.values
    precision, device = values["jax_default_matmul_precision"], values["jax_default_device"]

    def with_settings(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with enable_x64(x64), jax.default_matmul_precision(precision), jax.default_device(device):
            return tracing_defaults(function)(*arguments, **keywords)

    return with_settings
