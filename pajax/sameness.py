"""Whether two runs have the same schedule, or the same model."""

import functools

import numpy as np
import scipy.spatial

from pajax._arrays import AnyArray, is_traced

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
