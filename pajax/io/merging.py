"""Join runs that were made apart."""

import dataclasses

import jax
import numpy as np

from pajax._arrays import concatenate_padded, is_traced
from pajax.run import Histogram, Kept, Run, agree, checked_runs, common_resampling, same_signature


def _difference(first: Run, other: Run) -> str | None:
    ours, theirs = first._system, other._system
    if other.shape[:-1] != first.shape[:-1]:
        return f"has other disorder samples: its shape is {other.shape}, not {first.shape}"
    if (ours.kind, ours.graph, ours.size, ours.linear) != (theirs.kind, theirs.graph, theirs.size, theirs.linear):
        return f"is of a different model: a {theirs}, not a {ours} like the first"
    if ours.observables != theirs.observables:
        return f"has different observables: {dict(theirs.observables)}, not {dict(ours.observables)}"
    if not agree(other.betas, first.betas[..., :1, :]):
        return (
            f"has a different schedule: its {other.betas.shape[-1]} betas up to {other.betas.max():g} are not the "
            f"first's {first.betas.shape[-1]} betas up to {first.betas.max():g}"
        )
    if not same_signature(other._origin.signature, {n: v[..., :1, :] for n, v in first._origin.signature.items()}):
        return "is of a different model: its couplings, fields or functions differ"
    if ours.pairing != theirs.pairing:
        return f"was made with overlap={theirs.pairing or False!r}, not overlap={ours.pairing or False!r}"
    orders = [run._moments.sums.shape[-1] for run in (other, first)]
    return None if orders[0] == orders[1] else f"was made with moments={orders[0]}, not moments={orders[1]}"


def _refuse_repeats(runs: list[Run]) -> None:
    seen: dict[tuple, tuple[int, int]] = {}
    for argument, run in enumerate(runs):
        for *sample, number in np.ndindex(run.shape):
            identity = (*sample, run._origin.key[(*sample, number)].tobytes())
            if identity in seen:
                earlier = seen[identity]
                raise ValueError(
                    f"run {number} of argument {argument} is the same run as run {earlier[1]} of "
                    f"argument {earlier[0]}: a duplicate, or made with the same key. Give every job its own key"
                )
            seen[identity] = (argument, number)


def _with_histogram(run: Run) -> Run:
    """An empty one, so that the histograms of the other runs need not be dropped."""
    if run._histogram is not None:
        return run
    zeros, sums = np.zeros_like(run.log_q), run._moments.sums[..., :0, :, :]
    empty = Histogram(zeros, zeros, zeros.astype(bool), np.zeros((*zeros.shape, 0), np.int32), sums)
    return dataclasses.replace(run, _histogram=empty)


def _with_states(parts: list[Run]) -> list[Run]:
    """All in the containers of the first that kept any, since a loaded run may have others. The rest keep 0."""
    if not any(part._kept for part in parts):
        return parts
    resampling = common_resampling(np.concatenate([part._origin.resampling.ravel() for part in parts]))
    axes = len(parts[0].shape)
    first_leaves, structure = jax.tree.flatten(next(part._kept.states for part in parts if part._kept))

    def form(leaves: list[np.ndarray]) -> list[tuple[int, ...]]:
        return [leaf.shape[axes + 1 :] for leaf in leaves]

    def alike(argument: int, part: Run) -> Run:
        if part._kept is None:
            leaves = [np.zeros((*part.shape, 0, *leaf.shape[axes + 1 :]), leaf.dtype) for leaf in first_leaves]
            count, family_ends = np.zeros(part.shape, np.int32), np.zeros((*part.shape, 0), np.int32)
        else:
            leaves, count, family_ends = jax.tree.leaves(part._kept.states), part._kept.count, part._kept.family_ends
        if form(leaves) != form(first_leaves):
            raise ValueError(f"cannot merge: argument {argument} is of a different model: its states have other shapes")
        return dataclasses.replace(
            part, _kept=Kept(jax.tree.unflatten(structure, leaves), count, family_ends, resampling)
        )

    return [alike(argument, part) for argument, part in enumerate(parts)]


def merge(*runs: Run) -> Run:
    """One ensemble from runs and ensembles of the same model and schedule, in the order given.

    They may differ in population, sweeps and resampling; the weights allow for the populations. Ensembles
    of the same disorder samples are merged sample by sample.

    Raises:
        ValueError: for different models, schedules or records, and for a run that appears twice.
    """
    if not runs:
        raise ValueError("merge needs at least one run")
    if is_traced([checked_runs(run) for run in runs]):
        raise TypeError("merge runs on the host: call it outside jit and vmap")
    parts = [jax.tree.map(lambda leaf, run=run: np.asarray(leaf)[() if run.shape else None], run) for run in runs]
    for argument, part in enumerate(parts):
        if difference := _difference(parts[0], part):
            raise ValueError(f"cannot merge: argument {argument} {difference}")
    _refuse_repeats(parts)
    if any(part._histogram is not None for part in parts):
        parts = list(map(_with_histogram, parts))
    axis = len(parts[0].shape) - 1
    # Smaller populations have fewer blocks, bins and kept replicas; empty ones make up the number.
    return jax.tree.map(lambda *leaves: concatenate_padded(leaves, axis), *_with_states(parts))
