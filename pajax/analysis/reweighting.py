"""Multi-histogram reweighting (Ferrenberg and Swendsen 1989), pooled over runs with their weights.

    g(E) = Σ_t P_t(E) / Σ_t exp(-β_t E) / Z_t

P_t is the weighted energy histogram at step t. The anneal's own weighted Z_t stand in the denominator,
so there is nothing to iterate.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from pajax._checks import finite_array
from pajax.analysis.averages import Averages, Replicates, averages_from, power_sums, shifted
from pajax.analysis.estimates import Estimates, estimate_sample, thermodynamics
from pajax.analysis.inputs import for_each_sample
from pajax.analysis.jackknife import LEAST_WEIGHT_LEFT, jackknife_error, sums_without_each, trailing
from pajax.analysis.measurement import Measurement
from pajax.analysis.weighting import accumulated_log_z, first_log_z, log_weights, normalised, weighted_q
from pajax.run import Histogram, Run, checked_runs

_MOST_GROUPS = 32  # of runs, for the jackknife
_MOST_CELLS = 8192
_BINS_AT_ONCE = 2**18


class _Pool(NamedTuple):
    """All histograms on one energy axis. Along axis 0: all runs, then without each group of runs."""

    energies: np.ndarray  # (cells,)
    origins: np.ndarray  # (cells, K)
    log_states: np.ndarray  # (1 + groups, cells): ln g
    moments: np.ndarray  # (1 + groups, cells, K, P + 1), about the origins


def _histogram_of(runs: Run) -> Histogram:
    if runs._histogram is None or not runs._histogram.counts[:, 0].any(-1).all():
        raise ValueError(
            "some or all of these runs have no energy histograms: reweighting needs a spin model or "
            "Target.from_energy, annealed with energy_bins above 0"
        )
    return runs._histogram


def _filled_bins(runs: Run, usable: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """The (run, step, bin) of each bin with replicas, their energies, and whether those are exact."""
    histogram, column = _histogram_of(runs), runs._system.columns["energy"][0].start
    run, step, place = where = np.nonzero((histogram.counts > 0) & usable[:, None])
    deviation = histogram.sums[run, step, place, column, 0] / histogram.counts[where]
    mean = runs._moments.centre[run, step, column] + runs._moments.scale[run, step, column] * deviation
    level = histogram.lowest[run, step] + place * histogram.width[run, step].astype(float)
    exact = histogram.resolved[run, step]
    return where, np.where(exact, level, mean), exact


def _cells(energies: np.ndarray, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The lower edge and the energy of each cell: a distinct energy, or a few neighbouring ones."""
    distinct = np.unique(energies)
    starts = np.unique(np.arange(most or len(distinct)) * len(distinct) // (most or len(distinct)))
    return distinct[starts], np.add.reduceat(distinct, starts) / np.diff(starts, append=len(distinct))


def _step_weights(runs: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each run's weight and group, then the weight left and ln Z with all runs and without each group."""
    run_weights = normalised(log_weights(runs, "free_energy"))
    group = np.arange(len(runs)) * min(len(runs), _MOST_GROUPS) // len(runs)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    common, terms, earlier = weighted_q(runs, run_weights)
    whole, without = accumulated_log_z(np.add.reduceat(terms, starts), np.add.reduceat(earlier, starts))
    left = np.vstack([np.ones_like(common), sums_without_each(np.add.reduceat(run_weights, starts))])
    log_z = first_log_z(runs) + np.cumsum(common) + np.vstack([whole, without])
    return run_weights, group, left, log_z


def _pool(runs: Run, most_cells: int | None) -> _Pool:
    histogram, betas = _histogram_of(runs), runs.betas[0].astype(float)
    column = runs._system.columns["energy"][0].start
    run_weights, group, left, log_z = _step_weights(runs)
    # Infinite energies, which are allowed at β = 0, leave a step without a histogram.
    usable = np.isfinite(runs._moments.centre[..., column]).all(0)
    if not usable.any():
        raise ValueError("no step has finite energies to reweight")
    # Where a replicate has no weight left it does without the step, and its error is blanked later.
    counted = usable & (left > LEAST_WEIGHT_LEFT) & np.isfinite(log_z)

    size = max(1, _BINS_AT_ONCE // histogram.counts[0].size)
    batches = [slice(start, start + size) for start in range(0, len(runs), size)]
    parts = [jax.tree.map(lambda leaf, batch=batch: leaf[batch], runs) for batch in batches]
    edges, energies = _cells(np.concatenate([_filled_bins(part, usable)[1] for part in parts]), most_cells)
    origins = np.tile(runs._moments.centre[:, usable].mean((0, 1), dtype=float), (len(edges), 1))
    origins[:, column] = energies

    pooled = np.zeros((len(left), *origins.shape, histogram.sums.shape[-1] + 1))
    for batch, part in zip(batches, parts, strict=True):
        (run, step, place), bin_energies, exact = _filled_bins(part, usable)
        cell = np.searchsorted(edges, bin_energies, side="right") - 1
        bins, recorded = _histogram_of(part), part._moments
        sums = power_sums(bins.counts[run, step, place], bins.sums[run, step, place], recorded.scale[run, step])
        offsets = recorded.centre[run, step] - origins[cell]
        sums[exact, column, 1:], offsets[exact, column] = 0, (bin_energies - energies[cell])[exact]
        sums = shifted(sums, offsets)

        kept = np.arange(-1, len(left) - 1)[:, None] != group[batch]
        factors = np.where(kept[..., None] & counted[:, None], 1 / left[:, None], 0)
        factors = (factors * run_weights[batch] / part.population_size).reshape(len(left), -1).T
        for channel in np.ndindex(sums.shape[1:]):
            entries = (sums[(..., *channel)], (cell, run * len(betas) + step))
            pooled[(..., *channel)] += (scipy.sparse.coo_array(entries, (len(edges), len(factors))) @ factors).T

    exponents = -np.outer(betas, energies)
    denominators = [
        logsumexp(exponents - np.where(on, z, np.inf)[:, None], axis=0) for z, on in zip(log_z, counted, strict=True)
    ]
    visits = pooled[..., column, 0]
    log_states = np.log(visits) - np.array(denominators)
    first = np.argmax(usable)
    log_states += (log_z[:, first] - logsumexp(log_states + exponents[first], axis=1))[:, None]
    return _Pool(energies, origins, log_states, np.where(visits[..., None, None] > 0, pooled / pooled[..., :1], 0))


def _at_beta(pool: _Pool, beta: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ln Z, an origin near the means, and the moments about it."""
    log_probabilities = pool.log_states - beta * pool.energies
    log_z = logsumexp(log_probabilities, axis=1)
    probabilities = np.exp(log_probabilities - log_z[:, None])
    cells = np.flatnonzero((probabilities > 1e-30).any(0))
    probabilities, moments, origins = probabilities[:, cells], pool.moments[:, cells], pool.origins[cells]
    origin = probabilities[0] @ (origins + moments[0, ..., 1])
    return log_z, origin, np.einsum("jc,jckp->jkp", probabilities, shifted(moments, origins - origin))


def _borrowed(blocks: Replicates, whole: Averages) -> Replicates:
    """Histograms have no blocks of families, so the variances at the two neighbouring steps are interpolated."""
    assert blocks.whole is not None and blocks.shares is not None
    simulated = blocks.whole.betas
    position = np.atleast_1d(np.interp(whole.betas, simulated, np.arange(len(simulated))))
    sides = [(np.floor(position).astype(int), 1 - position % 1), (np.ceil(position).astype(int), position % 1)]

    def moved(name: str) -> np.ndarray:
        deviations = getattr(blocks.parts, name) - getattr(blocks.whole, name)
        scaled = [(deviations[:, step], trailing(share[None], deviations)) for step, share in sides]
        return getattr(whole, name) + np.concatenate(
            [np.where(share > 0, np.sqrt(share) * d, 0) for d, share in scaled]
        )

    shares = np.concatenate([blocks.shares[:, step] for step, _ in sides])
    betas, common = (np.broadcast_to(array, shares.shape) for array in (whole.betas, whole._common_log_z))
    parts = Averages(betas, common, moved("_own_log_z"), moved("_raw"), moved("_central"), whole._system)
    return Replicates(whole, parts, shares)


def _reweight_sample(runs: Run, betas: np.ndarray) -> Estimates:
    simulated, histogram = runs.betas[0].astype(float), _histogram_of(runs)
    slack = 1e-6 * simulated[-1]
    if betas.min() < simulated[0] - slack or betas.max() > simulated[-1] + slack:
        raise ValueError(
            f"betas must lie between the simulated {simulated[0]:g} and {simulated[-1]:g}, got {betas.min():g} to "
            f"{betas.max():g}: anneal further instead of extrapolating"
        )
    spread = np.where(histogram.resolved | ((histogram.counts > 0).sum(-1) < 2), 0, histogram.width)
    if (spread[:, :-1] * np.diff(simulated) > 0.5).any():
        warnings.warn(
            "the energy bins are too wide for the steps in beta, which biases reweighting: anneal with more "
            "energy_bins or smaller steps",
            stacklevel=2,
        )
    pool = _pool(runs, _MOST_CELLS)
    log_z, origin, moments = (np.stack(part, axis=0) for part in zip(*(_at_beta(pool, b) for b in betas), strict=True))
    log_z, moments = log_z.T, moments.swapaxes(0, 1)
    whole, parts = (
        averages_from(
            betas, log_z[0], log_z[rows] - log_z[0], shifted(moments[rows], origin), moments[rows], runs._system
        )
        for rows in (0, slice(1, None))
    )
    direct = estimate_sample(runs, "free_energy")
    blocks = direct._replicates and (direct._replicates if len(runs) == 1 else direct._replicates.floor)
    floor = blocks and _borrowed(blocks, whole)
    replicates = floor if floor and len(runs) == 1 else Replicates(whole, parts, floor=floor)

    def between(values: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda column: np.interp(betas, simulated, column), 0, values)

    def with_error(pooled: Measurement, at_steps: Measurement) -> Measurement:
        return Measurement(pooled.value, np.where(np.isnan(between(at_steps.error)), np.nan, pooled.error))

    results = thermodynamics(replicates)
    measured = {name: value for name, value in results.items() if name not in ("betas", "free_energy")}
    at_steps = {name: getattr(direct, name) for name in measured}
    results |= jax.tree.map(with_error, measured, at_steps, is_leaf=lambda part: isinstance(part, Measurement))
    results["free_energy"] = Measurement(
        results["free_energy"].value, results["log_z"].error / (betas * runs._system.size)
    )
    rest = [field.name for field in dataclasses.fields(direct) if field.name not in (*results, "_replicates")]
    results |= {name: between(getattr(direct, name)) for name in rest}
    results["doubtful"] = results["doubtful"] > 0
    return Estimates(**results, _replicates=replicates)


def reweight(runs: Run, betas: Any) -> Estimates:
    """Like `estimate`, at any betas between the simulated ones, from the histograms of all steps and runs.

    Errors are jackknife errors over at most 32 groups of runs. For up to ten runs they are at least the errors
    from blocks of families at the neighbouring steps. Diagnostics such as `effective_runs` are interpolated.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5)
        >>> pajax.reweight(runs, jnp.linspace(0.3, 0.5, 200)).heat_capacity.value.shape
        (200,)
    """
    betas = np.atleast_1d(finite_array("betas", betas))
    if betas.ndim != 1 or len(betas) == 0:
        raise ValueError(f"betas must be one-dimensional and not empty, got shape {betas.shape}")
    return for_each_sample(lambda sample: _reweight_sample(sample, betas), runs)


class DensityOfStates(NamedTuple):
    energies: np.ndarray  # the total energies that any replica had, increasing
    log_states: Measurement  # ln g(E)


def density_of_states(runs: Run) -> DensityOfStates:
    """ln g(E) from the histograms of `reweight`, for a model with integer energies.

    The error is NaN for a single run, and at an energy that only one group of runs has seen.
    """
    if len(checked_runs(runs).shape) > 1:
        raise ValueError("samples differ in their energy levels: call density_of_states(runs[sample]) for each")

    def of_sample(sample: Run) -> DensityOfStates:
        histogram = _histogram_of(sample)
        finite = np.isfinite(sample._moments.centre[..., sample._system.columns["energy"][0].start])
        if not histogram.resolved[finite].all():
            raise ValueError(
                "the energies are not integers, or several share a bin. For integer energies anneal with more "
                f"than energy_bins={histogram.counts.shape[-1]}: one for each level that a population spans"
            )
        pool = _pool(sample, None)
        return DensityOfStates(pool.energies, Measurement(pool.log_states[0], jackknife_error(pool.log_states[1:])))

    return for_each_sample(of_sample, runs)
