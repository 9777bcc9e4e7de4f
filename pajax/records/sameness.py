"""Whether two arrays, or the schedules of two runs, are the same up to rounding."""

import numpy as np

from pajax._arrays import AnyArray

_LARGEST_COUNT = 2**20  # whole numbers up to this are not rounded ones


def close(first: AnyArray, second: AnyArray, tolerance: float) -> AnyArray:
    """Whether computed numbers agree, entry by entry. One that cancels to near 0 is judged by the size of the rest."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    sizes = np.abs(second[np.isfinite(second) & (second != 0)])
    typical = np.median(sizes) if len(sizes) else 0
    return np.isclose(first, second, rtol=tolerance, atol=0.1 * tolerance * typical, equal_nan=True)


def small_size(values: np.ndarray) -> float:
    """The size of the smaller entries, which even many huge ones cannot raise much. It is 0 if all are 0."""
    sizes = np.unique(np.abs(values[np.isfinite(values) & (values != 0)]))
    return float(sizes[len(sizes) // 10]) if len(sizes) else 0.0


def same_entries(first: AnyArray, second: AnyArray, tolerance: float, related: bool = True) -> bool:
    """Whether two arrays are equal up to rounding. Whole numbers must be exactly equal.

    If the entries are `related`, one that has cancelled to near 0 is judged by the size of the smaller others.
    """
    first, second = np.asarray(first, float), np.asarray(second, float)
    if (first == second).all():
        return True
    counts = (first == first.round()) & (second == second.round()) & (abs(second) <= _LARGEST_COUNT)
    near = np.isclose(first, second, tolerance, tolerance * small_size(second) * related, equal_nan=True)
    return bool(np.where(counts, first == second, near).all())


def agree(first: AnyArray, second: AnyArray) -> bool:
    """Whether two schedules are the same, up to rounding to 32 bits."""
    return np.shape(first)[-1:] == np.shape(second)[-1:] and np.allclose(first, second, 1e-6, 0, equal_nan=True)


def same_path(first: dict[str, AnyArray], second: dict[str, AnyArray]) -> bool:
    """Whether the same strengths move in the same way. Unlike a beta, one may pass through 0."""
    return sorted(first) == sorted(second) and all(
        np.shape(first[name])[-1:] == np.shape(second[name])[-1:] and close(first[name], second[name], 1e-5).all()
        for name in first
    )
