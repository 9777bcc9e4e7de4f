"""Workarounds for XLA. None of them changes a result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray


def _has_avx512() -> bool:
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    names = [*extensions.get("baseline", ()), *extensions.get("found", ())]
    return any(name.startswith(("AVX512", "X86_V4")) for name in names)


# XLA stops at 256-bit vectors unless told otherwise. Wider ones double the speed of a sweep with AVX-512,
# and spill registers without it. JAX accepts such an option only on an outermost jit.
COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512} if _has_avx512() else {}


def take_rows(array: Array, indices: AnyArray) -> Array:
    """`array[indices]` without the clamping, which stops XLA from vectorising the gather."""
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unfused(function: Callable[[Array], Array], operand: Array) -> Array:
    """`function(operand)` as a kernel of its own on a CPU.

    XLA's CPU backend fuses reshapes and gathers into scalar loops many times slower than their parts. It
    fuses straight through `optimization_barrier`, but not through a branch that the barrier hides.
    """

    def in_a_branch(operand: Array) -> Array:
        result = jax.eval_shape(function, operand)
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, function, lambda _: jnp.zeros(result.shape, result.dtype), operand)

    return lax.platform_dependent(operand, cpu=in_a_branch, default=function)


def on_all_cores(index: Array) -> Array:
    """The same loop index, by way of a sort.

    In JAX 0.12, XLA's CPU backend compiles a loop into a single-threaded kernel unless the loop holds an
    operation that it cannot inline. Sorting two numbers is the cheapest such operation.
    """
    return lax.sort(index + jnp.arange(2, dtype=index.dtype))[0]
