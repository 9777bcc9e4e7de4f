"""Means over pairs of replicas, with the replicates that give their errors."""

import dataclasses

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax.analysis.averaging.averages import Replicates, error_sources, largest_of
from pajax.analysis.averaging.jackknife import ratio_without_each
from pajax.measurements.structure_factor import second_moment_length
from pajax.records.columns import from_columns, pair_column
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

    def __getattr__(self, name: str) -> AnyArray:
        if "system" in vars(self) and name in self.system.pair_columns:
            return from_columns(self.means, self.system.pair_columns, name)
        raise AttributeError(f"the averages of pairs have no {name!r}")

    @property
    def observables(self) -> dict[str, AnyArray]:
        return {name: getattr(self, pair_column(name)) for name, _ in self.system.pair_observables}

    @property
    def binder(self) -> AnyArray:
        return (3 - self.mean_fourth / self.mean_square**2) / 2

    @property
    def susceptibility(self) -> AnyArray:
        return self.system.size * self.mean_square

    @property
    def correlation_length(self) -> AnyArray:
        if not self.system.structure_factor:
            return np.full(self.betas.shape, np.nan)
        return second_moment_length(self.susceptibility, self.structure_factor, self.system)


def pair_replicates(
    betas: np.ndarray, means: np.ndarray, without_runs: np.ndarray, pairs: Pairs, weights: np.ndarray, system: System
) -> Replicates:
    """Replicates that leave out runs. With few runs they also leave out blocks of pairs, which share their families.

    `weights` is `(M, T)`, and NaN where a family is so large that the blocks say nothing.
    """

    def averages(values: np.ndarray) -> PairAverages:
        return PairAverages(np.broadcast_to(betas, values.shape[:-1]), values, system)

    def by_blocks() -> Replicates:
        per_pair = weights[..., None, None] / pairs.counts.sum(2, keepdims=True, dtype=float)
        counts, sums = ((per_pair * x).swapaxes(1, 2).reshape(-1, *means.shape) for x in (pairs.counts, pairs.sums))
        whole, without = ratio_without_each(sums, counts)
        return Replicates(averages(means), averages(means + (without - whole)), (counts / counts.sum(0))[..., 0])

    return largest_of(
        error_sources(len(weights), lambda: Replicates(averages(means), averages(without_runs)), by_blocks)
    )


def with_unseen_pair(replicates: Replicates, weight: np.ndarray) -> Replicates:
    """Where all pairs agree on a value, the error allows for one more pair with 0.

    If they agree on 0, it is unknown.
    """
    means = replicates.whole.means
    alike = (abs(replicates.parts.means - means[None]) <= _ROUNDING * abs(means[None])).all(0)
    unseen = np.where(alike, np.where(means == 0, np.nan, means * (1 - weight[:, None])), means)
    return dataclasses.replace(replicates, unseen=dataclasses.replace(replicates.whole, means=unseen))
