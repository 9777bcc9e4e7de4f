"""Canonical estimates at any beta, and at other strengths."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from pajax._arrays import is_traced
from pajax._checks import FOR_DERIVATIVES, as_points, checked_strengths, finite_array
from pajax.analysis.averaging.averages import Averages, Replicates, averages_from, error_sources, largest_of, shifted
from pajax.analysis.averaging.inputs import for_each_sample, while_populated
from pajax.analysis.averaging.jackknife import trailing
from pajax.analysis.averaging.measurement import PROVENANCE, Measurement
from pajax.analysis.averaging.weighting import log_weights, normalised
from pajax.analysis.thermal.blurring import sharp_pool
from pajax.analysis.thermal.estimates import (
    SAMPLED,
    Estimates,
    estimate_sample,
    sampled_replicates,
    thermodynamics,
    unsigned_in_a_field,
    with_sampled,
)
from pajax.analysis.thermal.mixtures import Mixture
from pajax.analysis.thermal.other_strengths import Support, at_strengths, has_replicas
from pajax.analysis.thermal.pooling import Pool, pooled_histograms
from pajax.records.paths import CEILING, THERMAL, UMBRELLA, recorded_strengths
from pajax.records.run import Run, RunsOrResult, checked_runs, last_plain_step
from pajax.records.system import System

_MOST_CELLS = 8192
_NEGLIGIBLE = 1e-3  # a share of the canonical weight
_SLIGHT_SHIFT = 0.5  # a shift of so many errors leaves two errors covering 93%
_FURTHEST_ORIGIN = 8  # standard deviations from the mean. Moments about it lose few digits
_LEAST_REPLICAS = 100  # a point is doubtful if fewer replicas carry its weight,
_MOST_DOUBTFUL = 0.1  # or if doubtful steps carry more than this share of it


def _at_betas(pool: Pool, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ln Z, an origin near the means, and the moments about it. Neighbouring betas share theirs, to save time."""
    means, variances = pool.origins + pool.moments[0, ..., 1], pool.moments[0, ..., 2] - pool.moments[0, ..., 1] ** 2
    found, origin = [], None
    for beta in np.sort(betas):
        log_probabilities = pool.log_states - beta * pool.energies
        probabilities = np.exp(log_probabilities - (largest := log_probabilities.max(1, keepdims=True)))
        probabilities /= (total := probabilities.sum(1, keepdims=True))
        weighty, mean = (probabilities > 1e-30).any(0), probabilities[0] @ means
        variance = probabilities[0] @ (variances + (means - mean) ** 2)
        if origin is None or ((mean - origin) ** 2 > _FURTHEST_ORIGIN**2 * variance).any():
            origin, known, about = mean, np.zeros_like(weighty), np.empty_like(pool.moments)
        new = np.flatnonzero(weighty & ~known)
        about[:, new], known[new] = shifted(pool.moments[:, new], pool.origins[new] - origin), True
        moments = np.einsum("jc,jckp->jkp", probabilities[:, weighty], about[:, weighty])
        found.append(((largest + np.log(total))[:, 0], origin, moments))
    log_z, origins, moments = (np.array(part)[betas.argsort().argsort()] for part in zip(*found, strict=True))
    return log_z.T, origins, moments.swapaxes(0, 1)


def _with_blur(replicates: Replicates, pool: Pool) -> Replicates:
    """Widens the errors by the blur of the bins, which shifts no average by many more errors than the energy."""
    whole = replicates.whole
    noise = replicates.measure(lambda averages: averages.mean("energy")).error * whole.system.size
    shift = abs(pool.energy_blur) / np.where(noise > 0, noise, np.inf)
    widening = np.where(shift > _SLIGHT_SHIFT, np.hypot(1, shift) - 1, 0)[:, None, None]

    def widened(source: Replicates) -> Replicates:
        parts = {name: getattr(source.parts, name) for name in ("raw", "central")}
        parts = {n: np.where(widening > 0, x + widening * (x - getattr(whole, n)), x) for n, x in parts.items()}
        floor = source.floor and widened(source.floor)
        return dataclasses.replace(source, parts=dataclasses.replace(source.parts, **parts), floor=floor)

    blurred = dataclasses.replace(whole, own_log_z=whole.own_log_z + pool.blur)
    return dataclasses.replace(widened(replicates), unseen=blurred)


def _borrowed(blocks: Replicates, whole: Averages) -> Replicates:
    """Errors from blocks of families.

    Histograms have no blocks, so the variances of the two nearest steps are interpolated.
    """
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
    betas, common = (np.broadcast_to(array, shares.shape) for array in (whole.betas, whole.common_log_z))
    parts = Averages(betas, common, moved("own_log_z"), moved("raw"), moved("central"), whole.system)
    return Replicates(whole, parts, shares)


def check_range(runs: Run, betas: np.ndarray) -> None:
    if runs.system.under_ceiling:
        if betas.min() < 0:
            raise ValueError(f"betas must not be negative, got {betas.min():g}: the highest energies are not sampled")
        return
    simulated = runs.betas[0].astype(float)
    slack = 1e-6 * simulated[-1]
    if betas.min() < simulated[0] - slack or betas.max() > simulated[-1] + slack:
        raise ValueError(
            f"betas must lie between the simulated {simulated[0]:g} and {simulated[-1]:g}, got {betas.min():g} to "
            f"{betas.max():g}: anneal further instead of extrapolating"
        )


def warn_of_wide_bins() -> None:
    warnings.warn(
        "the energy bins are too wide for this, which biases it, and these runs come from a release that recorded no "
        "single replicas: anneal them again",
        stacklevel=2,
    )


def _lowest_that_matter(pool: Pool, betas: np.ndarray, negligible: float = _NEGLIGIBLE) -> np.ndarray:
    """At each beta, the energy below which the canonical weight is negligible."""
    weights = softmax(pool.log_states[0] - np.outer(betas, pool.energies), axis=1)
    return pool.energies[(weights.cumsum(1) > negligible).argmax(1)]


def lowest_needed(runs: Run, beta: float) -> float:
    """The energy below which no result of M microcanonical runs at this β would notice the levels."""
    with np.errstate(all="ignore"):
        return float(_lowest_that_matter(pooled_histograms(while_populated(runs), None), np.array([beta]), 1e-7)[0])


def _without_each_group(pool: Pool, betas: np.ndarray, system: System) -> Replicates:
    log_z, origin, moments = _at_betas(pool, betas)
    whole, parts = (
        averages_from(betas, log_z[0], log_z[rows] - log_z[0], shifted(moments[rows], origin), moments[rows], system)
        for rows in (0, slice(1, None))
    )
    return Replicates(whole, parts)


def _with_diagnostics(direct: Estimates, results: dict, replicates: Replicates, between: Callable) -> Estimates:
    """Complete the results with the diagnostics of the steps, which are interpolated `between` them."""
    system = replicates.whole.system
    error = results["log_z"].error / (results["betas"] * system.size)
    results = results | {"free_energy": Measurement(results["free_energy"].value, error)}
    rest = [name for name in vars(direct) if name not in (*results, *PROVENANCE, "strengths")]
    results |= {name: between(getattr(direct, name)) for name in rest}
    results |= {name: results[name] > 0 for name in ("doubtful", "in_field")}
    results |= unsigned_in_a_field(results, results["in_field"], system)
    return dataclasses.replace(direct, **results, replicates=replicates)


def _interpolation(runs: Run, places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that interpolates values at the steps, along axis 0, to these places of the schedule."""
    simulated = runs.betas[0].astype(float)
    return lambda values: np.apply_along_axis(lambda column: np.interp(places, simulated, column), 0, values)


def _between_betas(runs: Run, betas: np.ndarray) -> Estimates:
    check_range(runs, betas)
    if (pool := sharp_pool(runs, betas, _MOST_CELLS)) is None:
        if has_replicas(runs):
            return _at_other_strengths(runs, betas, {})
        warn_of_wide_bins()
        pool = pooled_histograms(runs, _MOST_CELLS)
    direct, between = estimate_sample(runs, "free_energy"), _interpolation(runs, betas)
    by_runs, blocks = _without_each_group(pool, betas, runs.system), direct.replicates.floor or direct.replicates
    sources = error_sources(len(runs), lambda: by_runs, lambda: _borrowed(blocks, by_runs.whole))
    results = thermodynamics(replicates := _with_blur(largest_of(sources), pool))

    def with_error(pooled: Measurement, at_steps: Measurement) -> Measurement:
        """An error is unknown next to a step where it is."""
        return Measurement(pooled.value, np.where(np.isnan(between(at_steps.error)), np.nan, pooled.error))

    measured = {name: value for name, value in results.items() if name not in ("betas", "free_energy", *SAMPLED)}
    at_steps = {name: vars(direct)[name] for name in measured}
    at_steps["observables"] = {name: direct.observables[name] for name in results["observables"]}
    results |= jax.tree.map(with_error, measured, at_steps, is_leaf=lambda part: isinstance(part, Measurement))
    return _with_diagnostics(direct, results, replicates, between)


def _under_ceiling(all_steps: Run, betas: np.ndarray) -> Estimates:
    """The diagnostics of each β are those of the lowest ceiling that matters to it."""
    check_range(runs := while_populated(all_steps), betas)
    pool, direct = pooled_histograms(runs, None), estimate_sample(runs, "free_energy")
    lowest, replicates = _lowest_that_matter(pool, betas), _without_each_group(pool, betas, runs.system)
    results = thermodynamics(replicates := dataclasses.replace(replicates, unseen=replicates.whole))
    results["free_energy_bias"] = results["log_z"].error ** 2 / (2 * betas * runs.system.size)
    found = _with_diagnostics(direct, results, replicates, _interpolation(runs, CEILING.schedule(lowest)))
    # Unless the lowest level found is the lowest conceivable, there may be others below it.
    at_the_edge = (lowest == pool.energies[0]) & (lowest > CEILING.ceilings(all_steps.betas[0, -1]))
    return dataclasses.replace(found, doubtful=found.doubtful | at_the_edge)


def _along_the_path(simulated: np.ndarray, values: np.ndarray, betas: np.ndarray, name: str) -> np.ndarray:
    """The strength that the runs had at each of the betas."""
    simulated, values = simulated[np.isfinite(values)], values[np.isfinite(values)]
    for beta in betas:
        if len(there := np.unique(values[np.isclose(simulated, beta, 1e-6, 0)])) > 1:
            raise ValueError(
                f"at beta = {beta:g} the strength of {name!r} goes from {there[0]:g} to {there[-1]:g}: "
                f"choose it with strengths={{{name!r}: value}}"
            )
    return np.interp(betas, simulated, values) if len(values) else np.full(len(betas), np.nan)


def strengths_at(runs: Run, betas: np.ndarray, wanted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The strengths of all terms at these betas: the wanted ones, and otherwise those that the runs had."""
    return {
        name: wanted[name] if name in wanted else _along_the_path(runs.betas[0].astype(float), values, betas, name)
        for name, values in recorded_strengths(runs).items()
    }


def _at_other_strengths(runs: Run, betas: np.ndarray, wanted: dict[str, np.ndarray]) -> Estimates:
    check_range(runs, betas)
    replicates, support = at_strengths(runs, betas, strengths_at(runs, betas, wanted))
    return _from_many_steps(runs, estimate_sample(runs, "free_energy"), replicates, support, wanted)


def _under_umbrella(runs: Run, betas: np.ndarray) -> Estimates:
    check_range(runs, betas)
    pool, direct = sharp_pool(runs, betas, _MOST_CELLS), estimate_sample(runs, "free_energy")
    mixture = Mixture(runs, pool or pooled_histograms(runs, _MOST_CELLS), betas)
    if pool is None:
        replicates, support = at_strengths(runs, betas, strengths_at(runs, betas, {}))
        replicates = dataclasses.replace(replicates, unseen=replicates.whole)
    else:
        by_runs, blocks = _without_each_group(pool, betas, runs.system), direct.replicates.floor or direct.replicates
        sources = error_sources(len(runs), lambda: by_runs, lambda: mixture.of_blocks(blocks, by_runs.whole))
        replicates, support = _with_blur(largest_of(sources), pool), mixture.support
    results = vars(found := _from_many_steps(runs, direct, replicates, support, {}))
    if runs.correlations:
        sampled = sampled_replicates(runs, normalised(log_weights(runs, "free_energy")))
        results = with_sampled(results, mixture.of_sampled(sampled, direct.replicates), runs.system)
    # A fault on the way to the other phase may be just why that seems to have no share.
    beyond = (betas > runs.betas[0, last_plain_step(runs)]) & direct.doubtful.any()
    return Estimates(**results | {"doubtful": found.doubtful | beyond})


def _from_many_steps(
    runs: Run, direct: Estimates, replicates: Replicates, support: Support, wanted: dict[str, np.ndarray]
) -> Estimates:
    """The diagnostics are the means of those in `direct`, over the steps that support each point."""
    strengths = strengths_at(runs, betas := replicates.whole.betas, wanted)

    def at_steps(values: np.ndarray) -> np.ndarray:
        shares = np.where(support.steps > _NEGLIGIBLE * support.steps.max(1, keepdims=True), support.steps, 0)
        return np.where(shares > 0, shares * values, 0).sum(1) / shares.sum(1)

    results = thermodynamics(replicates)
    variance = replicates.whole.central_moment("energy", 2)
    results["effective_population"] = variance / results["energy"].error ** 2
    results["free_energy_bias"] = results["log_z"].error ** 2 / (2 * betas * runs.system.size)
    results["doubtful"] = (at_steps(direct.doubtful) > _MOST_DOUBTFUL) | (support.replicas < _LEAST_REPLICAS)
    results["in_field"] = np.any([0 * betas, *(strengths[name] for name in runs.system.fields)], axis=0)
    results |= unsigned_in_a_field(results, results["in_field"], runs.system)
    results["strengths"] = {name: strengths[name] for name in sorted({*wanted, *runs.system.moving})}
    rest = [field.name for field in dataclasses.fields(direct) if field.name not in (*results, *PROVENANCE)]
    results |= {name: at_steps(getattr(direct, name)) for name in rest}
    return dataclasses.replace(direct, **results, replicates=replicates)


def reweight(runs: RunsOrResult, betas: Any, *, strengths: Mapping[str, Any] | None = None) -> Estimates:
    """Like `estimate`, at any betas between the simulated ones, from the histograms of all steps and runs.

    Errors are jackknife errors over at most 32 groups of runs. For up to ten runs they are at least the errors
    from blocks of families at the neighbouring steps. Diagnostics such as `effective_runs` are interpolated.
    Microcanonical runs give any beta from 0 on, with errors from the runs alone. Runs under an umbrella also
    give S(q) and G(r).

    Args:
        strengths: `{name: value}`, or an array of values, which is broadcast against the betas. A term that is not
            named has the strength that the runs had at that beta. With this, or if strengths moved in the runs, the
            estimates rest on 2 · `energy_bins` replicas of each step. A point is `.doubtful` if fewer than a hundred
            of those carry its weight.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5)
        >>> pajax.reweight(runs, jnp.linspace(0.3, 0.5, 200)).heat_capacity.value.shape
        (200,)
    """
    if is_traced((betas, strengths)):
        raise TypeError(f"reweight runs on the host, so its betas and strengths cannot be traced. {FOR_DERIVATIVES}")
    betas, system = np.atleast_1d(finite_array("betas", betas)), checked_runs(runs).system
    if (betas.ndim != 1 and not strengths) or len(betas) == 0:
        raise ValueError(f"betas must be one-dimensional and not empty, got shape {betas.shape}")
    # Strengths that are named under an umbrella stay as they are.
    if not (wanted := checked_strengths(strengths, system.terms)) and not (system.moving and system.path == THERMAL):
        of_sample = {UMBRELLA: _under_umbrella, CEILING: _under_ceiling}.get(system.path, _between_betas)
        return for_each_sample(lambda sample: of_sample(sample, betas), runs)
    if system.under_ceiling:
        raise ValueError("microcanonical runs cannot be reweighted to other strengths: anneal in beta")
    betas, *values = map(np.ravel, as_points(betas, *wanted.values()))
    wanted = dict(zip(wanted, values, strict=True))
    return for_each_sample(lambda sample: _at_other_strengths(sample, betas, wanted), runs)
