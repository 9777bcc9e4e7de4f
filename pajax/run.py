"""What an anneal leaves behind. Estimators, plots and files see nothing else."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree
from pajax.geometry.graph import Graph
from pajax.kernels.packing import unpack_spins

# A run names its resampling and its update by their positions here, so new ones go at the end.
RESAMPLING_NAMES = ("systematic", "nearest_integer", "multinomial", "stratified", "residual")
UPDATES = ("metropolis", "heat_bath")


@dataclasses.dataclass(frozen=True)
class System:
    """The static description of what was annealed and measured."""

    kind: str  # the sort of model, such as "spins" or "target"
    graph: Graph | None  # None for a Target
    size: int  # N, the divisor of per-spin estimates
    observables: tuple[tuple[str, tuple[int, ...]], ...]  # names and shapes, in the order of the columns
    linear: bool  # ln v = -β E + constant
    pairing: str | None = None  # how the overlap was recorded

    @property
    def columns(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """Where each observable's components stand among the K recorded columns, and its shape."""
        columns, start = {}, 0
        for name, shape in self.observables:
            columns[name] = (slice(start, start + math.prod(shape)), shape)
            start += math.prod(shape)
        return columns

    @property
    def in_bits(self) -> bool:
        """Whether states are stored as words of 32 spins."""
        return self.kind == "spins"

    def plain(self, stored: PyTree) -> PyTree:
        """Stored states, with any leading axes, as the user knows them."""
        if not (self.in_bits and self.graph):
            return stored
        return unpack_spins(stored, self.size).reshape(*stored.shape[:-1], *self.graph.state_shape)


class Origin(NamedTuple):
    """What one run was given."""

    key: AnyArray  # (2,) uint32
    population: AnyArray
    sweeps: AnyArray  # -1 where unknown
    resampling: AnyArray  # index into RESAMPLING_NAMES, -1 where unknown
    update: AnyArray  # index into UPDATES, -1 for a Target
    log_z0: AnyArray
    signature: dict[str, AnyArray]


class Moments(NamedTuple):
    """Sums of ((x - centre) / scale)^p for p = 1..P, in B blocks of replicas with common ancestors."""

    centre: AnyArray  # (T, K)
    scale: AnyArray  # (T, K)
    counts: AnyArray  # (T, B)
    sums: AnyArray  # (T, B, K, P)
    influence: AnyArray  # (T, B): each block's contribution to the error of ln Z


class Histogram(NamedTuple):
    """The sums of `Moments` again, in H bins of the energy."""

    lowest: AnyArray  # (T,)
    width: AnyArray  # (T,)
    resolved: AnyArray  # (T,): every energy is an integer, and equals lowest + bin · width
    counts: AnyArray  # (T, H)
    sums: AnyArray  # (T, H, K, P)


class Pairs(NamedTuple):
    """Overlaps within a run, and S replicas kept for overlaps across runs."""

    histogram: AnyArray  # (T, N + 1): pairs by the number of spins that agree
    counts: AnyArray  # (T, blocks, 4): how many pairs entered `sums`
    sums: AnyArray  # (T, blocks, 4): |q|, q², q⁴ and the link overlap
    sample: AnyArray  # (T, S, words)
    sample_size: AnyArray  # (T,): S, or fewer after a merge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One run, or several along leading axes: `(runs,)` or `(samples, runs)`. A pytree.

    Index it like an array to select runs: `runs[:10]`, `runs[3]`, `runs[runs.ok]`.

    Attributes:
        betas: `(T,)`, as are the next eight.
        log_q: ln Q of the step into each beta; 0 at the first.
        population_size: R_i.
        rho_t: the mean square family size, R_i Σ n², where n is a family's share of the population.
        rho_s: the entropic family size, R_i exp(Σ n ln n).
        families: how many of the first replicas still have descendants.
        largest_family: the number of replicas in the largest family.
        histogram_overlap: the share of the population that the step into each beta keeps, Σ min(τ, 1) / R.
        status: 0, or why the run has failed from this step on; see `AnnealError`.
        best_energy: the lowest total energy seen at the end of any step; None for a `Target`.
        best_state: the ±1 spins that have it.
    """

    betas: AnyArray
    log_q: AnyArray
    population_size: AnyArray
    rho_t: AnyArray
    rho_s: AnyArray
    families: AnyArray
    largest_family: AnyArray
    histogram_overlap: AnyArray
    status: AnyArray
    best_energy: AnyArray
    best_state: AnyArray
    _origin: Origin
    _moments: Moments
    _histogram: Histogram | None
    _pairs: Pairs | None
    _system: System = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes: `()`, `(runs,)` or `(samples, runs)`."""
        return self.log_q.shape[:-1]

    @property
    def ok(self) -> AnyArray:
        """For each run, whether it reached the last beta without failing."""
        return self.status[..., -1] == 0

    @property
    def family_exceeds_half(self) -> AnyArray:
        """For each step, whether one family is so large that pairs within the run must be related."""
        return 2 * self.largest_family > self.population_size

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single run has no length and cannot be indexed; ensemble gives several")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Run":
        len(self)
        chosen = np.arange(math.prod(self.shape)).reshape(self.shape)[index]
        axes = len(self.shape)
        return jax.tree.map(lambda leaf: leaf.reshape(math.prod(self.shape), *leaf.shape[axes:])[chosen], self)

    def __iter__(self) -> Iterator["Run"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        if not hasattr(self.log_q, "shape"):
            return "Run(...)"
        runs = " x ".join(map(str, self.shape)) or "1"
        return f"Run({runs} run(s) of a {self._system.graph or 'Target'}, {self.log_q.shape[-1]} betas)"


def checked_runs(runs: Any) -> Run:
    if not isinstance(runs, Run):
        hint = "join them with pajax.merge(*runs)" if isinstance(runs, list | tuple) else "anneal and ensemble give one"
        raise TypeError(f"runs must be a Run, got {type(runs).__name__}: {hint}")
    if 0 in runs.shape:
        raise ValueError("runs is empty: the selection left no run")
    return runs


def agree(first: AnyArray, second: AnyArray, tolerance: float = 1e-6) -> bool:
    """Whether two schedules or signatures are the same, up to rounding to 32 bits."""
    if np.shape(first)[-1:] != np.shape(second)[-1:]:
        return False
    first, second = np.asarray(first), np.asarray(second)
    return bool(np.allclose(first, second, rtol=tolerance, atol=0, equal_nan=True))


def same_signature(first: dict[str, AnyArray], second: dict[str, AnyArray]) -> bool:
    """Probes are computed, so they may differ more between machines than the couplings do."""
    return all(agree(first[name], second[name], 1e-4 if name == "probe" else 1e-6) for name in first)
