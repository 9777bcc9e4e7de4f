"""What an anneal leaves behind. Estimators, plots and files see nothing else."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree, is_traced
from pajax.geometry.graph import Graph
from pajax.kernels.packing import unpack_codes

# A run names its resampling and its update by their positions here, so new ones go at the end.
RESAMPLING_NAMES = ("systematic", "nearest_integer", "multinomial", "stratified", "residual")
UPDATES = ("metropolis", "heat_bath", "wolff")

# The value of a spin from its code, for the kinds of model whose states are stored in bits.
DECODERS: dict[str, Callable[[AnyArray], AnyArray]] = {
    "spins": lambda code: 1 - 2 * code,
    "potts": lambda code: code,
    "blume_capel": lambda code: (1 - 2 * (code & 1)) * (1 - (code >> 1)),
}
FINEST_LEVEL = 1 / 16  # energies that are multiples of this are exact, and count as discrete
EXTINCT_LOG_Q = -1e4  # stands for Q = 0, where no replica is under a ceiling; its exponential is 0 in any precision
TWIST = "(twist)"  # the two terms of the helicity modulus, among the recorded observables


def _side_by_side(
    shapes: Iterable[tuple[str, tuple[int, ...]]], start: int
) -> dict[str, tuple[slice, tuple[int, ...]]]:
    columns = {}
    for name, shape in shapes:
        columns[name] = (slice(start, start + math.prod(shape)), shape)
        start += math.prod(shape)
    return columns


@dataclasses.dataclass(frozen=True)
class System:
    """The static description of what was annealed and measured."""

    kind: str  # the sort of model, such as "spins" or "target"
    graph: Graph | None  # None for a Target
    size: int  # N, the divisor of per-spin estimates
    observables: tuple[tuple[str, tuple[int, ...]], ...]  # names and shapes, in the order of the columns
    linear: bool  # ln v = -β E + constant
    pairing: str | None = None  # how the overlap was recorded
    structure_factor: bool = False
    pair_observables: tuple[tuple[str, tuple[int, ...]], ...] = ()
    # For pairs across runs. A file does not hold them.
    pair_functions: dict[str, Callable] | None = dataclasses.field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        kind = "" if self.kind == "spins" else f" of {self.kind} spins"
        return f"{self.graph}{kind}{' under a ceiling' * self.under_ceiling}" if self.graph else "Target"

    @property
    def columns(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """Where each observable's components stand among the K recorded columns, and its shape."""
        return _side_by_side(self.observables, 0)

    @property
    def waves(self) -> int:
        """The number of wave vectors at which a structure factor is recorded."""
        return len(self.graph.lattice.shape) if self.structure_factor and self.graph and self.graph.lattice else 0

    @property
    def pair_columns(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """The same for the user's pair observables, which follow |q|, q², q⁴, the link overlap and the waves."""
        return _side_by_side(self.pair_observables, 4 + self.waves)

    @property
    def pair_width(self) -> int:
        return 4 + self.waves + sum(math.prod(shape) for _, shape in self.pair_observables)

    @property
    def in_bits(self) -> bool:
        """Whether states are stored as words of 32 spins, one plane of bits after another."""
        return self.kind in DECODERS

    @property
    def under_ceiling(self) -> bool:
        """Whether the run is microcanonical, with minus the energy ceiling in the place of β."""
        return self.graph is not None and not self.linear

    def plain(self, stored: PyTree) -> PyTree:
        """Stored states, with any leading axes, as the user knows them."""
        if not (self.in_bits and self.graph):
            return stored
        spins = DECODERS[self.kind](unpack_codes(stored, self.size))
        return spins.reshape(*stored.shape[:-1], *self.graph.state_shape)


class Origin(NamedTuple):
    """What one run was given."""

    key: AnyArray  # (2,) uint32
    population: AnyArray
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
    drift: AnyArray  # (T, B, 2): what the sweeps add to that step's log-weights, and to the magnetization


def unknown_drift(influence: np.ndarray) -> np.ndarray:
    """For runs that did not record it."""
    return np.full((*influence.shape, 2), np.nan, influence.dtype)


class Histogram(NamedTuple):
    """The sums of `Moments` again, in H bins of the energy."""

    lowest: AnyArray  # (T,)
    width: AnyArray  # (T,)
    resolved: AnyArray  # (T,): every energy is discrete, and equals lowest + bin · width
    counts: AnyArray  # (T, H)
    sums: AnyArray  # (T, H, K, P)


class Pairs(NamedTuple):
    """Overlaps within a run, and S replicas kept for overlaps across runs."""

    histogram: AnyArray  # (T, N + 1): pairs by the number of spins that agree
    counts: AnyArray  # (T, blocks, C): how many pairs entered `sums`
    sums: AnyArray  # (T, blocks, C): see `System.pair_columns`
    sample: AnyArray  # (T, S, words)
    sample_size: AnyArray  # (T,): S, or fewer after a merge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Kept:
    """Replicas of the final population."""

    states: PyTree  # (n, ...), as they are stored
    count: AnyArray  # n, or fewer after a merge or where the population fluctuates
    family_ends: AnyArray  # (R,) if all are kept, so that the run can go on; else empty
    # `extend` compiles this in, and under `jit` cannot read it from `Origin`. None if the runs differ.
    resampling: str | None = dataclasses.field(metadata={"static": True})

    def at(self, index: AnyArray) -> PyTree:
        """The states with the given numbers, `(..., count)` for runs of shape `(...)`."""

        def take(leaf: AnyArray) -> AnyArray:
            return leaf[(*(axis[..., None] for axis in np.indices(self.count.shape)), index)]

        return jax.tree.map(take, self.states)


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
        best_state: the spins that have it.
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
    _sweeps: AnyArray  # (T,): 0 at the first beta, and -1 where unknown
    _origin: Origin
    _moments: Moments
    _histogram: Histogram | None
    _pairs: Pairs | None
    _kept: Kept | None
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

    @property
    def states(self) -> PyTree:
        """The final states that `keep=` asked for, `(..., n, *state)`. Spins are unpacked now, to int8.

        A run that has fewer states than another, as with nearest-integer resampling, repeats its first ones.
        """
        kept = kept_states(self)
        room = jax.tree.leaves(kept.states)[0].shape[len(self.shape)]
        count = room if is_traced(kept) else int(kept.count.max(initial=0))
        index = np.broadcast_to(np.arange(count), (*self.shape, count)) % kept.count[..., None]
        return self._system.plain(kept.at(index))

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
        steps = f"{self.log_q.shape[-1]} {'ceilings' if self._system.under_ceiling else 'betas'}"
        return f"Run({runs} run(s) of a {self._system}, {steps})"


# The fields with an entry for each beta, beside the betas themselves.
BY_STEP = (
    "log_q",
    "population_size",
    "rho_t",
    "rho_s",
    "families",
    "largest_family",
    "histogram_overlap",
    "status",
    "_sweeps",
    "_moments",
    "_histogram",
    "_pairs",
)


def kept_states(runs: Run) -> Kept:
    if runs._kept is None or not (is_traced(runs._kept) or np.all(runs._kept.count)):
        which = "these runs" if runs._kept is None else "some of these runs"
        raise ValueError(f'{which} kept no states: pass keep="all", or keep=n for n of each run, to anneal or ensemble')
    return runs._kept


def common_resampling(codes: AnyArray) -> str | None:
    """The name for `Origin.resampling`, if all runs share it."""
    distinct = np.unique(codes)
    return RESAMPLING_NAMES[distinct[0]] if len(distinct) == 1 and distinct[0] >= 0 else None


def sweeps_in_short(sweeps: AnyArray) -> np.ndarray:
    """One θ a run if no run's θ varies, as files and checkpoints state it."""
    sweeps = np.asarray(sweeps)
    return sweeps[..., -1] if (sweeps[..., 1:] == sweeps[..., -1:]).all() else sweeps


def checked_runs(runs: Any) -> Run:
    if not isinstance(runs, Run):
        hint = "join them with pajax.merge(*runs)" if isinstance(runs, list | tuple) else "anneal and ensemble give one"
        raise TypeError(f"runs must be a Run, got {type(runs).__name__}: {hint}")
    if 0 in runs.shape:
        raise ValueError("runs is empty: the selection left no run")
    return runs
