"""What differs between a CPU and an accelerator, and workarounds for XLA. At most the rounding depends on them."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, PyTree, ceil_div, pad_to_multiple, tree_sum
from pajax._loops import traced_once

_ROWS_AT_ONCE = 4096
_ROW = 64
# The size of each cache of compiled programs. On a CPU a program holds hundreds of memory maps, and Linux ends
# a process that has 65,530.
MOST_PROGRAMS = 32


def available_devices() -> tuple[jax.Device, ...]:
    """This process's devices, or the one chosen with `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    if isinstance(chosen, jax.Device):
        return (chosen,)
    return tuple(jax.local_devices(backend=chosen))


def _rehearsing() -> bool:
    """A CPU takes an accelerator's programs, batches and plans, to test them."""
    return bool(os.environ.get("PAJAX_AS_GPU"))


def is_accelerator(device: jax.Device | None = None) -> bool:
    return _rehearsing() or (device or available_devices()[0]).platform != "cpu"


def by_platform(*operands: Any, cpu: Callable, default: Callable) -> Any:
    """Both give the same. `lax.platform_dependent` would trace both, which takes as long as compiling one."""
    return (default if is_accelerator() else cpu)(*operands)


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def cpu_extensions() -> list[str]:
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return [*extensions.get("baseline", ()), *extensions.get("found", ())]


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compiler_options() -> dict[str, Any]:
    """Our options for XLA, without any that this version does not know. JAX accepts them only on an outermost jit."""
    # XLA stops at 256-bit vectors unless told otherwise. Wider ones double the speed of a sweep with AVX-512,
    # and spill registers without it.
    wide = any(name.startswith(("AVX512", "X86_V4")) for name in cpu_extensions())
    wanted = {"xla_cpu_prefer_vector_width": 512} if wide else {}
    wanted["xla_cpu_use_fusion_emitters"] = False  # the older emitters compile in little more than half the time
    if not (is_accelerator() or jax.config.values["jax_disable_most_optimizations"]):
        wanted["xla_backend_optimization_level"] = 2  # level 3 can take seconds to unroll one call of `jax.random`
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _jitted(function: Callable, form: Any, fixed: tuple, outermost: bool) -> Callable:
    options = compiler_options() if outermost else None
    return jax.jit(functools.partial(function, **dict(fixed)), compiler_options=options)


def jit_for(function: Callable, model: PyTree, outermost: bool = False, **fixed: Any) -> Callable:
    """`jit` with the `fixed` arguments compiled in, for models of this form. JAX would never free its programs."""
    return _jitted(function, jax.tree.structure(model), tuple(fixed.items()), outermost)


def take_rows(array: AnyArray, indices: AnyArray) -> Array:
    """`array[indices]` without the clamping, which stops XLA from vectorising the gather."""
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unfused(function: Callable[..., Array], *operands: Array) -> Array:
    """`function(*operands)` as a kernel of its own on a CPU.

    XLA's CPU backend fuses reshapes and gathers into scalar loops many times slower than their parts. It
    fuses straight through `optimization_barrier`, but not through a branch that the barrier hides.
    """
    once = traced_once(function)

    def in_a_branch(*operands: Array) -> Array:
        result = once.eval_shape(*operands)
        always = lax.optimization_barrier(np.True_)
        return lax.cond(always, once, lambda *_: jnp.zeros(result.shape, result.dtype), *operands)

    if not is_accelerator():
        return in_a_branch(*operands)
    # A CPU that rehearses for a GPU still needs the branch.
    return lax.platform_dependent(*operands, cpu=in_a_branch, default=once) if _rehearsing() else function(*operands)


def as_wide_as(words: Array, scalars: Sequence[Array], small: Array) -> list[Array]:
    """Broadcast by way of a zero that XLA cannot see: the top bit of a `small` uint32.

    On a GPU it would otherwise make a kernel of each part of a formula that has fewer dimensions than the whole.
    """
    zero = (words & small) >> 31
    return [scalar | zero for scalar in scalars]


def total(array: Array, axis: int = -1) -> Array:
    """A CPU vectorises the additions of a `tree_sum`. A GPU needs fewer kernels for a reduction in XLA's own order."""
    return by_platform(array, cpu=lambda a: tree_sum(a, axis), default=lambda a: a.sum(axis, dtype=a.dtype))


def reduced(**arrays: Sequence[Array]) -> list[Array]:
    """Each `sum`, `min` and `max` along the last axis, in the order given. A GPU makes all in one reduction."""
    kinds, operands = zip(*((kind, array) for kind, some in arrays.items() for array in some), strict=True)

    def one_by_one(*operands: Array) -> list[Array]:
        return [tree_sum(a) if kind == "sum" else getattr(a, kind)(-1) for kind, a in zip(kinds, operands, strict=True)]

    def neutral(kind: str, dtype: np.dtype) -> np.ndarray:
        ends = (np.iinfo(dtype).max, np.iinfo(dtype).min) if jnp.issubdtype(dtype, jnp.integer) else (np.inf, -np.inf)
        return np.array(0 if kind == "sum" else ends[kind == "max"], dtype)

    def joined(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        return [getattr(lax, kind.replace("sum", "add"))(a, b) for kind, a, b in zip(kinds, first, second, strict=True)]

    def together(*operands: Array) -> list[Array]:
        starts = [neutral(kind, array.dtype) for kind, array in zip(kinds, operands, strict=True)]
        return lax.reduce(list(operands), starts, joined, [operands[0].ndim - 1])

    return by_platform(*operands, cpu=one_by_one, default=together)


def first_largest(values: Array) -> Array:
    """`argmax`, in a form that a CPU vectorises."""

    def in_two_passes(values: Array) -> Array:
        return jnp.min(jnp.where(values == values.max(), jnp.arange(len(values), dtype=jnp.int32), len(values) - 1))

    return by_platform(values, cpu=in_two_passes, default=lambda values: lax.argmax(values, 0, jnp.int32))


def running_total(integers: Array) -> Array:
    """`cumsum`, in two GPU kernels. XLA's own takes one for each factor of 16 in the length, and one more."""

    def up_to_each(rows: Array) -> Array:
        included = jnp.tri(rows.shape[-1], dtype=bool)[(None,) * (rows.ndim - 1)]
        return jnp.where(included, rows[..., None, :], 0).sum(-1, dtype=rows.dtype)

    def in_rows(integers: Array) -> Array:
        rows = up_to_each(pad_to_multiple(integers, _ROW).reshape(-1, _ROW))
        sums = rows[:, -1]
        before = (up_to_each(sums) if len(sums) <= _ROW**2 else lax.cumsum(sums)) - sums
        return (rows + before[:, None]).ravel()[: len(integers)]

    return by_platform(integers, cpu=lax.cumsum, default=in_rows)


def on_all_cores(index: Array) -> Array:
    """The same loop index, by way of a sort.

    In JAX 0.12, XLA's CPU backend compiles a loop into a single-threaded kernel unless the loop holds an
    operation that it cannot inline. Sorting two numbers is the cheapest such operation.
    """
    if jax.__version_info__ < (0, 11):
        return index
    pair = jnp.arange(2, dtype=index.dtype)
    return lax.platform_dependent(index, cpu=lambda index: lax.sort(index + pair)[0], default=lambda index: index)


def map_in_batches(
    function: Callable[[PyTree], PyTree], rows: PyTree, on_cpu: int, elsewhere: int, multiple: int = 1
) -> PyTree:
    """A function of many rows, for about so many at once: few enough for a CPU's cache, or a GPU's memory."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= (most := elsewhere if is_accelerator() else on_cpu):
        return function(rows)
    size = multiple * ceil_div(count, multiple * ceil_div(count, max(most, 1)))
    values = lax.map(function, jax.tree.map(lambda row: pad_to_multiple(row, size).reshape(-1, size), rows))
    return jax.tree.map(lambda value: value.reshape(-1, *value.shape[2:])[:count], values)


def sum_over_rows(function: Callable[..., Array], weights: Array, *tables: AnyArray) -> Array:
    """Σ weights[i] · function(*tables[i]), a few thousand rows at a time. The function has one more axis."""

    def of_chunk(chunk: Sequence[Array]) -> Array:
        return tree_sum(unfused(lambda: chunk[0][:, None] * function(*chunk[1:])), axis=0)

    chunks = ceil_div(len(weights), _ROWS_AT_ONCE)
    if chunks == 1:
        return of_chunk([weights, *tables])
    # The padding repeats a row, since another might have no finite value.
    padded = [jnp.pad(table, [(0, -len(table) % chunks), *[(0, 0)] * (table.ndim - 1)], "edge") for table in tables]
    parts = [part.reshape(chunks, -1, *part.shape[1:]) for part in (pad_to_multiple(weights, chunks), *padded)]
    return tree_sum(lax.map(of_chunk, parts), 0)
