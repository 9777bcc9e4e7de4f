"""Check the options that have a value for each step."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, float_dtype, is_traced, namespace
from pajax._checks import checked_strengths, finite_array, one_of, whole_number
from pajax.records.umbrellas import Umbrella

_MOST_DWELL = 2**20  # beyond which a running mean stalls in 32 bits
_USUAL_BLOCK = 4


def _for_each(name: str, values: AnyArray, count: int) -> AnyArray:
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or {count} with one for each beta; got shape {values.shape}")
    return namespace(values).broadcast_to(values, (count,))


def _counts(name: str, values: Any, count: int, unused: int, least: int, most: int) -> AnyArray:
    """A whole number for each step, from one number or an array. The first `unused` entries are not checked."""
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
    """The dwell of each step. A histogram counts each replica at each visit in int32, which limits it."""
    return _counts("dwell", dwell, count, unused, 1, min(_MOST_DWELL, (2**31 - 1) // slots))


def strengths_by_step(strengths: Mapping[str, Any] | None, terms: Any, count: int) -> dict[str, AnyArray]:
    return {
        name: _for_each(f"strengths[{name!r}]", values, count).astype(float_dtype())
        for name, values in checked_strengths(strengths, terms).items()
    }


def checked_umbrella(given: Any, betas: AnyArray) -> Umbrella:
    """The first population is drawn at β = 0 with no umbrella, whatever the first entries say."""
    given = given.as_option if isinstance(given, Umbrella) else given
    if not isinstance(given, Mapping) or not given.keys() >= {"stiffness", "centre"}:
        raise TypeError(f'umbrella must be a dict such as {{"stiffness": 0.01, "centre": energies}}, got {given!r:.80}')
    parts = {"stiffness": 0, "centre": 0, "tilt": 0, "block": _USUAL_BLOCK}
    parts |= {one_of("each name in umbrella", name, parts): values for name, values in given.items()}

    def reals(name: str) -> AnyArray:
        values = _for_each(called := f"umbrella[{name!r}]", finite_array(called, parts[name]), len(betas))
        return namespace(values).where(np.arange(len(betas)) > 0, values, 0)

    stiffness, centre, tilt = reals("stiffness"), reals("centre"), reals("tilt").astype(float_dtype())
    for name, values in (("stiffness", stiffness), ("beta + tilt", betas + tilt)):
        if not is_traced(values) and values.min() < 0:
            raise ValueError(f"the umbrella's {name} must not be negative, but is at step {values.argmin()}")
    block = _counts("umbrella['block']", parts["block"], len(betas), 1, 1, 2**30)
    return Umbrella((stiffness**0.5).astype(float_dtype()), centre.astype(float_dtype()), tilt, block)
