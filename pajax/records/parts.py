"""The groups of arrays in a `Run`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree, namespace

# A run names its resampling by its position here, so a new one goes at the end.
RESAMPLING_NAMES = ("systematic", "nearest_integer", "multinomial", "stratified", "residual")

WITH_CLUSTERS = 2  # the `Origin.update` of sweeps with a cluster move
OWN_MOVE, ONE_STEP = -1, -2  # those of a `Target`: any move, and a random walk or a tuned move

FINEST_LEVEL = 1 / 16  # energies that are multiples of this are exact, and count as discrete
EXTINCT_LOG_Q = -1e4  # stands for Q = 0, where no replica is under a ceiling; its exponential is 0 in any precision


class Identity(NamedTuple):
    """What a model's tables are, or its traced functions."""

    versions: (
        AnyArray  # uint32: of the libraries that wrote it, since others may write the same otherwise; 0 if unknown
    )
    digest: AnyArray  # (4,) uint32: of all that must be exactly the same
    lengths: AnyArray  # of the arrays with which `numbers` begins; single numbers follow
    numbers: AnyArray  # the real ones, which another CPU may round differently
    exact: AnyArray  # (arrays, 5) uint32: the size and a digest of each array that is too large for those, or not real


IDENTITIES = ("tables", "functions")


def unknown_identities(shape: tuple[int, ...], dtype: AnyArray) -> dict[str, Identity]:
    """For runs that did not record them."""
    parts = (((), np.uint32), ((4,), np.uint32), ((0,), np.int32), ((0,), dtype), ((0, 5), np.uint32))
    return dict.fromkeys(IDENTITIES, Identity(*(np.zeros((*shape, *own), kind) for own, kind in parts)))


class Known(NamedTuple):
    """All that tells a model from others of its `System`."""

    signature: dict[str, AnyArray]  # its parameters, and under "probe" the values of its functions on fixed states
    identities: dict[str, Identity]


def capacity(population: int, resampling: str) -> int:
    """Slots for the population. By Hoeffding's bound, nearest integer overflows once in 10⁹ steps or less."""
    if resampling != "nearest_integer":
        return population
    return population + math.ceil(3.3 * math.sqrt(population)) + 2


def block_count(population: AnyArray, lean: bool) -> AnyArray:
    """Of families, for the errors of a single run."""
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
        """From the values of the options."""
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
        """Of one run, as the options spell them."""
        numbers = {name: int(value) for name, value in self._asdict().items()}
        keep, resampling = "all" if self.keep == KEEP_ALL else int(self.keep), RESAMPLING_NAMES[self.resampling]
        return numbers | {"resampling": resampling, "lean": bool(self.lean), "keep": keep}

    def largest(self) -> "Recipe":
        """Of several runs: one that records all that any of them does."""
        return Recipe(*(int(np.max(part)) for part in self))

    def common(self) -> "Recipe | None":
        """With which several runs can go on together."""
        alike = not any(map(np.ptp, (self.population, self.resampling, self.lean))) and np.all(self.resampling >= 0)
        return self.largest()._replace(keep=KEEP_ALL) if alike else None


class Traits(NamedTuple):
    """What estimators ask of a model's terms, however they were written."""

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
    signature: dict[str, AnyArray]
    identities: dict[str, Identity]
    traits: Traits

    @property
    def population(self) -> AnyArray:
        return self.recipe.population

    @property
    def model(self) -> Known:
        return Known(self.signature, self.identities)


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
    """For runs that did not record it."""
    return np.full((*influence.shape, 2), np.nan, influence.dtype)


class Histogram(NamedTuple):
    """The sums of `Moments` again, in H bins of the energy. A bin blurs real energies, and bins of every term's
    energy would be too many, so it also holds all columns of S evenly spaced replicas."""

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
    """For runs that did not record the energies of their terms."""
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
