"""What an anneal leaves behind. Estimators, plots and files see nothing else."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree, is_traced
from pajax.records.parts import MOVE_RECORDS, Correlations, Histogram, Kept, Moments, Origin, Pairs
from pajax.records.sameness import agree, same_path
from pajax.records.system import System, emptied
from pajax.records.umbrellas import StatesByStep, Umbrella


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
        strengths: `{name: (T,)}`, each term's strength at each step; NaN where a file does not say.
        acceptance: the share of the moves that changed the state; NaN with no sweeps. For spins it is that of the
            single flips, rotations or swaps, and where an umbrella is stiff that of its blocks.
        divergences: likewise, the share of a tuned move's trajectories that diverged or left the support.
        best_energy: the lowest total energy measured since the strengths last changed; None for a `Target` that is not
            `from_energy`.
        best_state: the state that has it.
        umbrella: its `.stiffness`, `.centre`, `.tilt` and `.block` at each step, or None.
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
    best_state: PyTree
    acceptance: AnyArray
    divergences: AnyArray
    sweeps: AnyArray  # (T,): 0 at the first beta, and -1 where unknown
    dwell: AnyArray  # (T,): the measurements at each step
    strengths: dict[str, AnyArray]
    origin: Origin
    moments: Moments
    histogram: Histogram | None
    pairs: Pairs | None
    correlations: Correlations | None
    kept: Kept | None
    system: System = dataclasses.field(metadata={"static": True})
    umbrella: Umbrella | None = None
    states_by_step: StatesByStep | None = None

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
        """The final states that `keep=` asked for, `(..., n, *state)`. Spins are unpacked now, to int8 if they fit.

        A run that has fewer states than another, as with nearest-integer resampling, repeats its first ones.
        """
        kept = kept_states(self)
        if self.umbrella and not is_traced(self.umbrella) and np.any(self.umbrella.is_open[..., -1]):
            raise ValueError("these runs end under an umbrella, so their last states belong to no beta: use pajax.draw")
        room = jax.tree.leaves(kept.states)[0].shape[len(self.shape)]
        count = room if is_traced(kept) else int(kept.count.max(initial=0))
        index = np.broadcast_to(np.arange(count), (*self.shape, count)) % kept.count[..., None]
        return plain_states(self.system, kept.at(index), self.origin.traits.occupied)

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

        def of_leaf(leaf: AnyArray) -> AnyArray:
            # JAX would compile a program for each array, which takes seconds in all.
            if isinstance(leaf, jax.Array) and not is_traced(leaf) and _is_on_the_host(leaf):
                return jax.device_put(of_leaf(np.asarray(leaf)))
            return leaf.reshape(math.prod(self.shape), *leaf.shape[axes:])[chosen]

        return jax.tree.map(of_leaf, self)

    def __iter__(self) -> Iterator["Run"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        if not hasattr(self.log_q, "shape"):
            return "Run(...)"
        runs = " x ".join(map(str, self.shape)) or "1"
        steps = f"{self.log_q.shape[-1]} {self.system.path.steps_are}"
        return f"Run({runs} run(s) of a {self.system}, {steps})"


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
    *MOVE_RECORDS,
    "sweeps",
    "dwell",
    "strengths",
    "moments",
    "histogram",
    "pairs",
    "correlations",
    "umbrella",
    "states_by_step",
)


def moving_strengths(runs: Run) -> dict[str, AnyArray]:
    return {name: runs.strengths[name] for name in runs.system.moving}


def common_path(runs: Run) -> dict[str, AnyArray]:
    """The moving strengths `(T,)` of the first run, which the others are to share."""
    return {name: values[(0,) * len(runs.shape)] for name, values in moving_strengths(runs).items()}


def last_plain_step(runs: Run) -> int:
    """The last step before an umbrella opens, or the last of all if none does."""
    is_open = runs.umbrella.is_open[(0,) * len(runs.shape)] if runs.umbrella else np.zeros(runs.betas.shape[-1], bool)
    return int(np.argmax(np.append(is_open, True))) - 1


def plain_states(system: System, stored: PyTree, occupied: AnyArray) -> PyTree:
    """Stored states `(..., n)` as the user knows them, with 0 on the empty sites of `occupied` `(..., N)`."""
    states = system.plain(stored)
    if not (system.diluted and system.graph):
        return states
    return emptied(states, occupied, system.graph, states.shape[occupied.ndim + len(system.graph.state_shape) :])


def _is_on_the_host(array: jax.Array) -> bool:
    plain = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    # An array of 64 bits would lose half of them on its way back, once x64 is off.
    whole = plain and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return whole and array.is_fully_addressable and all(device.platform == "cpu" for device in array.devices())


def kept_states(runs: Run) -> Kept:
    if runs.kept is None or not (is_traced(runs.kept) or np.all(runs.kept.count)):
        which = "these runs" if runs.kept is None else "some of these runs"
        raise ValueError(f'{which} kept no states: pass keep="all", or keep=n for n of each run, to anneal or ensemble')
    return runs.kept


class HoldsRuns:
    """What the analysis needs to know of a result of `simulate`, which it takes in place of runs or estimates."""

    runs: Run | tuple[Run, ...] | None
    estimates: Any
    overlap: Any
    diagnosis: Any

    @property
    def aimed_at_the_overlap(self) -> bool:
        raise NotImplementedError


RunsOrResult = Run | HoldsRuns


def checked_runs(runs: Any) -> Run:
    """The runs that the user passed, or those of a result of `simulate`."""
    if isinstance(runs, HoldsRuns):
        if runs.runs is None:
            raise ValueError(
                "this needs runs, and a study of drawn samples keeps only their averages, as .estimates and .overlap: "
                "give simulate a list of samples to have their runs"
            )
        if isinstance(runs.runs, tuple):
            raise ValueError(
                f"this needs the runs of one path, and the result has {len(runs.runs)}, one for each set of "
                "strengths: pass result.runs[n]"
            )
        return runs.runs
    if not isinstance(runs, Run):
        hint = "join them with pajax.merge(*runs)" if isinstance(runs, list | tuple) else "anneal and ensemble give one"
        raise TypeError(f"runs must be a Run or a result of simulate, got {type(runs).__name__}: {hint}")
    if 0 in runs.shape:
        raise ValueError("runs is empty: the selection left no run")
    return runs


def shown_in_temperatures(runs: Run, wanted: bool) -> Run:
    """The same runs, whose tables, messages and plots name T if that is `wanted`, and else β."""
    return dataclasses.replace(runs, system=dataclasses.replace(runs.system, in_temperatures=wanted))


def share_one_schedule(runs: Run) -> bool:
    first, umbrella = (0,) * len(runs.shape), runs.umbrella.weighing if runs.umbrella else {}
    return (
        agree(runs.betas, runs.betas[first])
        and same_path(moving_strengths(runs), common_path(runs))
        and all(np.all(values == values[first]) for values in umbrella.values())
    )
