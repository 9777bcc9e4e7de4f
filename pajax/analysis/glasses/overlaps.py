"""The spin overlap: P(q), its moments and the link overlap."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax._checks import one_of, steps_at
from pajax.analysis import fields
from pajax.analysis.averaging.averages import Replicates, derived
from pajax.analysis.averaging.doubts import doubtful_steps
from pajax.analysis.averaging.inputs import constants_of, fingerprint_of, for_each_sample, path_of
from pajax.analysis.averaging.jackknife import at_least, jackknife_error
from pajax.analysis.averaging.measurement import Measurement, Tabular
from pajax.analysis.averaging.weighting import KINDS, log_weights, normalised
from pajax.analysis.glasses import pair_sums
from pajax.analysis.glasses.pair_averages import PairAverages, pair_replicates, with_unseen_pair
from pajax.measurements.any_overlap import has_a_sign, largest_overlap
from pajax.records.columns import POWERS
from pajax.records.parts import Pairs
from pajax.records.run import HoldsRuns, Run, RunsOrResult, checked_runs
from pajax.records.system import System

_TABULATED = ("mean_abs", "mean_square", "mean_fourth", "link_overlap", "binder", "susceptibility")
_FOR_NO_FIELD = ("susceptibility", "correlation_length")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Overlap(Tabular):
    """Overlap results against beta, with a leading axis for disorder samples if there are any.

    Attributes:
        strengths: of the terms that moved, at each beta.
        q: the N + 1 possible overlaps of Ising spins, from -1 to 1. For other spins, the middles of equal bins.
        distribution: `(T, N + 1)`, the probability of each; a row sums to 1.
        distribution_error: its error; NaN for a single run.
        mean_abs, mean_square, mean_fourth: ⟨|q|⟩, ⟨q²⟩ and ⟨q⁴⟩, each a `Measurement` like the next six.
        binder: the spin-glass Binder ratio, (3 - ⟨q⁴⟩ / ⟨q²⟩²) / 2.
        susceptibility: N ⟨q²⟩.
        link_overlap: the mean over bonds of s_i s_j s'_i s'_j.
        structure_factor: `(T, axes)`, the susceptibility ⟨|Σ s s' exp(i k x)|²⟩ / N at the smallest k of each axis.
        correlation_length: ξ from the two susceptibilities. Both need `structure_factor=True`.
        correlation: `(T, L // 2 + 1)`, G(r) of q(x) = s(x) s'(x), with `correlations=True`.
        observables: the mean of each of the `pair_observables`. Across runs, NaN if the runs come from a file.
        asymmetry: Σ |P(q) - P(-q)| / 2, between 0 and 1. Without fields it tends to 0.
        large_family_fraction: the share of the runs in which one family exceeds half the population.
        in_field: True at the betas where a field is on. χ and ξ are NaN there: they would need four replicas.
        doubtful: True at the betas that `diagnose` doubts.
    """

    betas: AnyArray
    strengths: dict[str, AnyArray]
    distribution: AnyArray
    distribution_error: AnyArray
    mean_abs: Measurement
    mean_square: Measurement
    mean_fourth: Measurement
    binder: Measurement
    susceptibility: Measurement
    link_overlap: Measurement
    structure_factor: Measurement
    correlation_length: Measurement
    correlation: Measurement
    observables: dict[str, Measurement]
    large_family_fraction: AnyArray
    in_field: AnyArray
    doubtful: AnyArray
    replicates: Replicates
    fingerprint: AnyArray
    constants: dict[str, AnyArray]

    def derive(self, function: Callable[[PairAverages], AnyArray]) -> Measurement:
        """Any function of the means, with its error, as `Estimates.derive`.

        The function gets an object with `.betas`, and with arrays under the names of the measurements here.
        """
        return derived(function, self.replicates, self.betas.ndim - 1)

    @property
    def q(self) -> np.ndarray:
        return np.linspace(-1, 1, self.distribution.shape[-1]) * largest_overlap(self.replicates.parts.system)

    @property
    def asymmetry(self) -> np.ndarray:
        half = 0.5 if has_a_sign(self.replicates.parts.system) else np.nan
        return np.abs(self.distribution - self.distribution[..., ::-1]).sum(-1) * half

    def columns(self) -> dict[str, Measurement]:
        names = (*_TABULATED, "correlation_length") if self.structure_factor.value.size else _TABULATED
        return self._with_components({name: vars(self)[name] for name in names}, self.observables)

    def _is_an_axis(self, name: str) -> bool:
        return super()._is_an_axis(name) or name in ("q", "distribution", "distribution_error")

    def to_xarray(self) -> Any:
        """A Dataset with the variables of `to_pandas`, and the distribution."""
        dimensions = [*self._dimensions(), "q"]
        arrays = {name: (dimensions, getattr(self, name)) for name in ("distribution", "distribution_error")}
        return super().to_xarray().assign(arrays).assign_coords(q=self.q)


def _from_sums(sums: pair_sums.PairSums, system: System) -> tuple[np.ndarray, ...]:
    """P(q) and its error, then the means of all pairs and without each unit."""
    q, total = np.linspace(-1, 1, len(sums.histogram)), sums.histogram.sum()
    distribution = sums.histogram / total
    without = pair_sums.normalised_rows(sums.histogram_without, sums.histogram_without.sum(1, keepdims=True), total)
    extras = pair_sums.normalised_rows(sums.extras_without[:, 1:], sums.extras_without[:, :1], sums.extras[0])
    means = sums.extras[1:] / sums.extras[0]
    if system.overlap_in_bits:
        powers = np.stack([np.abs(q), q**2, q**4], axis=1)
        means[: len(POWERS)], extras[:, : len(POWERS)] = distribution @ powers, without @ powers
    return distribution, jackknife_error(without), means, extras


def of_sampled_pairs(sums: pair_sums.PairSums, system: System, one_replica: float) -> tuple[np.ndarray, ...]:
    """P(q) and the means. The errors allow for a rare state that no run has stored, which the jackknife cannot see."""
    distribution, error, *means = _from_sums(sums, system)
    return distribution, at_least(error, one_replica * distribution.max()), *means


def _one_pair(pairs: Pairs, weights: np.ndarray) -> np.ndarray:
    """The weight that one more pair would have, for runs along axis 0."""
    return (weights**2 / np.maximum(pairs.histogram.sum(-1), 1)).sum(0)


def _overlap_of_sample(runs: Run, pairing: str, kind: str, exclude: bool, betas: Any) -> Overlap:
    system, large = runs.system, runs.family_exceeds_half
    # No weight at all, where every run is excluded.
    run_weights = np.nan_to_num(normalised(np.where(large & exclude, -np.inf, log_weights(runs, kind))))
    steps = np.arange(runs.betas.shape[1]) if betas is None else steps_at(runs.betas[0], betas)
    if betas is not None and system.moving:
        steps = np.concatenate([np.flatnonzero(runs.betas[0] == beta) for beta in runs.betas[0, steps]])

    def pairs_at(steps: AnyArray) -> Pairs:
        return jax.tree.map(lambda leaf: leaf[:, steps], runs.pairs)

    def at_step(step: int) -> tuple[np.ndarray, ...]:
        pairs, weights = pairs_at(step), run_weights[:, step]
        if pairing == "within":
            distribution, error, *means = _from_sums(pair_sums.within_runs(pairs, weights), system)
            return distribution, np.where(error == 0, _one_pair(pairs, weights), error), *means
        method = pair_sums.across_runs if pairing == "across" else pair_sums.independent_runs
        generator = np.random.default_rng([*runs.origin.key[0], step])
        one_replica = 2 * (weights**2 / pairs.sample_size).sum()
        return of_sampled_pairs(
            method(pairs, weights, system, runs.origin.traits.occupied[0], generator), system, one_replica
        )

    distribution, distribution_error, means, without = map(np.stack, zip(*map(at_step, steps), strict=True))
    chosen, for_blocks = runs.betas[0, steps].astype(float), np.where(large.any(0), np.nan, run_weights)[:, steps]
    replicates = pair_replicates(chosen, means, without.swapaxes(0, 1), pairs_at(steps), for_blocks, system)
    replicates = with_unseen_pair(replicates, _one_pair(pairs_at(steps), run_weights[:, steps]))
    marks = {"doubtful": doubtful_steps(runs)[steps], "in_field": fields.in_field(runs)[steps]}
    return as_overlap(runs, steps, distribution, distribution_error, replicates, **marks)


def as_overlap(
    runs: Run, steps: np.ndarray, distribution: np.ndarray, error: np.ndarray, replicates: Replicates, **marks: Any
) -> Overlap:
    names, own = (*_TABULATED, "structure_factor", "correlation_length", "correlation"), runs.system.pair_observables
    measured = {name: replicates.measure(operator.attrgetter(name)) for name in names}
    return Overlap(
        betas=replicates.whole.betas,
        strengths={name: values[steps] for name, values in path_of(runs).items()},
        distribution=distribution,
        distribution_error=error,
        observables={name: replicates.measure(functools.partial(_own, name)) for name, _ in own},
        large_family_fraction=runs.family_exceeds_half.mean(0)[steps],
        replicates=replicates,
        fingerprint=fingerprint_of(runs),
        constants=constants_of(runs),
        **marks,
        **measured | fields.unknown_where(marks["in_field"], measured, *_FOR_NO_FIELD),
    )


def with_pairs(runs: RunsOrResult) -> Run:
    if (runs := checked_runs(runs)).pairs is None:
        raise ValueError("these runs recorded no overlaps: anneal with overlap=True")
    return runs


def _own(name: str, averages: PairAverages) -> AnyArray:
    return averages.observables[name]


def overlap(
    runs: RunsOrResult,
    *,
    pairs: str = "within",
    weights: str = "free_energy",
    exclude_large_families: bool = False,
    betas: Any = None,
) -> Overlap:
    """The distribution of q = Σ s s' / N, from runs made with `overlap=True`.

    For vectors, and for labels as the corners of a simplex, q is the matrix Σ s ⊗ s' / N. Then q² is the sum of its
    squared entries, and the distribution is that of its root.

    Args:
        pairs: "within" weights each run's own histogram, as the paper does; it stays biased while families
            are large. "across" pairs replicas of different runs with the product of their weights, and
            converges with the number of runs for any population. "independent" pairs run 0 with run 1, 2
            with 3 and so on (an odd last run is unused); with equal weights it is the paper's reference.
        weights: as for `estimate`.
        exclude_large_families: at each beta, leave out the runs in which a family exceeds half the
            population. This restores the symmetry of P(q), but selects against rare low-energy states.
        betas: analyse only these of the simulated betas, which saves time. A ramp gives all its steps.

    Example:
        >>> model = pajax.spin_glass(pajax.random_couplings(jax.random.key(1), (4, 4)))
        >>> runs = pajax.ensemble(jax.random.key(0), model, [0, 0.5, 1], runs=8, population=100, sweeps=5, overlap=True)
        >>> pajax.overlap(runs, pairs="across").distribution.shape
        (3, 17)
    """
    one_of("pairs", pairs, ("within", "across", "independent"))
    one_of("weights", weights, KINDS)
    options = (pairs, weights, exclude_large_families, betas)
    by_default = betas is None and options[:-1] == ("within", "free_energy", False)
    if isinstance(runs, HoldsRuns) and not isinstance(runs.runs, Run) and runs.overlap and by_default:
        return runs.overlap
    runs = with_pairs(runs)
    if pairs != "within" and (runs.shape or (1,))[-1] < 2:
        raise ValueError(f'pairs="{pairs}" needs two or more runs: use ensemble, or pairs="within"')
    return for_each_sample(lambda sample: _overlap_of_sample(sample, *options), runs)
