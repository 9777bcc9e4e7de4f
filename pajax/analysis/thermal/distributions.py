"""P(E) and P(m) at any β, and the barrier between their peaks."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from pajax._checks import checked_strengths, finite_array, one_of, whole_number
from pajax._text import point_in_words
from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.inputs import for_each_sample, while_populated
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.thermal.blurring import sharp_pool
from pajax.analysis.thermal.other_strengths import has_replicas, histogram_of_replicas
from pajax.analysis.thermal.pooling import histogram_of, pooled_histograms
from pajax.analysis.thermal.reweighting import check_range, reweight, strengths_at, warn_of_wide_bins
from pajax.analysis.thermal.shapes import TAIL, Barrier, binned, shape_of
from pajax.records.columns import FOR_DISTRIBUTION, term_column
from pajax.records.run import Run, RunsOrResult, checked_runs

_NEGLIGIBLE = 1e-12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """Made by `distribution`.

    Attributes:
        values: per spin. Of discrete values those that were visited, and otherwise the middles of equal bins.
        probability: of each, a `Measurement` that sums to 1.
        barrier: ln(peak / trough), with the mean of the two peaks taken in the logarithm; 0 for a single peak.
        peaks: the place of each peak, from a parabola through the top of ln P.
        separation: their distance, or 0. For the energy at a first-order transition it is the latent heat.
        doubtful: whether `diagnose` doubts the runs at this β.
    """

    quantity: str
    beta: float
    values: np.ndarray
    probability: Measurement
    barrier: Barrier
    doubtful: bool
    peaks: Measurement
    separation: Measurement
    in_temperatures: bool = dataclasses.field(default=False, repr=False)

    def __repr__(self) -> str:
        return (
            f"Distribution of the {self.quantity} at {point_in_words(self.beta, {}, self.in_temperatures, 6)}: "
            f"{len(self.values)} values from {self.values[0]:.4g} to {self.values[-1]:.4g}, barrier {self.barrier}"
            f"{', doubtful' * self.doubtful}"
        )


def _of_histograms(runs: Run, beta: float, bins: int | None) -> tuple[np.ndarray, Replicates] | None:
    """P(E) from the histograms. None where single replicas do better, since a bin of several energies moves as one."""
    sharp = sharp_pool(runs, np.array([beta]), None)
    pool = sharp or pooled_histograms(runs, None)
    weights = softmax(pool.log_states - beta * pool.energies, axis=1)
    seen = weights[0] > _NEGLIGIBLE
    if sharp and weights[0, ~pool.exact].sum() <= TAIL:
        seen &= pool.exact
    elif has_replicas(runs):
        return None
    elif runs.system.thermal:
        warn_of_wide_bins()
    values, place = binned(pool.energies[seen], weights[0, seen], bins)
    sums = np.array([np.bincount(place, row[seen], len(values)) for row in weights])
    sums = sums / sums.sum(1, keepdims=True)
    return values, Replicates(sums[0], sums[1:])


def distribution(
    runs: RunsOrResult, quantity: str, beta: Any, *, bins: int | None = None, strengths: Mapping[str, Any] | None = None
) -> Distribution:
    """P of the "energy", the signed "magnetization" or a term, per spin, at any β, from runs on any path in β or E.

    P(E) comes from the histograms of all steps and runs, as in `reweight`, if each bin holds one level. Otherwise it
    comes from 2 · `energy_bins` single replicas of each step. So does P(m), which needs runs made with
    `distributions=["magnetization"]`. An order parameter of several components has no sign.

    Args:
        bins: about so many equal bins. By default discrete values stay apart, and others get 48.
        strengths: `{name: value}`, as for `reweight`. A term's own energy is without its strength.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5)
        >>> found = pajax.distribution(runs, "energy", 0.47)
        >>> float(found.values[0]), round(float(found.probability.value.sum()), 6)
        (-2.0, 1.0)
    """
    system, beta = (runs := checked_runs(runs)).system, finite_array("beta", beta)
    bins = None if bins is None else whole_number("bins", bins, 2, 2**16)
    if beta.shape:
        raise ValueError(f"beta must be one number, got shape {beta.shape}")
    wanted = {name: np.ravel(value) for name, value in checked_strengths(strengths, system.terms).items()}
    if len(runs.shape) > 1 or any(len(value) != 1 for value in wanted.values()):
        cure = "call distribution(runs[sample], ...) for each" if len(runs.shape) > 1 else "give one value a strength"
        raise ValueError(f"a distribution is that of one Hamiltonian: {cure}")
    columns = {f"{prefix}{name}": term_column(name) for prefix in ("", "terms.") for name in system.terms}
    columns |= {"energy": "energy", "magnetization": FOR_DISTRIBUTION}
    if (column := columns[one_of("quantity", quantity, columns)]) not in system.columns:
        raise ValueError('these runs did not record P(m): anneal with distributions=["magnetization"]')

    def of_sample(all_steps: Run) -> Distribution:
        check_range(sample := while_populated(all_steps), beta[None])
        histogram, binning = histogram_of(sample), functools.partial(binned, bins=bins)
        # Only single replicas know their families, which are all that gives one run its errors.
        at = {n: v[0] for n, v in strengths_at(sample, beta[None], wanted).items()} if wanted or system.moving else None
        doubtful = bool(reweight(all_steps, beta, strengths=strengths).doubtful[0])
        by_replicas = bool(at) or quantity != "energy" or (len(sample) == 1 and histogram.sample_blocks.any())
        pooled = None if by_replicas else _of_histograms(sample, beta, bins)
        by_replicas = pooled is None
        values, replicates = pooled or histogram_of_replicas(sample, beta, at, column, binning)
        apart = sum(
            (abs(sample.strengths[name][0] - at[name]) for name in system.moving if at), abs(sample.betas[0] - beta)
        )
        step = np.nanargmin(apart) if system.thermal else 0
        replicas = float((sample.population_size / sample.rho_t)[:, step].sum())
        replicas = min(replicas, int(np.count_nonzero(histogram.sample_blocks[:, step]))) if by_replicas else replicas
        found = replicates.measure(lambda chances: chances)
        barrier, *peaks = shape_of(values, replicates, replicas)
        found = Measurement(found.value, np.where(found.error == 0, 1 / replicas, found.error))
        places, separation = jax.tree.map(lambda total: total / system.size, peaks)
        return Distribution(
            quantity,
            float(beta),
            values / system.size,
            found,
            barrier,
            doubtful,
            places,
            separation,
            system.in_temperatures,
        )

    return for_each_sample(of_sample, runs)
