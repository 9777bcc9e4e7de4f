"""P(q) in coarse bins, and averages of it over groups, for the scripts on the overlap."""

from typing import Any

import numpy as np

import pajax
from experiments.paper.groups import draw, mean_of
from experiments.paper.pools import HARDNESS_BETA, Pools, steps_at
from pajax import Measurement

Q = np.linspace(-1, 1, 33)


def density(distribution: np.ndarray) -> np.ndarray:
    """At `Q`. Each overlap is shared between the two nearest points, which keeps ⟨q⟩."""
    q, spacing = np.linspace(-1, 1, distribution.shape[-1]), Q[1] - Q[0]
    return distribution @ np.maximum(0, 1 - np.abs(q[:, None] - Q) / spacing) / spacing


def mean_q(densities: np.ndarray) -> np.ndarray:
    """Exactly 0 in equilibrium, and raised by pairs of relatives."""
    return densities @ Q * (Q[1] - Q[0])


def densities_of(groups: pajax.Run, **options: Any) -> np.ndarray:
    """`(groups, Q)`, from runs of shape `(groups, M)`."""
    return density(pajax.overlap(groups, betas=[HARDNESS_BETA], **options).distribution[:, 0])


def disjoint(pool: pajax.Run, size: int) -> pajax.Run:
    return pool[np.arange(len(pool) // size * size).reshape(-1, size)]


def reference_density(pools: Pools, sample: int) -> Measurement:
    each = densities_of(pools.reference(sample)[:, None])
    return mean_of((each + each[:, ::-1]) / 2)


class WithinRuns:
    """The paper's Σ w P̂(q) for any group of a pool, from each run's own histogram."""

    def __init__(self, pool: pajax.Run) -> None:
        self.count, self.single = len(pool), densities_of(pool[:, None])
        self._weights = pajax.weights(pool)[:, steps_at(pool.betas[0], HARDNESS_BETA)]

    def mean(self, members: np.ndarray, size: int) -> np.ndarray:
        groups = draw(members, size)
        weights = self._weights[groups] / self._weights[groups].sum(1, keepdims=True)
        return np.einsum("gm,gmq->q", weights, self.single[groups]) / len(groups)
