"""Summaries of a disorder sample, for studies with so many that their identities cannot all be held."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from pajax._arrays import AnyArray, is_traced
from pajax.records.parts import Origin
from pajax.records.sameness import close

_PROJECTIONS = 4
_ROUNDING = 2e-5  # of a fingerprint, relative to the length of the model's parameters


@functools.lru_cache(maxsize=4)
def _directions(length: int) -> np.ndarray:
    return np.random.RandomState(0).standard_normal((length, _PROJECTIONS))


def fingerprints(origin: Origin) -> np.ndarray:
    """A few numbers for each run, to look for repeated samples by: the length of its model's parameters, and then
    random projections of them. They are NaN under `jit`. A `Target` has no parameters, so its probe stands in.
    """
    parameters = origin.identity.parameters
    parts = [parameters[name] for name in sorted(parameters)] or [origin.probe]
    if is_traced(parts):
        return np.full((*origin.probe.shape[:-1], 1 + _PROJECTIONS), np.nan)
    numbers = np.nan_to_num(np.concatenate(parts, axis=-1, dtype=float), posinf=0, neginf=0)
    numbers = np.arcsinh(numbers)  # or a huge penalty would hide all the rest
    length = np.linalg.norm(numbers, axis=-1, keepdims=True)
    return np.concatenate([length, numbers @ _directions(numbers.shape[-1])], axis=-1)


def first_occurrences(parts: list[np.ndarray]) -> np.ndarray:
    """For each fingerprint of all parts in turn: its own position, or that of an equal one in an earlier part.

    Within a part, equal models count as different samples, since small ones are drawn twice by chance.
    """
    prints, part = np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    first, known = np.arange(len(prints)), np.flatnonzero(np.isfinite(prints).all(1))
    if len(parts) == 1:
        return first
    alike = scipy.spatial.KDTree(prints[known]).query_ball_point(prints[known], _ROUNDING * prints[known, 0], p=np.inf)
    for position, others in zip(known, alike, strict=True):
        if part[earliest := known[min(others)]] < part[position]:
            first[position] = first[earliest]
    return first


def constants(origin: Origin) -> dict[str, AnyArray]:
    """Each parameter of each run's model, if it is the same on all sites or bonds. NaN stands for disorder."""
    xp: Any = jnp if is_traced(origin.identity) else np

    def constant(values: AnyArray) -> AnyArray:
        if not values.shape[-1]:
            return np.zeros(values.shape[:-1])
        return xp.where((values == values[..., :1]).all(-1), values[..., 0], xp.nan)

    return {name: constant(values) for name, values in origin.identity.parameters.items()}


def differing_constant(each: list[dict[str, AnyArray]]) -> str | None:
    """A parameter that differs between samples, although none of them has any disorder in it."""
    for name in each[0]:
        values = np.concatenate([np.ravel(part.get(name, np.nan)) for part in each])
        if not np.isnan(values).any() and not close(values, values[:1], 1e-5).all():
            return f"{name} ({values.min():g} to {values.max():g})"
    return None
