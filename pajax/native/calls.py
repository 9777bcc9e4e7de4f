"""Call a handler of a loaded library from JAX. The C++ finds each array by its name, such as "clusters.gaps"."""

from typing import Any

import jax
import numpy as np

from pajax._arrays import PyTree, float_dtype
from pajax.native.library import target_name


def array_of(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def call(handler: str, results: PyTree, arguments: dict[str, PyTree], all_runs_at_once: bool = False) -> PyTree:
    """`results` has the shapes and types of what it writes. Under `vmap` it gets one run at a time, unless asked."""

    def label(place: tuple, array: Any) -> str:
        name = jax.tree_util.keystr(place, simple=True, separator=".")
        return f"{name}:{'*' if all_runs_at_once else chr(ord('0') + np.ndim(array))} "

    written, structure = jax.tree.flatten_with_path({"out": results})
    given = jax.tree.leaves_with_path(arguments)
    function = jax.ffi.ffi_call(
        target_name(handler, float_dtype()),
        [array_of(form.dtype, *form.shape) for _, form in written],
        vmap_method="broadcast_all" if all_runs_at_once else "expand_dims",
    )
    found = function(*(array for _, array in given), names="".join(label(*each) for each in (*written, *given)))
    return jax.tree.unflatten(structure, found)["out"]
