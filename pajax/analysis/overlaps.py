"""The spin overlap: P(q), its moments and the link overlap."""

import dataclasses
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax._checks import nearest_steps, one_of
from pajax.analysis import pair_sums
from pajax.analysis.doubts import doubtful_steps
from pajax.analysis.inputs import for_each_sample
from pajax.analysis.jackknife import FEW_RUNS, at_least, block_error, jackknife_error, ratio_without_each
from pajax.analysis.measurement import Measurement, Tabular
from pajax.analysis.weighting import KINDS, log_weights, normalised
from pajax.run import Pairs, Run, checked_runs

_MOMENTS = ("mean_abs", "mean_square", "mean_fourth", "link_overlap")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Overlap(Tabular):
    """Overlap results against beta, with a leading axis for disorder samples if there are any.

    Attributes:
        q: the N + 1 possible overlaps, from -1 to 1.
        distribution: `(T, N + 1)`, the probability of each; a row sums to 1.
        distribution_error: its error; NaN for a single run.
        mean_abs, mean_square, mean_fourth: ⟨|q|⟩, ⟨q²⟩ and ⟨q⁴⟩, each a `Measurement` like the next three.
        binder: the spin-glass Binder ratio, (3 - ⟨q⁴⟩ / ⟨q²⟩²) / 2.
        susceptibility: N ⟨q²⟩.
        link_overlap: the mean over bonds of s_i s_j s'_i s'_j.
        asymmetry: Σ |P(q) - P(-q)| / 2, between 0 and 1. Without fields it tends to 0.
        large_family_fraction: the share of the runs in which one family exceeds half the population.
        doubtful: True at the betas that `diagnose` doubts.
    """

    betas: AnyArray
    distribution: AnyArray
    distribution_error: AnyArray
    mean_abs: Measurement
    mean_square: Measurement
    mean_fourth: Measurement
    binder: Measurement
    susceptibility: Measurement
    link_overlap: Measurement
    large_family_fraction: AnyArray
    doubtful: AnyArray

    @property
    def q(self) -> np.ndarray:
        return np.linspace(-1, 1, self.distribution.shape[-1])

    @property
    def asymmetry(self) -> np.ndarray:
        return np.abs(self.distribution - self.distribution[..., ::-1]).sum(-1) / 2

    def _columns(self) -> dict[str, Measurement]:
        return {name: getattr(self, name) for name in (*_MOMENTS, "binder", "susceptibility")}

    def to_xarray(self) -> Any:
        """A Dataset with the variables of `to_pandas`, and the distribution."""
        dimensions = [*self._dimensions(), "q"]
        arrays = {name: (dimensions, getattr(self, name)) for name in ("distribution", "distribution_error")}
        return super().to_xarray().assign(arrays).assign_coords(q=self.q)


def binder_ratio(mean_square: np.ndarray, mean_fourth: np.ndarray) -> np.ndarray:
    return (3 - mean_fourth / mean_square**2) / 2


def _with_binder(moments: np.ndarray) -> np.ndarray:
    return np.concatenate([moments, binder_ratio(moments[..., 1:2], moments[..., 2:3])], axis=-1)


def _from_sums(sums: pair_sums.PairSums) -> tuple[np.ndarray, ...]:
    """P(q) and its error, then the moments with the Binder ratio and their errors."""
    q, total = np.linspace(-1, 1, len(sums.histogram)), sums.histogram.sum()
    powers = np.stack([np.abs(q), q**2, q**4], axis=1)
    distribution = sums.histogram / total
    without = pair_sums.normalised_rows(sums.histogram_without, sums.histogram_without.sum(1, keepdims=True), total)
    link_without = pair_sums.normalised_rows(sums.link_without[:, 1:], sums.link_without[:, :1], sums.link[0])
    moments = _with_binder(np.append(distribution @ powers, sums.link[1] / sums.link[0]))
    moments_without = _with_binder(np.concatenate([without @ powers, link_without], axis=1))
    return distribution, jackknife_error(without), moments, jackknife_error(moments_without)


def _block_errors(pairs: Pairs, weights: np.ndarray) -> np.ndarray:
    """A jackknife over blocks of neighbouring pairs, which share their families."""
    per_pair = weights[:, None, None] / pairs.counts.sum(1, keepdims=True, dtype=float)
    counts, sums = ((per_pair * values).reshape(-1, values.shape[-1]) for values in (pairs.counts, pairs.sums))
    whole, without = ratio_without_each(sums, counts)
    return block_error(_with_binder(whole), _with_binder(without), (counts / counts.sum(0))[:, [0, 1, 2, 3, 1]])


def _overlap_of_sample(runs: Run, pairing: str, kind: str, exclude: bool, betas: Any) -> Overlap:
    graph, large = runs._system.graph, runs.family_exceeds_half
    assert graph is not None
    run_weights = normalised(np.where(large & exclude, -np.inf, log_weights(runs, kind)))
    steps = np.arange(runs.betas.shape[1]) if betas is None else nearest_steps(runs.betas[0], betas)

    def at_step(step: int) -> tuple[np.ndarray, ...]:
        pairs = jax.tree.map(lambda leaf: leaf[:, step], runs._pairs)
        weights = np.nan_to_num(run_weights[:, step])  # no weight at all, where every run is excluded
        if pairing == "within":
            *results, errors = _from_sums(pair_sums.within_runs(pairs, weights))
        else:
            method = pair_sums.across_runs if pairing == "across" else pair_sums.independent_runs
            generator = np.random.default_rng([*runs._origin.key[0], step])
            *results, errors = _from_sums(method(pairs, weights, graph, generator))
            # The jackknife cannot see a rare state that no run kept. Its pairs would spread about as widely as P(q).
            one_replica = 2 * (weights**2 / pairs.sample_size).sum()
            results[1] = at_least(results[1], one_replica * results[0].max())
        if len(runs) > FEW_RUNS or large[:, step].any():
            return *results, errors
        floor = _block_errors(pairs, weights)
        return *results, floor if len(runs) == 1 else at_least(errors, floor)

    distribution, distribution_error, values, errors = map(np.stack, zip(*map(at_step, steps), strict=True))
    measured = {name: Measurement(values[:, i], errors[:, i]) for i, name in enumerate((*_MOMENTS, "binder"))}
    return Overlap(
        betas=runs.betas[0, steps].astype(float),
        distribution=distribution,
        distribution_error=distribution_error,
        susceptibility=jax.tree.map(lambda leaf: graph.num_spins * leaf, measured["mean_square"]),
        large_family_fraction=large.mean(0)[steps],
        doubtful=doubtful_steps(runs)[steps],
        **measured,
    )


def overlap(
    runs: Run,
    *,
    pairs: str = "within",
    weights: str = "free_energy",
    exclude_large_families: bool = False,
    betas: Any = None,
) -> Overlap:
    """The distribution of q = Σ s s' / N, from runs made with `overlap=True`.

    Args:
        pairs: "within" weights each run's own histogram, as the paper does; it stays biased while families
            are large. "across" pairs replicas of different runs with the product of their weights, and
            converges with the number of runs for any population. "independent" pairs run 0 with run 1, 2
            with 3 and so on (an odd last run is unused); with equal weights it is the paper's reference.
        weights: as for `estimate`.
        exclude_large_families: at each beta, leave out the runs in which a family exceeds half the
            population. This restores the symmetry of P(q), but selects against rare low-energy states.
        betas: analyse only the simulated betas nearest to these, which saves time.

    Example:
        >>> model = pajax.spin_glass(pajax.random_couplings(jax.random.key(1), (4, 4)))
        >>> runs = pajax.ensemble(jax.random.key(0), model, [0, 0.5, 1], runs=8, population=100, sweeps=5, overlap=True)
        >>> pajax.overlap(runs, pairs="across").distribution.shape
        (3, 17)
    """
    one_of("pairs", pairs, ("within", "across", "independent"))
    one_of("weights", weights, KINDS)
    if checked_runs(runs)._pairs is None:
        raise ValueError("these runs recorded no overlaps: anneal with overlap=True")
    if pairs != "within" and (runs.shape or (1,))[-1] < 2:
        raise ValueError(f'pairs="{pairs}" needs two or more runs: use ensemble, or pairs="within"')
    options = (pairs, weights, exclude_large_families, betas)
    return for_each_sample(lambda sample: _overlap_of_sample(sample, *options), runs)
