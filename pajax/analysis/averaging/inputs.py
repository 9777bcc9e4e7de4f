"""Get runs ready for analysis: checked, in float64 on the host unless traced, one disorder sample at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree, is_traced, namespace, tracing_defaults
from pajax._checks import FOR_DERIVATIVES
from pajax.records.identity import same_model
from pajax.records.parts import Origin
from pajax.records.run import BY_STEP, Run, checked_runs, common_path, share_one_schedule
from pajax.records.samples import constants, fingerprints, first_occurrences
from pajax.records.status import raise_on_failure

Result = TypeVar("Result")


def real(array: AnyArray) -> AnyArray:
    """The array in the widest floats to be had."""
    return namespace(array).asarray(array, dtype=float)


@tracing_defaults
def over_leading_axes(function: Callable[[Any], Result], tree: PyTree, axes: int) -> Result:
    if axes == 0:
        with np.errstate(all="ignore"):
            return function(tree)

    def inner(part: PyTree) -> Result:
        return over_leading_axes(function, part, axes - 1)

    if is_traced(tree):
        return jax.vmap(inner)(tree)
    parts = [jax.tree.map(lambda leaf, i=i: leaf[i], tree) for i in range(len(jax.tree.leaves(tree)[0]))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(inner, parts))


def _require_one_job(runs: Run) -> None:
    if not share_one_schedule(runs):
        raise ValueError(
            "the runs have different betas or strengths, so they cannot be weighted together: analyse each alone"
        )
    if not same_model(runs.origin.identity, jax.tree.map(lambda leaf: leaf[:1], runs.origin.identity)):
        raise ValueError(
            "the runs belong to different models, so they cannot be weighted together. For disorder samples "
            "the last leading axis must be the runs of one sample: use runs[:, None] if there is one each"
        )


def for_each_sample(function: Callable[[Run], Result], runs: Any, traceable: bool = False) -> Result:
    """Apply a function of M runs of one model, and stack its results over any disorder samples."""
    traced = is_traced(runs := checked_runs(runs))
    if traced and not traceable:
        raise TypeError(f"this analysis runs on the host: return the runs from jit or vmap first. {FOR_DERIVATIVES}")
    if not traced:
        runs = jax.tree.map(np.asarray, runs)
        raise_on_failure(runs)
    if not runs.shape:
        runs = jax.tree.map(lambda leaf: leaf[None], runs)

    def checked(sample: Run) -> Result:
        if not traced and len(sample) > 1:
            _require_one_job(sample)
        return function(sample)

    return over_leading_axes(checked, runs, len(runs.shape) - 1)


def while_populated(runs: Run) -> Run:
    """M runs, without the ceilings that are too low for all of them."""
    return first_steps(runs, runs.system.path.populated_steps(runs))


def first_steps(runs: Run, steps: int) -> Run:
    by_step = {name: getattr(runs, name) for name in ("betas", *BY_STEP)}
    return dataclasses.replace(
        runs, **jax.tree.map(lambda leaf: leaf[(*[slice(None)] * len(runs.shape), slice(steps))], by_step)
    )


def path_of(runs: Run) -> dict[str, AnyArray]:
    """The moving strengths of M runs."""
    return jax.tree.map(real, common_path(runs))


def _first_origin(runs: Run) -> Origin:
    return jax.tree.map(lambda leaf: leaf[0], runs.origin)


def fingerprint_of(runs: Run) -> np.ndarray:
    """The fingerprint of the one model that these M runs share."""
    return fingerprints(_first_origin(runs))


def constants_of(runs: Run) -> dict[str, AnyArray]:
    """The parameters with no disorder, of the one model that these M runs share."""
    return constants(_first_origin(runs))


def refuse_repeated_samples(parts: list[np.ndarray]) -> None:
    """Raises if two parts hold the same sample. Each part is the fingerprints of its samples."""
    first, part = first_occurrences(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    for sample in np.flatnonzero(first != np.arange(len(first))):
        raise ValueError(
            f"sample {sample}, in part {part[sample]}, is sample {first[sample]} of part {part[first[sample]]} again, "
            "and would count twice: join their runs with merge or stack first"
        )
