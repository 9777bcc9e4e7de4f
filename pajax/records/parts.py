"""The groups of arrays in a `Run`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree, namespace
from pajax.records.identity import Identity

# A run names its resampling by its position here, so a new one goes at the end.
RESAMPLING_NAMES = ("systematic", "nearest_integer", "multinomial", "stratified", "residual")

# Values of `Origin.update`.
WITH_CLUSTERS = 2  # sweeps with a cluster move
OWN_MOVE = -1  # a Target's move that the user wrote
ONE_STEP = -2  # a Target's random walk or tuned move, whose sweep is a single step

PROBE_STATES = 4  # of a Target, in `Origin.probe`

FINEST_LEVEL = 1 / 16  # energies that are multiples of this are exact, and count as discrete


def capacity(population: int, resampling: str) -> int:
    """The slots that a population needs. Nearest-integer resampling overflows them at most once in 10⁹ steps."""
    if resampling != "nearest_integer":
        return population
    return population + math.ceil(3.3 * math.sqrt(population)) + 2


def block_count(population: AnyArray, lean: bool) -> AnyArray:
    """The number of blocks into which the families are grouped, to give a single run its errors."""
    return np.minimum(population, np.clip(population // 8, 2, 32 if lean else 64))


KEEP_ALL = -1


class Recipe(NamedTuple):
    """The settings that a job compiles in, as whole numbers. Two that have the same effect are equal."""

    population: AnyArray
    resampling: AnyArray  # index into RESAMPLING_NAMES, -1 where unknown
    moments: AnyArray
    energy_bins: AnyArray
    overlap_samples: AnyArray  # 0 with no pairs
    lean: AnyArray  # 1 if it has fewer blocks for that
    correlated: AnyArray
    keep: AnyArray  # or KEEP_ALL

    @classmethod
    def of(cls, settings: Mapping[str, Any], pairs: bool) -> "Recipe":
        """The recipe for these values of the options."""
        population, keep = int(settings["population"]), str(settings["keep"])
        slots = capacity(population, resampling := str(settings["resampling"]))
        numbers = {
            "resampling": RESAMPLING_NAMES.index(resampling),
            "overlap_samples": min(settings["overlap_samples"], slots) * pairs,
            "lean": block_count(population, settings["lean"]) < block_count(population, False),
            "keep": KEEP_ALL if keep == "all" else keep,
        }
        return cls(*(int(numbers.get(name, settings[name])) for name in cls._fields))

    def settings(self) -> dict[str, Any]:
        """The recipe of one run, as the options spell it."""
        numbers = {name: int(value) for name, value in self._asdict().items()}
        keep, resampling = "all" if self.keep == KEEP_ALL else int(self.keep), RESAMPLING_NAMES[self.resampling]
        return numbers | {"resampling": resampling, "lean": bool(self.lean), "keep": keep}

    def largest(self) -> "Recipe":
        """From the recipes of several runs, one that records all that any of them does."""
        return Recipe(*(int(np.max(part)) for part in self))

    def common(self) -> "Recipe | None":
        """The recipe with which several runs can go on together, or None if they differ too much."""
        alike = not any(map(np.ptp, (self.population, self.resampling, self.lean))) and np.all(self.resampling >= 0)
        return self.largest()._replace(keep=KEEP_ALL) if alike else None


class Traits(NamedTuple):
    """What estimators need to know of a model's terms, however those were written."""

    fields_on: AnyArray  # for each of `System.fields`, at the model's own strength
    couplings: AnyArray  # J of each edge, if overlaps are recorded; NaN unless H = offset - Σ J s s
    offset: AnyArray
    occupied: AnyArray  # (N,), or empty unless `System.diluted`
    rounding: AnyArray  # of the energy around a site, or 0 if that matters at no β of the run
    huge_totals: AnyArray  # whether the total energies may be so large that rounding changes their weights


class Origin(NamedTuple):
    """What one run was given."""

    key: AnyArray  # (2,) uint32
    recipe: Recipe
    update: AnyArray  # `Update.code`, and negative for a Target
    log_z0: AnyArray
    identity: Identity
    probe: AnyArray  # the values of the model's functions on a few fixed states; see io/probes.py
    traits: Traits

    @property
    def population(self) -> AnyArray:
        return self.recipe.population


class Tuning(NamedTuple):
    """A frozen move at K knots in β, for states of d numbers."""

    betas: AnyArray
    scales: AnyArray  # (K, d, d) or (K, d): a root of the inverse mass matrix
    step_sizes: AnyArray
    lengths: AnyArray | None  # leapfrog steps; None for a walk


class Moments(NamedTuple):
    """Sums of ((x - centre) / scale)^p for p = 1..P, in B blocks of replicas with common ancestors."""

    centre: AnyArray  # (T, K)
    scale: AnyArray  # (T, K)
    counts: AnyArray  # (T, B)
    sums: AnyArray  # (T, B, K, P)
    influence: AnyArray  # (T, B): each block's contribution to the error of ln Z
    drift: AnyArray  # (T, B, 2): what the sweeps add to that step's log-weights, and to the magnetization


MOVE_RECORDS = ("acceptance", "divergences")  # NaN for runs that did not record them


def unknown_drift(influence: np.ndarray) -> np.ndarray:
    """NaN in the shape of `Moments.drift`, for runs that did not record it."""
    return np.full((*influence.shape, 2), np.nan, influence.dtype)


class Histogram(NamedTuple):
    """The sums of `Moments` again, in H bins of the energy.

    It also holds all columns of S single replicas. Those serve where a bin would blur real energies, and for
    reweighting in the strengths.
    """

    lowest: AnyArray  # (T,)
    width: AnyArray  # (T,)
    resolved: AnyArray  # (T,): every energy is discrete, and equals lowest + bin · width
    counts: AnyArray  # (T, H)
    sums: AnyArray  # (T, H, K, P)
    sample: AnyArray  # (T, S, K)
    sample_blocks: AnyArray  # (T, S): each one's block of families, from 1; 0 is padding


def without_sample(sums: np.ndarray) -> dict[str, np.ndarray]:
    """The last two fields of a `Histogram` with these sums, for runs that recorded none."""
    return {"sample": sums[..., :0, :, 0], "sample_blocks": np.zeros((*sums.shape[:-3], 0), np.int8)}


_COLUMN_AXES = {"centre": -1, "scale": -1, "sums": -2, "sample": -1}  # the axis K, in `Moments` and `Histogram`


def in_columns(field: str, array: AnyArray, places: list[int]) -> AnyArray:
    """A field of `Moments` or `Histogram` with these of its columns. The place -1 gives an unknown one."""
    if field not in _COLUMN_AXES:
        return array
    xp, axis = namespace(array), array.ndim + _COLUMN_AXES[field]
    padded = xp.pad(array, [(0, int(each == axis)) for each in range(array.ndim)], constant_values=np.nan)
    return xp.take(padded, np.array(places, int) % padded.shape[axis], axis)


def with_unknown_terms(field: str, array: np.ndarray, count: int) -> np.ndarray:
    """A field of `Moments` or `Histogram`, with NaN for the energies of terms that it did not record."""
    if field not in _COLUMN_AXES or not count:
        return array
    return in_columns(field, array, [*range(array.shape[_COLUMN_AXES[field]]), *[-1] * count])


class Correlations(NamedTuple):
    """`System.sampled_columns` of a few replicas, in blocks of families. Both are totals over the visits of a step."""

    counts: AnyArray  # (T, blocks)
    sums: AnyArray  # (T, blocks, columns)


class Pairs(NamedTuple):
    """Overlaps within a run, and S replicas kept for overlaps across runs."""

    histogram: AnyArray  # (T, N + 1): pairs by their q; for Ising spins, by the number that agree
    counts: AnyArray  # (T, blocks, C): how many pairs entered `sums`
    sums: AnyArray  # (T, blocks, C): see `System.pair_columns`
    sample: AnyArray  # (T, S, ...), as replicas are stored
    sample_size: AnyArray  # (T,): S, or fewer after a merge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Kept:
    """Replicas of the final population."""

    states: PyTree  # (n, ...), as they are stored
    count: AnyArray  # n, or fewer after a merge or where the population fluctuates
    family_ends: AnyArray  # (R,) if all are kept, so that the run can go on; else empty
    # `extend` compiles this in, and under `jit` cannot read it from `Origin`. None unless the runs can go on.
    recipe: Recipe | None = dataclasses.field(metadata={"static": True})

    def at(self, index: AnyArray) -> PyTree:
        """The states with the given numbers, `(..., count)` for runs of shape `(...)`."""

        def take(leaf: AnyArray) -> AnyArray:
            return leaf[(*(axis[..., None] for axis in np.indices(self.count.shape)), index)]

        return jax.tree.map(take, self.states)


def sweeps_in_short(sweeps: AnyArray) -> np.ndarray:
    """One θ a run if no run's θ varies, as files and checkpoints state it."""
    sweeps = np.asarray(sweeps)
    return sweeps[..., -1] if (sweeps[..., 1:] == sweeps[..., -1:]).all() else sweeps
