"""Check the options that have a value for each step."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, float_dtype, is_traced, namespace
from pajax._checks import checked_strengths, finite_array, whole_number

_MOST_DWELL = 2**20  # beyond which a running mean stalls in 32 bits


def _for_each(name: str, values: AnyArray, count: int) -> AnyArray:
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or {count} with one for each beta; got shape {values.shape}")
    return namespace(values).broadcast_to(values, (count,))


def _counts(name: str, values: Any, count: int, unused: int, least: int, most: int) -> AnyArray:
    """From one number or an array, whose first `unused` entries do not count."""
    if not is_traced(values) and not isinstance(values, list | tuple) and np.ndim(values) == 0:
        values = whole_number(name, values, least, most)
    values = _for_each(name, finite_array(name, values), count)
    xp = namespace(values)
    if xp is jnp and not jnp.issubdtype(values.dtype, jnp.integer):
        raise TypeError(f"traced {name} must be integers, got {values.dtype}")
    values = xp.where(np.arange(count) < unused, least, values)
    if xp is np and len(bad := np.flatnonzero((values < least) | (values != values.round()) | (values > most))):
        raise ValueError(
            f"{name} must be whole numbers from {least} to {most}, but {name}[{bad[0]}] is {values[bad[0]]:g}"
        )
    return xp.clip(values, least, most).astype(np.int32)


def checked_sweeps(sweeps: Any, count: int, unused: int = 0) -> AnyArray:
    return _counts("sweeps", sweeps, count, unused, 0, 2**31 - 1)


def checked_dwell(dwell: Any, count: int, slots: int = 1, unused: int = 0) -> AnyArray:
    """A histogram counts each replica at each visit, in int32."""
    return _counts("dwell", dwell, count, unused, 1, min(_MOST_DWELL, (2**31 - 1) // slots))


def strengths_by_step(strengths: Mapping[str, Any] | None, terms: Any, count: int) -> dict[str, AnyArray]:
    return {
        name: _for_each(f"strengths[{name!r}]", values, count).astype(float_dtype())
        for name, values in checked_strengths(strengths, terms).items()
    }
