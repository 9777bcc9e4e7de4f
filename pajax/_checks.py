"""Argument checks. Each error names the argument and the cure."""

import contextlib
import operator
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, float_dtype, is_traced

FOR_DERIVATIVES = "For a derivative, use pajax.average or pajax.log_partition"


def whole_number(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    """Also takes a whole float, because people write `population=1e6`."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced: close over it, or list it in jit's static_argnames")
    try:
        if isinstance(value, bool):
            raise TypeError
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    if number > most:
        raise ValueError(f"{name} must be at most {most}, got {number}")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def finite_array(name: str, value: Any) -> AnyArray:
    """A float64 NumPy copy of a concrete array. A traced one passes through, and is checked as it runs."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cUS" or value is None:
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a regular array of real numbers, got {value!r:.80}") from None
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        found = np.atleast_1d(array)[tuple(bad[0])]
        raise ValueError(f"{name} must be finite, but {name}{bad[0].tolist()} is {found}: replace or remove it")
    return array


def checked_betas(betas: Any, starts_at_zero: bool) -> AnyArray:
    betas = finite_array("betas", betas)
    if betas.ndim != 1 or len(betas) == 0:
        raise ValueError(
            f"betas must be one-dimensional and not empty, got shape {betas.shape}: "
            "pass for example jnp.linspace(0, 1, 101)"
        )
    if not is_traced(betas):
        falls = np.flatnonzero(np.diff(betas) < 0)
        if len(falls):
            step = falls[0] + 1
            raise ValueError(
                f"betas must be in increasing order, but betas[{step}] = {betas[step]:g} follows "
                f"{betas[step - 1]:g}: sort them (they are inverse temperatures)"
            )
        if starts_at_zero and betas[0] != 0:
            raise ValueError(
                f"betas must start at 0, where the first population is in equilibrium, got {betas[0]:g}: "
                "put steps from 0 in front"
            )
        if np.abs(betas).max() > np.finfo(float_dtype()).max:
            raise ValueError(f"betas must be finite in {float_dtype()}: rescale the energy")
    return betas.astype(float_dtype())


def checked_strengths(strengths: Any, terms: Collection[str]) -> dict[str, AnyArray]:
    """The strengths as arrays, sorted by the names of their terms."""
    if not isinstance(strengths, Mapping | None):
        raise TypeError(f"strengths must be a dict from the names of terms to their values, got {strengths!r:.80}")
    if strengths and not terms:
        raise ValueError("strengths needs a model with named terms. For a Target, let log_density depend on beta")
    names = sorted(one_of("each name in strengths", name, terms) for name in strengths or ())
    return {name: finite_array(f"strengths[{name!r}]", strengths[name]) for name in names}  # type: ignore[index]


def as_points(betas: np.ndarray, *strengths: np.ndarray) -> list[np.ndarray]:
    """Broadcast against each other."""
    with contextlib.suppress(ValueError):
        if (points := list(map(np.array, np.broadcast_arrays(betas, *strengths))))[0].size:
            return points
    raise ValueError(
        "betas and each of the strengths must be one number, or equally many, or broadcast to a grid as betas[:, None] "
        f"does; got shapes {[each.shape for each in (betas, *strengths)]}"
    )


def nearest_steps(simulated: np.ndarray, betas: Any, name: str = "betas") -> np.ndarray:
    """The step of a schedule that is nearest to each beta. The betas may be rounded, but not lie beyond its ends."""
    betas = finite_array(name, betas).ravel()
    slack = max(np.diff(simulated).max(initial=0) / 2, 1e-6 * np.abs(simulated).max())
    if len(betas) == 0 or betas.min() < simulated[0] - slack or betas.max() > simulated[-1] + slack:
        raise ValueError(f"{name} must lie between the simulated {simulated[0]:g} and {simulated[-1]:g}, got {betas}")
    return np.abs(simulated - betas[:, None]).argmin(1)


def steps_at(simulated: np.ndarray, betas: Any, name: str = "betas") -> np.ndarray:
    """The same for betas that must be those of steps, to the five digits that tables print."""
    steps, betas = nearest_steps(simulated, betas, name), finite_array(name, betas).ravel()
    for beta in betas[abs(simulated[steps] - betas) > 1e-4 * abs(betas)][:1]:
        nearest = sorted(sorted(np.unique(simulated), key=lambda step: abs(step - beta))[:2])
        raise ValueError(
            f"{name} = {beta:g} is no step of these runs, and this result cannot be reweighted: take one such as "
            f"{' or '.join(f'{step:.6g}' for step in nearest)}, or put it in the schedule"
        )
    return steps


def key_words(key: Any) -> Array:
    """The two words of a Threefry key, from a typed or a raw JAX key of any generator."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and dtype != np.uint32:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r:.80}")
    words = jax.random.key_data(key) if typed else jnp.asarray(key)
    if words.shape == (4,):
        # An rbg key is no use as it is: under vmap, every run would draw from the first run's key.
        folded = jax.random.fold_in(jax.random.fold_in(as_key(words[:2]), words[2]), words[3])
        return jax.random.key_data(folded)
    if words.shape != (2,):
        raise ValueError(f"key must be a single key, got shape {key.shape}: use ensemble or jax.vmap for several")
    return words


def as_key(words: AnyArray) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")
