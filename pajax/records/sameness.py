"""Whether two runs have the same schedule, or the same model."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.spatial

from pajax._arrays import AnyArray, is_traced
from pajax.records.run import Run, common_path, moving_strengths

PROBE_STATES = 4
_PROJECTIONS = 4
_ROUNDING = 2e-5  # of a fingerprint, relative to the length of the model's numbers


def close(first: AnyArray, second: AnyArray, tolerance: float) -> AnyArray:
    """Entry by entry, for computed numbers. One that cancels to near zero is judged by the size of the others."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    sizes = np.abs(second[np.isfinite(second) & (second != 0)])
    typical = np.median(sizes) if len(sizes) else 0
    return np.isclose(first, second, rtol=tolerance, atol=0.1 * tolerance * typical, equal_nan=True)


def agree(first: AnyArray, second: AnyArray) -> bool:
    """Whether two schedules are the same, up to rounding to 32 bits."""
    return np.shape(first)[-1:] == np.shape(second)[-1:] and np.allclose(first, second, 1e-6, 0, equal_nan=True)


def same_path(first: dict[str, AnyArray], second: dict[str, AnyArray]) -> bool:
    """Whether the same strengths move in the same way. Unlike a beta, one may pass through 0."""
    return sorted(first) == sorted(second) and all(
        np.shape(first[name])[-1:] == np.shape(second[name])[-1:] and close(first[name], second[name], 1e-5).all()
        for name in first
    )


def share_one_schedule(runs: Run) -> bool:
    """Of runs along one axis."""
    return agree(runs.betas, runs.betas[:1]) and same_path(moving_strengths(runs), common_path(runs))


def same_signature(first: dict[str, AnyArray], second: dict[str, AnyArray]) -> bool:
    """Another CPU rounds differently: drawn couplings a little, and the user's functions of the probe more."""
    return all(
        np.shape(first[name])[-1:] == np.shape(second[name])[-1:]
        and close(first[name], second[name], 1e-4 if name == "probe" else 1e-5).all()
        for name in first
    )


@functools.lru_cache(maxsize=4)
def _directions(length: int) -> np.ndarray:
    return np.random.RandomState(0).standard_normal((length, _PROJECTIONS))


def fingerprints(signature: dict[str, AnyArray]) -> np.ndarray:
    """A few numbers for each model: the length of its parameters, then random projections. NaN if it is traced."""
    if is_traced(signature):
        return np.full((*signature["probe"].shape[:-1], 1 + _PROJECTIONS), np.nan)
    parts = [signature[name] for name in sorted(signature) if name != "probe"] or [signature["probe"]]
    numbers = np.nan_to_num(np.concatenate(parts, axis=-1, dtype=float), posinf=0, neginf=0)
    length = np.linalg.norm(numbers, axis=-1, keepdims=True)
    return np.concatenate([length, numbers @ _directions(numbers.shape[-1])], axis=-1)


def first_occurrences(parts: list[np.ndarray]) -> np.ndarray:
    """For each of all parts' fingerprints in turn, its own position, or that of its like in an earlier part.

    Within a part, equal models count as different samples: small ones are drawn twice by chance.
    """
    prints, part = np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    first, known = np.arange(len(prints)), np.flatnonzero(np.isfinite(prints).all(1))
    alike = scipy.spatial.KDTree(prints[known]).query_ball_point(prints[known], _ROUNDING * prints[known, 0], p=np.inf)
    for position, others in zip(known, alike, strict=True):
        if part[earliest := known[min(others)]] < part[position]:
            first[position] = first[earliest]
    return first


def constants(signature: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """Each parameter of the models, where it is the same on all their sites or bonds. NaN stands for disorder."""
    xp: Any = jnp if is_traced(signature) else np

    def constant(values: AnyArray) -> AnyArray:
        if not values.shape[-1]:
            return np.zeros(values.shape[:-1])
        return xp.where((values == values[..., :1]).all(-1), values[..., 0], xp.nan)

    return {name: constant(values) for name, values in signature.items() if name != "probe"}


def differing_constant(each: list[dict[str, AnyArray]]) -> str | None:
    """A parameter that differs between samples, although none of them has any disorder in it."""
    for name in each[0]:
        values = np.concatenate([np.ravel(part.get(name, np.nan)) for part in each])
        if not np.isnan(values).any() and not close(values, values[:1], 1e-5).all():
            return f"{name} ({values.min():g} to {values.max():g})"
    return None


def is_thermal(runs: Run) -> tuple[AnyArray, AnyArray]:
    """Whether a `Target`'s ln v changes by -Δβ E with its "energy": up to a function of β, and exactly.

    Its probe holds ln Z₀, ln v of a few states at three betas, and then each of their observables.
    """
    xp: Any = jnp if is_traced(runs) else np
    if ("energy", ()) not in runs.system.observables:
        return xp.asarray(False), xp.asarray(False)
    probe, betas = runs.origin.signature["probe"][0, 1:].reshape(-1, PROBE_STATES), runs.betas[0]
    first, densities, energy = probe[:1], probe[1:3], probe[3 + runs.system.columns["energy"][0].start][None]
    work = (betas[np.array([len(betas) // 2, -1])] - betas[0])[:, None] * energy
    rest = xp.where(xp.isfinite(densities - first + work), densities - first + work, xp.nan)
    slack = 1e-5 * (abs(densities) + abs(first) + abs(work))
    apart = abs(rest[:, None] - rest[..., None]) > slack[:, None] + slack[..., None]
    return ~apart.any(), ~(abs(rest) > slack).any()
