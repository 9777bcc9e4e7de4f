"""Reweighting in the strengths, from the single replicas that each step records.

This is the multi-histogram formula with a bin for each replica x. With u = β H, and n_t visits at step t,

    Z(u) = Σ_t n_t ⟨exp(-u(x)) / D(x)⟩_t        D(x) = Σ_t n_t exp(-u_t(x)) / Z_t

Any fixed D is right as long as Z_t⟨…⟩_t is, so the jackknife varies the Z_t in front of each step and leaves D alone.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.special import softmax

from pajax._arrays import ceil_div
from pajax.analysis.averaging.averages import (
    Averages,
    Replicates,
    averages_from,
    block_replicates,
    error_sources,
    largest_of,
    shifted,
)
from pajax.analysis.averaging.jackknife import LEAST_WEIGHT_LEFT, sums_without_each
from pajax.analysis.thermal.pooling import finite_steps, histogram_of, log_denominators, step_weights
from pajax.records.columns import TWIST, term_column
from pajax.records.paths import THERMAL, recorded_strengths
from pajax.records.run import Run
from pajax.records.sameness import agree
from pajax.records.system import System

_NEGLIGIBLE = 1e-11  # of the weight of the heaviest replica
_CANCELLED = 1e-13
_FOR_A_GLANCE = 2**11  # replicas that are enough to tell which step supports a point
_NUMBERS_AT_ONCE = 2**22  # replicas times points
_LEAST_POINTS = 8  # at once. Fewer would save little memory beside the powers that they share


class _Units(NamedTuple):
    """What a jackknife leaves out in turn: groups of runs, or blocks of families."""

    of_replica: np.ndarray
    log_z: np.ndarray  # (units, T): how ln Z changes without each
    shares: np.ndarray | None  # (units, T), where they are unequal


class _Replicas(NamedTuple):
    values: np.ndarray  # (n, K)
    energies: np.ndarray  # (n, terms)
    step: np.ndarray
    share: np.ndarray  # of its step
    log_states: np.ndarray  # ln(n_t · share / D)


class Support(NamedTuple):
    """What the estimate at each point rests on."""

    steps: np.ndarray  # (points, T): the share of its weight from each step
    replicas: np.ndarray  # how many carry that weight, 1 / Σ p²


def has_replicas(runs: Run) -> bool:
    """Whether every step recorded single replicas. Runs from older files did not."""
    return bool(histogram_of(runs).sample_blocks.any(-1).all())


def _replicas_and_units(runs: Run) -> tuple[_Replicas, list[_Units]]:
    histogram, system = histogram_of(runs), runs.system
    energy = system.columns["energy"][0].start
    run, step, _ = where = np.nonzero(histogram.sample_blocks * finite_steps(runs)[:, None])
    if not len(run):
        raise ValueError("these runs come from a release that recorded no energies of terms: anneal them again")
    run_weights, group, _, log_z = step_weights(runs)
    share = run_weights[run, step] / np.count_nonzero(histogram.sample_blocks, axis=-1)[run, step]
    share /= (totals := np.bincount(step, share, log_z.shape[1]))[step]

    values, dwell, used = histogram.sample[where], runs.dwell.mean(0), totals > 0
    # A Target's energy is its only term.
    terms = [system.columns[term_column(name)][0].start for name in system.terms]
    energies = values[:, terms or [energy]].astype(float)
    log_d = log_denominators(runs, energies if terms and system.path == THERMAL else values[:, energy], used)
    replicas = _Replicas(values, energies, step, share, np.log(dwell[step] * share) - log_d)

    def by_blocks() -> _Units:
        blocks = block_replicates(runs, run_weights)
        each = len(blocks.parts.betas) // len(runs)
        return _Units(run * each + (histogram.sample_blocks[where] - 1) % each, blocks.parts.own_log_z, blocks.shares)

    return replicas, error_sources(len(runs), lambda: _Units(group[run], log_z[1:] - log_z[0], None), by_blocks)


def _without_each(
    units: _Units, replicas: _Replicas, chosen: np.ndarray, summed: Callable[[Any], np.ndarray], by_step: np.ndarray
) -> np.ndarray:
    """The sums without each unit, with each step normalised again.

    `summed(matrix)` multiplies the chosen replicas' terms.
    """
    cell, shape = units.of_replica * units.log_z.shape[1] + replicas.step, units.log_z.shape
    left = sums_without_each(np.bincount(cell, replicas.share, units.log_z.size).reshape(shape))
    # A replicate does without a step at which it has no weight left.
    factors = np.where((left > LEAST_WEIGHT_LEFT) & np.isfinite(units.log_z), np.exp(units.log_z) / left, 0)
    own = summed(_grouping(units.of_replica[chosen], len(factors), factors.ravel()[cell[chosen]]))
    rest = np.tensordot(factors, by_step, 1) - own
    return np.where(abs(rest) > _CANCELLED * abs(own), rest, 0)


def _grouping(groups: np.ndarray, count: int, factors: np.ndarray | float = 1.0) -> Any:
    """The matrix that adds up each group."""
    return scipy.sparse.csr_array((factors + 0.0 * groups, (groups, np.arange(len(groups)))), (count, len(groups)))


def _at_points(
    replicas: _Replicas, all_units: list[_Units], system: System, order: int, betas: np.ndarray, strengths: np.ndarray
) -> tuple:
    """ln Z, an origin, the weighted sums of powers about it with all units and without each, and the support.

    The points lie close together, so they share their replicas, and the powers of all but the energy.
    """
    energy = strengths @ replicas.energies.T
    log_weights = replicas.log_states - betas[:, None] * energy
    log_weights -= (largest := log_weights.max(1))[:, None]
    chosen = np.flatnonzero(log_weights.max(0) > np.log(_NEGLIGIBLE))
    weights, energy = np.exp(log_weights[:, chosen].T, order="C"), np.ascontiguousarray(energy[:, chosen].T)
    weights /= (totals := weights.sum(0))
    values, column = replicas.values[chosen].astype(float), system.columns["energy"][0].start
    origin = np.tile(weights.sum(1) @ values / len(betas), (len(betas), 1))
    origin[:, column] = np.einsum("np,np->p", weights, energy)
    shared, own = np.ones((len(chosen), order + 1, values.shape[1])), [weights]
    values, energy = values - origin[0], energy - origin[:, column]
    for power in range(order):
        shared[:, power + 1] = shared[:, power] * values
        own.append(own[-1] * energy)

    def summed(grouping: Any) -> np.ndarray:
        """The weighted sums over each group of rows, `(groups, points, K, P + 1)`."""
        sums = np.zeros((grouping.shape[0], len(betas), shared[0].size))
        for group, (start, end) in enumerate(itertools.pairwise(grouping.indptr)):
            rows = grouping.indices[start:end]
            sums[group] = (weights[rows] * grouping.data[start:end, None]).T @ shared.reshape(len(shared), -1)[rows]
        sums = sums.reshape(*sums.shape[:2], *shared.shape[1:]).swapaxes(2, 3)
        sums[:, :, column] = np.stack([grouping @ each for each in own], axis=-1)
        return sums

    by_step = summed(_grouping(replicas.step[chosen], all_units[0].log_z.shape[1]))
    without = [_without_each(units, replicas, chosen, summed, by_step).swapaxes(0, 1) for units in all_units]
    support = Support(by_step[:, :, column, 0].T, 1 / np.einsum("np,np->p", weights, weights))
    return largest + np.log(totals), origin, [by_step.sum(0), *without], support


def _neighbourhoods(replicas: _Replicas, betas: np.ndarray, strengths: np.ndarray) -> list[np.ndarray]:
    """Groups of points that rest on the same step, and so on nearly the same replicas."""
    some = slice(None, None, 1 + len(replicas.step) // _FOR_A_GLANCE)
    log_weights = replicas.log_states[some] - (betas[:, None] * strengths) @ replicas.energies[some].T
    nearest = replicas.step[some][log_weights.argmax(1)]
    most = max(_LEAST_POINTS, _NUMBERS_AT_ONCE // len(replicas.step))
    groups = [np.flatnonzero(nearest == step) for step in np.unique(nearest)]
    return [part for group in groups for part in np.array_split(group, ceil_div(len(group), most))]


def histogram_of_replicas(
    runs: Run,
    beta: float,
    strengths: dict[str, float] | None,
    column: str,
    binning: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, Replicates]:
    """The bins' values and their probabilities. `binning(values, weights)` gives the bins, and each value's one."""
    (replicas, all_units), columns = _replicas_and_units(runs), runs.system.columns
    energy, values = (replicas.values[:, columns[name][0].start].astype(float) for name in ("energy", column))
    energy = replicas.energies @ [strengths[name] for name in runs.system.terms] if strengths else energy
    weights = softmax(replicas.log_states - beta * energy)
    chosen = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())
    values, place = binning((energy if column == "energy" else values)[chosen], weights[chosen])
    terms = scipy.sparse.csr_array((weights[chosen], (np.arange(len(chosen)), place)), (len(chosen), len(values)))

    def summed(grouping: Any) -> np.ndarray:
        return (grouping @ terms).toarray()

    by_step = summed(_grouping(replicas.step[chosen], runs.log_q.shape[1]))
    whole, steps = by_step.sum(0), by_step.sum(1)

    def replicates(units: _Units) -> Replicates:
        sums, shares = _without_each(units, replicas, chosen, summed, by_step), units.shares
        return Replicates(
            whole / whole.sum(), sums / sums.sum(1, keepdims=True), None if shares is None else shares @ steps
        )

    return values, largest_of(list(map(replicates, all_units)))


def at_strengths(runs: Run, betas: np.ndarray, strengths: dict[str, np.ndarray]) -> tuple[Replicates, Support]:
    """`strengths` has all terms, at each of the betas."""
    (replicas, all_units), system, order = _replicas_and_units(runs), runs.system, runs.moments.sums.shape[-1]
    points = np.transpose([strengths[name] for name in system.terms] or [1 + 0 * betas])
    groups = _neighbourhoods(replicas, betas, points)
    each = [_at_points(replicas, all_units, system, order, betas[some], points[some]) for some in groups]
    place = np.argsort(np.concatenate(groups))
    log_z, origin, (whole, *without), support = jax.tree.map(lambda *parts: np.concatenate(parts)[place], *each)
    if TWIST in system.columns:  # it holds the strengths of its own step
        own = np.transpose(list(recorded_strengths(runs).values()))
        origin[[not agree(own, at[None]) for at in points], system.columns[TWIST][0]] = np.nan

    def averages(sums: np.ndarray) -> Averages:
        moments = sums / sums[..., :1]
        return averages_from(betas, log_z, np.log(sums[..., 0, 0]), shifted(moments, origin), moments, system)

    def replicates(units: _Units, sums: np.ndarray) -> Replicates:
        shares = None if units.shares is None else units.shares @ support.steps.T
        return Replicates(averages(whole), averages(sums.swapaxes(0, 1)), shares)

    return largest_of(list(map(replicates, all_units, without))), support
