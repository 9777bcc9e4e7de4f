"""Multi-histogram reweighting (Ferrenberg and Swendsen 1989), pooled over runs with their weights.

    g(E) = Σ_t n_t P_t(E) / Σ_t n_t exp(-β_t E) / Z_t

P_t is the weighted energy histogram at step t, of n_t visits. The anneal's own weighted Z_t stand in the
denominator, so there is nothing to iterate. Under a ceiling, exp(-β_t E) is 1 up to the ceiling and 0 above.
Under an umbrella it is that step's v(E).
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from pajax.analysis.averaging.averages import power_sums, shifted
from pajax.analysis.averaging.jackknife import LEAST_WEIGHT_LEFT, sums_without_each
from pajax.analysis.averaging.weighting import accumulated_log_z, first_log_z, log_weights, normalised, weighted_q
from pajax.records.parts import Histogram
from pajax.records.run import Run

_MOST_GROUPS = 32  # of runs, for the jackknife
_BINS_AT_ONCE = 2**18


class Pool(NamedTuple):
    """All histograms on one energy axis. Along axis 0: all runs, then without each group of runs."""

    energies: np.ndarray  # (cells,)
    origins: np.ndarray  # (cells, K)
    log_states: np.ndarray  # (1 + groups, cells): ln g
    moments: np.ndarray  # (1 + groups, cells, K, P + 1), about the origins
    exact: np.ndarray  # (cells,): no bin that adds to it holds several energies
    first_step: int  # the hotter ones are left out
    blur: np.ndarray | float = 0.0  # about what such bins do to ln Z, at the betas that it was made for
    energy_blur: np.ndarray | float = 0.0  # and to the mean total energy


def histogram_of(runs: Run) -> Histogram:
    if runs.histogram is None or not runs.histogram.counts[:, 0].any(-1).all():
        raise ValueError(
            "some or all of these runs have no energy histograms: reweighting needs a spin model or "
            "Target.from_energy, annealed with energy_bins above 0"
        )
    return runs.histogram


def _filled_bins(runs: Run, usable: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """The (run, step, bin) of each bin with replicas, their energies, and whether those are exact."""
    histogram, column = histogram_of(runs), runs.system.columns["energy"][0].start
    run, step, place = where = np.nonzero((histogram.counts > 0) & usable[:, None])
    deviation = histogram.sums[run, step, place, column, 0] / histogram.counts[where]
    mean = runs.moments.centre[run, step, column] + runs.moments.scale[run, step, column] * deviation
    level = histogram.lowest[run, step] + place * histogram.width[run, step].astype(float)
    exact = histogram.resolved[run, step]
    return where, np.where(exact, level, mean), exact


def _cells(energies: np.ndarray, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The lower edge and the energy of each cell: a distinct energy, or a few neighbouring ones."""
    distinct = np.unique(energies)
    starts = np.unique(np.arange(most or len(distinct)) * len(distinct) // (most or len(distinct)))
    return distinct[starts], np.add.reduceat(distinct, starts) / np.diff(starts, append=len(distinct))


def step_weights(runs: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each run's weight and group, then the weight left and ln Z with all runs and without each group."""
    run_weights = normalised(log_weights(runs, "free_energy"))
    group = np.arange(len(runs)) * min(len(runs), _MOST_GROUPS) // len(runs)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    common, terms, earlier = weighted_q(runs, run_weights)
    whole, without = accumulated_log_z(np.add.reduceat(terms, starts), np.add.reduceat(earlier, starts))
    left = np.vstack([np.ones_like(common), sums_without_each(np.add.reduceat(run_weights, starts))])
    log_z = first_log_z(runs) + np.cumsum(common) + np.vstack([whole, without])
    return run_weights, group, left, log_z


def finite_steps(runs: Run) -> np.ndarray:
    """Infinite energies, which are allowed at β = 0, leave a step without a histogram."""
    return np.isfinite(runs.moments.centre[..., runs.system.columns["energy"][0].start]).all(0)


def log_denominators(runs: Run, energies: np.ndarray, used: np.ndarray, log_z: np.ndarray | None = None) -> np.ndarray:
    """ln Σ_t n_t v_t(E) / Z_t over the `used` steps, for n energies: totals, or `(n, terms)` if strengths may move.

    By default the Z_t are those of all runs. Otherwise `log_z` and `used` may have a leading axis of replicates.
    """
    log_factors = np.log(runs.dwell.mean(0)) - (step_weights(runs)[3][0] if log_z is None else log_z)
    log_densities = runs.system.path.log_densities(runs)

    def of_batch(some: np.ndarray) -> np.ndarray:
        each = log_densities(some.astype(float))
        replicates = zip(*np.atleast_2d(log_factors, used), strict=True)
        return np.array([logsumexp(np.where(on[:, None], own[:, None] + each, -np.inf), 0) for own, on in replicates])

    batches = np.array_split(energies, 1 + len(energies) * used.shape[-1] // _BINS_AT_ONCE)
    return np.hstack(list(map(of_batch, batches))).reshape(*used.shape[:-1], -1)


def pooled_histograms(runs: Run, most_cells: int | None, first_step: int = 0) -> Pool:
    histogram, betas = histogram_of(runs), runs.betas[0].astype(float)
    column, dwell = runs.system.columns["energy"][0].start, runs.dwell.mean(0)
    run_weights, group, left, log_z = step_weights(runs)
    usable = finite_steps(runs) & (np.arange(len(betas)) >= first_step)
    if not usable.any():
        raise ValueError("no step has finite energies to reweight")
    # Where a replicate has no weight left it does without the step, and its error is blanked later.
    counted = usable & (left > LEAST_WEIGHT_LEFT) & np.isfinite(log_z)

    size = max(1, _BINS_AT_ONCE // histogram.counts[0].size)
    batches = [slice(start, start + size) for start in range(0, len(runs), size)]
    parts = [jax.tree.map(lambda leaf, batch=batch: leaf[batch], runs) for batch in batches]
    edges, energies = _cells(np.concatenate([_filled_bins(part, usable)[1] for part in parts]), most_cells)
    origins = np.tile(runs.moments.centre[:, usable].mean((0, 1), dtype=float), (len(edges), 1))
    origins[:, column] = energies

    pooled = np.zeros((len(left), *origins.shape, histogram.sums.shape[-1] + 1))
    all_exact = np.ones(len(edges), bool)
    for batch, part in zip(batches, parts, strict=True):
        (run, step, place), bin_energies, exact = _filled_bins(part, usable)
        cell = np.searchsorted(edges, bin_energies, side="right") - 1
        all_exact[cell[~exact]] = False
        bins, recorded = histogram_of(part), part.moments
        sums = power_sums(bins.counts[run, step, place], bins.sums[run, step, place], recorded.scale[run, step])
        offsets = recorded.centre[run, step] - origins[cell]
        sums[exact, column, 1:], offsets[exact, column] = 0, (bin_energies - energies[cell])[exact]
        sums = shifted(sums, offsets)

        included = np.arange(-1, len(left) - 1)[:, None] != group[batch]
        factors = np.where(included[..., None] & counted[:, None], 1 / left[:, None], 0)
        per_count = run_weights[batch] * dwell / np.maximum(bins.counts.sum(-1), 1)
        factors = (factors * per_count).reshape(len(left), -1).T
        for channel in np.ndindex(sums.shape[1:]):
            entries = (sums[(..., *channel)], (cell, run * len(betas) + step))
            pooled[(..., *channel)] += (scipy.sparse.coo_array(entries, (len(edges), len(factors))) @ factors).T

    visits, first = pooled[..., column, 0], np.argmax(usable)
    log_states = np.log(visits) - log_denominators(runs, energies, counted, log_z)
    # g(E) must give the runs' own Z at the first step.
    at_first = runs.system.path.log_densities(runs)(energies)[first]
    log_states += (log_z[:, first] - logsumexp(log_states + at_first, axis=1))[:, None]
    moments = np.where(visits[..., None, None] > 0, pooled / pooled[..., :1], 0)
    return Pool(energies, origins, log_states, moments, all_exact, first_step)
