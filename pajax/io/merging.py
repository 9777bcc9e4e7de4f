"""Join runs that were made apart."""

import collections
import dataclasses
import operator
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from pajax._arrays import concatenate_padded, is_traced
from pajax.io.probes import Probed
from pajax.records.identity import same_apart_from_functions
from pajax.records.jobs import Description, difference, of_path, of_system, with_columns_of
from pajax.records.parts import Histogram, Kept, without_sample
from pajax.records.run import Run, RunsOrResult, checked_runs, share_one_schedule
from pajax.records.samples import fingerprints, first_occurrences


def _described(runs: Run) -> Description:
    """All that merged runs must share."""
    first = runs[(0,) * len(runs.shape)] if runs.shape else runs
    return of_system(runs.system) | of_path(runs.system, first) | {"moments": first.origin.recipe.moments}


def difference_between(first: Run, other: Run) -> str | None:
    """Words for the first difference between the settings of two sets of runs, or None."""
    if not share_one_schedule(other):
        return "holds runs with different schedules"
    if (found := difference(_described(first), _described(other))) is None:
        return None
    name, ours, theirs = found
    if name == "model":
        return f"is of a different model: a {other.system}, not a {first.system} like the first"
    if name.startswith("model"):
        return f"is of a different model: it differs from the first in the {found}"
    if name == "betas":
        return (
            f"has a different schedule: its {len(theirs)} betas up to {theirs.max():g} are not the first's {len(ours)} "
            f"betas up to {ours.max():g}"
        )
    if name == "umbrella":
        return "has a different umbrella"
    if name in ("strengths", "moving terms"):
        moved = [list(runs.system.moving) for runs in (other, first)]
        return f"has a different schedule of strengths: it moves {moved[0]}, the first {moved[1]}"
    return f"was made with different {name}: {name}={theirs}, not {name}={ours}"


def _other_model(first: Run, other: Run) -> str | None:
    first_run = (*[slice(None)] * (len(first.shape) - 1), slice(1))
    if Probed.of_runs(other).matches(jax.tree.map(operator.itemgetter(first_run), Probed.of_runs(first))):
        return None
    return "is of a different model: its couplings, fields or functions differ. Other disorder samples go to stack"


def _same_sample(first: Run, other: Run) -> bool:
    """Whether two with nearly equal fingerprints are one sample. A spin model's observables do not count for that."""
    ours, theirs = (Probed.of_runs(run[0, 0]) for run in (first, other))
    return same_apart_from_functions(ours.identity, theirs.identity) if first.system.graph else ours.matches(theirs)


def _form_of_model(runs: Run) -> Any:
    """The lengths of the parameters and of the probe, for runs of shape `(samples, runs)`."""
    return jax.tree.map(lambda leaf: leaf.shape[2:], (runs.origin.identity.parameters, runs.origin.probe))


def _refuse_repeats(runs: Iterable[tuple[int, Run]]) -> None:
    seen: dict[tuple, tuple[int, int]] = {}
    for argument, run in runs:
        for *sample, number in np.ndindex(run.shape):
            identity = (*sample, run.origin.key[(*sample, number)].tobytes())
            if identity in seen:
                earlier = seen[identity]
                raise ValueError(
                    f"run {number} of argument {argument} is the same run as run {earlier[1]} of "
                    f"argument {earlier[0]}: a duplicate, or made with the same key. Give every job its own key"
                )
            seen[identity] = (argument, number)


def _with_histogram(run: Run) -> Run:
    """The run with an empty histogram if it has none, so that those of the other runs need not be dropped."""
    if run.histogram is not None:
        return run
    zeros, sums = np.zeros_like(run.log_q), run.moments.sums[..., :0, :, :]
    empty = Histogram(
        zeros, zeros, zeros.astype(bool), np.zeros((*zeros.shape, 0), np.int32), sums, **without_sample(sums)
    )
    return dataclasses.replace(run, histogram=empty)


def _with_states(parts: list[Run]) -> list[Run]:
    """The parts with kept states of one form: that of the first part that has any. A part with none keeps 0 states."""
    if not any(part.kept for part in parts):
        return parts
    recipes = jax.tree.map(lambda *each: np.concatenate(list(map(np.ravel, each))), *(p.origin.recipe for p in parts))
    recipe = recipes.common() if any(part.kept and part.kept.family_ends.size for part in parts) else None
    axes = len(parts[0].shape)
    first_leaves, structure = jax.tree.flatten(next(part.kept.states for part in parts if part.kept))

    def form(leaves: list[np.ndarray]) -> list[tuple[int, ...]]:
        return [leaf.shape[axes + 1 :] for leaf in leaves]

    def alike(argument: int, part: Run) -> Run:
        if part.kept is None:
            leaves = [np.zeros((*part.shape, 0, *leaf.shape[axes + 1 :]), leaf.dtype) for leaf in first_leaves]
            count, family_ends = np.zeros(part.shape, np.int32), np.zeros((*part.shape, 0), np.int32)
        else:
            leaves, count, family_ends = jax.tree.leaves(part.kept.states), part.kept.count, part.kept.family_ends
        if form(leaves) != form(first_leaves):
            raise ValueError(f"cannot merge: argument {argument} is of a different model: its states have other shapes")
        return dataclasses.replace(part, kept=Kept(jax.tree.unflatten(structure, leaves), count, family_ends, recipe))

    return [alike(argument, part) for argument, part in enumerate(parts)]


def _with_best_states(parts: list[Run]) -> list[Run]:
    """The parts with lowest states of one form. A `Target`'s runs from older files count as having seen none."""
    if (first := next((part for part in parts if part.best_state is not None), None)) is None:
        return parts
    first_leaves, structure = jax.tree.flatten(first.best_state)

    def alike(part: Run) -> Run:
        energy, leaves = part.best_energy, jax.tree.leaves(part.best_state)
        if energy is None:
            energy = np.full(part.shape, np.inf, part.log_q.dtype)
            leaves = [np.ones((*part.shape, *leaf.shape[len(first.shape) :]), leaf.dtype) for leaf in first_leaves]
        return dataclasses.replace(part, best_energy=energy, best_state=jax.tree.unflatten(structure, leaves))

    return list(map(alike, parts))


def concatenated(parts: list[Run], axis: int) -> Run:
    """Joins runs with no checks. Smaller populations have fewer blocks, bins and states, and are padded."""
    widest = max((part.system for part in parts), key=lambda s: (len(s.observables), s.sampled_unlike_magnetization))
    parts = [with_columns_of(part, widest) for part in parts]
    if any(part.histogram is not None for part in parts):
        parts = list(map(_with_histogram, parts))
    return jax.tree.map(lambda *leaves: concatenate_padded(leaves, axis), *_with_best_states(_with_states(parts)))


def _on_host(given: tuple[RunsOrResult, ...], axes: int, name: str) -> list[Run]:
    """The runs in NumPy's arrays, with at least so many leading axes."""
    if not given:
        raise ValueError(f"{name} needs at least one run")
    if is_traced(runs := list(map(checked_runs, given))):
        raise TypeError(f"{name} runs on the host: call it outside jit and vmap")
    new_axes = [(None,) * (axes - len(run.shape)) for run in runs]
    return [jax.tree.map(lambda leaf, new=new: np.asarray(leaf)[new], r) for r, new in zip(runs, new_axes, strict=True)]


def merge(*runs: RunsOrResult) -> Run:
    """One ensemble from runs and ensembles of the same model and schedule, in the order given.

    They may differ in population, sweeps, dwell and resampling; the weights allow for the populations. Ensembles
    of the same disorder samples are merged sample by sample.

    Raises:
        ValueError: for different models, schedules or records, and for a run that appears twice.
    """
    parts = _on_host(runs, 1, "merge")
    for argument, part in enumerate(parts):
        if part.shape[:-1] != parts[0].shape[:-1]:
            raise ValueError(
                f"cannot merge: argument {argument} has other disorder samples: its shape is {part.shape}, not "
                f"{parts[0].shape}"
            )
        if other := difference_between(parts[0], part) or _other_model(parts[0], part):
            raise ValueError(f"cannot merge: argument {argument} {other}")
    _refuse_repeats(enumerate(parts))
    return concatenated(parts, len(parts[0].shape) - 1)


def stack(*runs: RunsOrResult) -> Run:
    """Runs of different disorder samples as one `Run` of shape `(samples, runs)`, in the order given.

    An argument holds one sample or several. A sample that an earlier argument holds too is merged with it, and
    all samples must end up with equally many runs. `disorder_average` and `diagnose` also work without
    stacking, part by part.

    Raises:
        ValueError: for different lattices, schedules or records, and for a run that appears twice.
    """
    parts = _on_host(runs, 2, "stack")
    for argument, part in enumerate(parts):
        if len(part.shape) > 2:
            raise ValueError(f"cannot stack: argument {argument} has shape {part.shape}, not (samples, runs)")
        if other := difference_between(parts[0], part):
            raise ValueError(f"cannot stack: argument {argument} {other}")
        if _form_of_model(part) != _form_of_model(parts[0]):
            raise ValueError(f"cannot stack: argument {argument} differs from the first in having fields or functions")

    groups: dict[int, list[list[tuple[int, Run]]]] = collections.defaultdict(list)
    firsts = iter(first_occurrences([fingerprints(part.origin)[:, 0] for part in parts]))
    for argument, part in enumerate(parts):
        for sample in range(len(part)):
            one, like = jax.tree.map(operator.itemgetter(slice(sample, sample + 1)), part), next(firsts)
            earlier = (group[0][1] for group in groups[like])
            place = next((n for n, each in enumerate(earlier) if _same_sample(each, one)), len(groups[like]))
            groups[like] += [[]] * (place == len(groups[like]))
            groups[like][place].append((argument, one))

    samples: list[Run] = []
    for group in (group for alike in groups.values() for group in alike):
        _refuse_repeats(group)
        for argument, part in group[1:]:
            if _other_model(group[0][1], part):
                raise ValueError(
                    f"cannot stack: argument {argument} has a sample of argument {group[0][0]}, with other functions"
                )
        samples.append(concatenated([part for _, part in group], 1) if len(group) > 1 else group[0][1])
        if samples[-1].shape != samples[0].shape:
            raise ValueError(
                f"cannot stack: the first sample has {samples[0].shape[1]} run(s), but sample {len(samples) - 1}, from "
                f"argument {group[0][0]}, has {samples[-1].shape[1]}. The runs of a sample that is given twice add up"
            )
    return concatenated(samples, 0)
