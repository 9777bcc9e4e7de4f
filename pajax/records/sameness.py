"""Whether two runs have the same schedule, or the same model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from pajax._arrays import AnyArray, is_traced
from pajax.records.parts import Identity, Known
from pajax.records.run import Run, common_path, moving_strengths

PROBE_STATES = 4
_PROJECTIONS = 4
_ROUNDING = 2e-5  # of a fingerprint, relative to the length of the model's numbers
# By which two CPUs may draw one random number, for floats of so many bytes. In 32 bits it is some thirty steps.
_ENTRY_ROUNDING = {4: 4e-6, 8: 1e-11}
_LARGEST_COUNT = 2**20  # whole numbers up to this are not rounded ones


def close(first: AnyArray, second: AnyArray, tolerance: float) -> AnyArray:
    """Entry by entry, for computed numbers. One that cancels to near zero is judged by the size of the others."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    sizes = np.abs(second[np.isfinite(second) & (second != 0)])
    typical = np.median(sizes) if len(sizes) else 0
    return np.isclose(first, second, rtol=tolerance, atol=0.1 * tolerance * typical, equal_nan=True)


def small_size(values: np.ndarray) -> float:
    """That of the smaller entries, which no number of huge ones can raise much; or 0 if all are 0."""
    sizes = np.unique(np.abs(values[np.isfinite(values) & (values != 0)]))
    return float(sizes[len(sizes) // 10]) if len(sizes) else 0.0


def same_entries(first: AnyArray, second: AnyArray, tolerance: float, related: bool = True) -> bool:
    """Up to rounding. Among `related` entries, one that has cancelled to near 0 is judged by the smaller others."""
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


def share_one_schedule(runs: Run) -> bool:
    first, umbrella = (0,) * len(runs.shape), runs.umbrella.weighing if runs.umbrella else {}
    return (
        agree(runs.betas, runs.betas[first])
        and same_path(moving_strengths(runs), common_path(runs))
        and all(np.all(values == values[first]) for values in umbrella.values())
    )


def same_signature(first: dict[str, AnyArray], second: dict[str, AnyArray]) -> bool:
    """Another CPU rounds differently: drawn couplings a little, and the user's functions of the probe more."""

    def same(name: str, ours: AnyArray, theirs: AnyArray) -> bool:
        return bool(close(ours, theirs, 1e-4).all()) if name == "probe" else same_entries(ours, theirs, 1e-5)

    return first.keys() == second.keys() and all(
        np.shape(first[name])[-1:] == np.shape(second[name])[-1:] and same(name, first[name], second[name])
        for name in first
    )


def _real_arrays(identity: Identity) -> list[np.ndarray]:
    """Of one run, with its single numbers last."""
    return np.split(identity.numbers, identity.lengths[identity.lengths > 0].cumsum())


def _share_their_arrays(first: Identity, second: Identity, tolerance: float) -> bool:
    """Of two runs whose functions were traced differently. Each may have arrays that the other lacks, in any order.

    But if both have one of some size that has no match, the data have changed.
    """

    def sizes_without_a_match(ours: Identity, theirs: Identity) -> set[tuple[str, int]]:
        others, digests = _real_arrays(theirs)[:-1], theirs.exact.tolist()
        return {("exact", row[0]) for row in ours.exact.tolist() if row[0] and row not in digests} | {
            ("real", len(array))
            for array in _real_arrays(ours)[:-1]
            if not any(len(other) == len(array) and same_entries(array, other, tolerance) for other in others)
        }

    return sizes_without_a_match(first, second).isdisjoint(sizes_without_a_match(second, first))


def _same_identity(first: Identity, second: Identity) -> bool:
    """Of any leading axes that broadcast. A merge may have padded either with zeros."""
    first, second = jax.tree.map(np.asarray, (first, second))
    known, same_digest = (first.versions > 0) & (second.versions > 0), (first.digest == second.digest).all(-1)
    if (known & (first.versions == second.versions) & ~same_digest).any():
        return False
    shared = min(first.numbers.shape[-1], second.numbers.shape[-1])
    equal = same_digest & (first.numbers[..., :shared] == second.numbers[..., :shared]).all(-1)
    tolerance = _ENTRY_ROUNDING[min(first.numbers.itemsize, second.numbers.itemsize)]

    def of_run(identity: Identity, run: tuple) -> Identity:
        axes = identity.versions.ndim
        return Identity(*(np.broadcast_to(part, (*known.shape, *part.shape[axes:]))[run] for part in identity))

    def same_numbers(ours: Identity, theirs: Identity) -> bool:
        *arrays, (one, other) = zip(
            *(_real_arrays(i._replace(numbers=i.numbers[:shared])) for i in (ours, theirs)), strict=True
        )
        return all(same_entries(a, b, tolerance) for a, b in arrays) and same_entries(one, other, tolerance, False)

    for run in map(tuple, np.argwhere(known & ~equal)):
        ours, theirs = of_run(first, run), of_run(second, run)
        if not (same_numbers(ours, theirs) if same_digest[run] else _share_their_arrays(ours, theirs, tolerance)):
            return False
    return True


def same_parameters(first: Known, second: Known) -> bool:
    """Whatever the functions are."""
    ours, theirs = ({name: part for name, part in k.signature.items() if name != "probe"} for k in (first, second))
    return same_signature(ours, theirs) and _same_identity(first.identities["tables"], second.identities["tables"])


def same_model(first: Known, second: Known) -> bool:
    """The probe alone judges the functions of runs from an older file. It also judges their operations and single
    numbers, where other versions of the libraries have traced them differently.
    """
    return same_signature(first.signature, second.signature) and all(
        _same_identity(first.identities[name], second.identities[name]) for name in first.identities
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
    numbers = np.arcsinh(numbers)  # or a huge penalty would hide all the rest
    length = np.linalg.norm(numbers, axis=-1, keepdims=True)
    return np.concatenate([length, numbers @ _directions(numbers.shape[-1])], axis=-1)


def first_occurrences(parts: list[np.ndarray]) -> np.ndarray:
    """For each of all parts' fingerprints in turn, its own position, or that of its like in an earlier part.

    Within a part, equal models count as different samples: small ones are drawn twice by chance.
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
