"""Means over pairs of replicas, with the replicates that give their errors."""

import dataclasses

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.jackknife import FEW_RUNS, ratio_without_each
from pajax.analysis.thermal.lengths import second_moment_length
from pajax.records.parts import Pairs
from pajax.records.system import System

_ROUNDING = 1e-12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PairAverages:
    """What a function given to `Overlap.derive` sees: arrays `(..., T)` with the names that `Overlap` has."""

    betas: AnyArray
    means: AnyArray  # (..., T, C)
    system: System = dataclasses.field(metadata={"static": True})

    @property
    def mean_abs(self) -> AnyArray:
        return self.means[..., 0]

    @property
    def mean_square(self) -> AnyArray:
        return self.means[..., 1]

    @property
    def mean_fourth(self) -> AnyArray:
        return self.means[..., 2]

    @property
    def link_overlap(self) -> AnyArray:
        return self.means[..., 3]

    @property
    def structure_factor(self) -> AnyArray:
        return self.means[..., 4 : 4 + self.system.waves]

    @property
    def observables(self) -> dict[str, AnyArray]:
        columns = self.system.pair_columns.items()
        return {name: self.means[..., at].reshape(*self.betas.shape, *shape) for name, (at, shape) in columns}

    @property
    def correlation(self) -> AnyArray:
        return self.means[..., self.system.pair_width - self.system.distances :]

    @property
    def binder(self) -> AnyArray:
        return (3 - self.mean_fourth / self.mean_square**2) / 2

    @property
    def susceptibility(self) -> AnyArray:
        return self.system.size * self.mean_square

    @property
    def correlation_length(self) -> AnyArray:
        if not self.system.waves:
            return np.full(self.betas.shape, np.nan)
        return second_moment_length(self.susceptibility, self.structure_factor, self.system)


def pair_replicates(
    betas: np.ndarray, means: np.ndarray, without_runs: np.ndarray, pairs: Pairs, weights: np.ndarray, system: System
) -> Replicates:
    """With few runs, blocks of neighbouring pairs are left out too. They share their families.

    `weights` is `(M, T)`, and NaN where a family is so large that the blocks say nothing.
    """

    def averages(values: np.ndarray) -> PairAverages:
        return PairAverages(np.broadcast_to(betas, values.shape[:-1]), values, system)

    if len(weights) > FEW_RUNS:
        return Replicates(averages(means), averages(without_runs))
    per_pair = weights[..., None, None] / pairs.counts.sum(2, keepdims=True, dtype=float)
    counts, sums = ((per_pair * x).swapaxes(1, 2).reshape(-1, *means.shape) for x in (pairs.counts, pairs.sums))
    whole, without = ratio_without_each(sums, counts)
    blocks = Replicates(averages(means), averages(means + (without - whole)), (counts / counts.sum(0))[..., 0])
    return blocks if len(weights) == 1 else Replicates(averages(means), averages(without_runs), floor=blocks)


def with_unseen_pair(replicates: Replicates, weight: np.ndarray) -> Replicates:
    """Where all pairs agree on a value, one more might have had 0. If they agree on 0, nothing tells its size."""
    means = replicates.whole.means
    alike = (abs(replicates.parts.means - means[None]) <= _ROUNDING * abs(means[None])).all(0)
    unseen = np.where(alike, np.where(means == 0, np.nan, means * (1 - weight[:, None])), means)
    return dataclasses.replace(replicates, unseen=dataclasses.replace(replicates.whole, means=unseen))
