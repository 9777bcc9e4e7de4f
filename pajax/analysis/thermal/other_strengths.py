"""Reweighting in the strengths, from the single replicas that each step records.

This is the multi-histogram formula with a bin for each replica x. With u = β H, and n_t visits at step t,

    Z(u) = Σ_t n_t ⟨exp(-u(x)) / D(x)⟩_t        D(x) = Σ_t n_t exp(-u_t(x)) / Z_t

Any fixed D is right as long as Z_t⟨…⟩_t is, so the jackknife varies the Z_t in front of each step and leaves D alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.special import logsumexp, softmax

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
from pajax.analysis.thermal.pooling import histogram_of, step_weights
from pajax.records.run import Run
from pajax.records.sameness import agree
from pajax.records.system import TWIST, System, term_column

_NEGLIGIBLE = 1e-12  # share of the weight, of one replica
_AT_ONCE = 2**14  # replicas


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
    """Of each point."""

    steps: np.ndarray  # (points, T): the share of its weight from each step
    replicas: np.ndarray  # how many carry that weight, 1 / Σ p²


def recorded_strengths(runs: Run) -> dict[str, np.ndarray]:
    """Of all terms, `(T,)`. Runs from older files know none."""
    return {name: np.fmax.reduce(runs.strengths[name].astype(float)) for name in runs.system.terms}


def has_replicas(runs: Run) -> bool:
    """Runs from older files have no single replicas, at some steps or at all."""
    return bool(histogram_of(runs).sample_blocks.any(-1).all())


def _replicas_and_units(runs: Run) -> tuple[_Replicas, list[_Units]]:
    histogram, system = histogram_of(runs), runs.system
    energy = system.columns["energy"][0].start
    # Infinite energies, which are allowed at β = 0, leave a step out.
    finite = np.isfinite(runs.moments.centre[..., energy]).all(0)
    run, step, _ = where = np.nonzero(histogram.sample_blocks * finite[:, None])
    if not len(run):
        raise ValueError("these runs come from a release that recorded no energies of terms: anneal them again")
    run_weights, group, _, log_z = step_weights(runs)
    share = run_weights[run, step] / np.count_nonzero(histogram.sample_blocks, axis=-1)[run, step]
    share /= (totals := np.bincount(step, share, log_z.shape[1]))[step]

    values, dwell, used = histogram.sample[where], runs.dwell.mean(0), totals > 0
    # A Target's energy is its only term.
    energies = values[:, [system.columns[term_column(name)][0].start for name in system.terms] or [energy]].astype(
        float
    )
    couplings = (runs.betas[0] * np.array(list(recorded_strengths(runs).values()) or [np.ones(1)]))[:, used]

    def exponents(some: slice) -> np.ndarray:
        if system.under_ceiling:
            return np.where(values[some, system.columns["energy"][0]] <= -runs.betas[0, used], 0, -np.inf)
        return -energies[some] @ couplings

    batches = [slice(start, start + _AT_ONCE) for start in range(0, len(energies), _AT_ONCE)]
    log_d = [logsumexp((np.log(dwell) - log_z[0])[used] + exponents(some), axis=1) for some in batches]
    replicas = _Replicas(values, energies, step, share, np.log(dwell[step] * share) - np.concatenate(log_d))

    def by_blocks() -> _Units:
        blocks = block_replicates(runs, run_weights)
        each = len(blocks.parts.betas) // len(runs)
        return _Units(run * each + (histogram.sample_blocks[where] - 1) % each, blocks.parts.own_log_z, blocks.shares)

    return replicas, error_sources(len(runs), lambda: _Units(group[run], log_z[1:] - log_z[0], None), by_blocks)


def _without_each(units: _Units, replicas: _Replicas, chosen: np.ndarray, terms: Any) -> np.ndarray:
    """`(units, ...)`: the sum of the chosen replicas' terms, with each step normalised again."""
    cell, shape = units.of_replica * units.log_z.shape[1] + replicas.step, units.log_z.shape
    left = sums_without_each(np.bincount(cell, replicas.share, units.log_z.size).reshape(shape))
    # A replicate does without a step at which it has no weight left.
    factors = np.where((left > LEAST_WEIGHT_LEFT) & np.isfinite(units.log_z), np.exp(units.log_z) / left, 0)
    rows = terms if terms.ndim == 2 else terms.reshape(len(chosen), -1)

    def of_batch(some: slice) -> np.ndarray:
        others = np.arange(len(factors))[:, None] != units.of_replica[chosen[some]]
        return (others * factors[:, replicas.step[chosen[some]]]) @ rows[some]

    sums = sum(of_batch(slice(start, start + _AT_ONCE)) for start in range(0, len(chosen), _AT_ONCE))
    return np.reshape(sums, (-1, *terms.shape[1:]))


def _at_point(
    replicas: _Replicas,
    all_units: list[_Units],
    system: System,
    order: int,
    as_run: bool,
    beta: float,
    strengths: np.ndarray,
) -> tuple:
    """ln Z, an origin, the weighted sums of powers about it with all units and without each, and the support."""
    energy = replicas.energies @ strengths
    log_z = logsumexp(log_weights := replicas.log_states - beta * energy)
    chosen = np.flatnonzero(log_weights - log_z > np.log(_NEGLIGIBLE))
    weights, values = np.exp(log_weights[chosen] - log_z), replicas.values[chosen].astype(float)
    values[:, system.columns["energy"][0]] = energy[chosen, None]
    if TWIST in system.columns and not as_run:  # it holds the strengths of its own step
        values[:, system.columns[TWIST][0]] = np.nan
    origin, terms = weights @ values, np.empty((*values.shape, order + 1))
    terms[..., 0] = weights[:, None]
    for power in range(order):
        terms[..., power + 1] = terms[..., power] * (values - origin)
    sums = [terms.sum(0), *(_without_each(units, replicas, chosen, terms) for units in all_units)]
    steps = np.bincount(replicas.step[chosen], weights, all_units[0].log_z.shape[1])
    return log_z, origin, sums, Support(steps, 1 / (weights @ weights))


def histogram_of_replicas(
    runs: Run, beta: float, column: str, binning: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, Replicates]:
    """The bins' values and their probabilities. `binning(values, weights)` gives the bins, and each value's one."""
    (replicas, all_units), columns = _replicas_and_units(runs), runs.system.columns
    weights = softmax(replicas.log_states - beta * replicas.values[:, columns["energy"][0].start].astype(float))
    chosen = np.flatnonzero(weights > _NEGLIGIBLE)
    values, place = binning(replicas.values[chosen, columns[column][0].start].astype(float), weights[chosen])
    terms = scipy.sparse.csr_array((weights[chosen], (np.arange(len(chosen)), place)), (len(chosen), len(values)))
    whole, steps = terms.sum(0), np.bincount(replicas.step[chosen], weights[chosen], runs.log_q.shape[1])

    def replicates(units: _Units) -> Replicates:
        sums, shares = _without_each(units, replicas, chosen, terms), units.shares
        return Replicates(
            whole / whole.sum(), sums / sums.sum(1, keepdims=True), None if shares is None else shares @ steps
        )

    return values, largest_of(list(map(replicates, all_units)))


def at_strengths(runs: Run, betas: np.ndarray, strengths: dict[str, np.ndarray]) -> tuple[Replicates, Support]:
    """`strengths` has all terms, at each of the betas."""
    (replicas, all_units), system, order = _replicas_and_units(runs), runs.system, runs.moments.sums.shape[-1]
    points = zip(betas, np.transpose([strengths[name] for name in system.terms] or [1 + 0 * betas]), strict=True)
    own = np.transpose(list(recorded_strengths(runs).values()) or [np.ones(1)])
    each = [_at_point(replicas, all_units, system, order, agree(own, at[None]), beta, at) for beta, at in points]
    log_z, origin, (whole, *without), support = jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def averages(sums: np.ndarray) -> Averages:
        moments = sums / sums[..., :1]
        return averages_from(betas, log_z, np.log(sums[..., 0, 0]), shifted(moments, origin), moments, system)

    def replicates(units: _Units, sums: np.ndarray) -> Replicates:
        shares = None if units.shares is None else units.shares @ support.steps.T
        return Replicates(averages(whole), averages(sums.swapaxes(0, 1)), shares)

    return largest_of(list(map(replicates, all_units, without))), support
