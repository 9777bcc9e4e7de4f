"""P(q) in coarse bins, and ⟨|q|⟩, of single runs and of groups from one pool."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

import pajax
from experiments.paper.betas import HARDNESS_BETA, OVERLAP_BETAS, steps_at
from experiments.paper.groups import Groups, draw, mean_of
from experiments.paper.report import pooled
from experiments.paper.summaries import Summary
from pajax import Measurement

Q = np.linspace(-1, 1, 33)
SPACING = Q[1] - Q[0]


def mean_q(densities: np.ndarray) -> np.ndarray:
    """Exactly 0 in equilibrium, and raised by pairs of relatives."""
    return densities @ Q * SPACING


def methods(size: int) -> dict[str, tuple[str, int]]:
    """The choice of pairs, and M."""
    return {
        "one run": ("within", 1),
        "weighted, pairs within": ("within", size),
        "weighted, pairs across": ("across", size),
    }


class Found(NamedTuple):
    """For each of some disjoint groups of runs."""

    density: Measurement  # (groups, Q), at β = 2.4
    mean_abs: Measurement  # (groups, OVERLAP_BETAS)


def _density(distribution: np.ndarray) -> np.ndarray:
    """Each overlap is shared between the two nearest points of `Q`, which keeps ⟨q⟩."""
    q = np.linspace(-1, 1, distribution.shape[-1])
    return distribution @ np.maximum(0, 1 - np.abs(q[:, None] - Q) / SPACING) / SPACING


def _found(pool: pajax.Run, pairs: str, size: int) -> Summary:
    groups = pool[np.arange(len(pool) // size * size).reshape(-1, size)]
    result = pajax.overlap(
        groups, pairs=pairs, weights="equal" if pairs == "independent" else "free_energy", betas=OVERLAP_BETAS
    )
    parts = {"density": _density(result.distribution[:, -1]), "mean_abs": result.mean_abs.value}
    parts["mean_abs_error"] = result.mean_abs.error
    if size == len(pool):  # Else the groups scatter. Neighbouring overlaps move together, so their errors add.
        parts["density_error"] = _density(result.distribution_error[:, -1])
    return {f"{name} {pairs} {size}": np.asarray(values) for name, values in parts.items()}


def summary_of(pool: pajax.Run, sizes: Iterable[int]) -> Summary:
    """The overlaps of single runs, and of groups of each size M."""
    wanted = [("within", 1), *((pairs, size) for size in sizes if size > 1 for pairs in ("within", "across"))]
    wanted += [("independent", 2)] if ("across", 2) in wanted else []
    step = steps_at(pool.betas[0], HARDNESS_BETA)
    summary = {"large_family": np.asarray(pool.family_exceeds_half[:, step]), "rho_t": np.asarray(pool.rho_t[:, step])}
    for pairs, size in wanted:
        summary |= _found(pool, pairs, size)
    return summary


@dataclasses.dataclass(frozen=True)
class Overlaps:
    found: dict[tuple[str, int], Found]  # by the choice of pairs, and M
    weights: np.ndarray  # this and the next two: of each run, at β = 2.4
    large_family: np.ndarray
    rho_t: np.ndarray

    @classmethod
    def of(cls, summary: Summary, groups: Groups) -> Self:
        def measured(name: str, method: str) -> Measurement:
            value = summary[f"{name} {method}"]
            return Measurement(value, summary.get(f"{name}_error {method}", np.nan * value))

        kept = [name.split()[1:] for name in summary if name.startswith("density ")]
        found = {
            (pairs, int(size)): Found(*(measured(name, f"{pairs} {size}") for name in Found._fields))
            for pairs, size in kept
        }
        weights = groups.at(np.array([HARDNESS_BETA])).weights(np.arange(groups.count)[None]).ravel()
        return cls(found, weights, summary["large_family"] > 0, summary["rho_t"])

    @property
    def count(self) -> int:
        return len(self.weights)

    def densities(self, pairs: str = "within", size: int = 1) -> np.ndarray:
        return np.asarray(self.found[pairs, size].density.value)

    def mean_abs(self, pairs: str, size: int) -> Measurement:
        """The mean over the groups. A few groups have no reliable scatter, so their own errors count."""
        each = self.found[pairs, size].mean_abs
        groups = self.count // size
        return mean_of(each.value) if size < groups else pooled([each[group] for group in range(groups)])

    def bias_removed(self, size: int, reference: Measurement) -> Measurement:
        """|bias| of ⟨|q|⟩ at β = 2.4 in single runs, less that in weighted groups of the same runs.

        Both share their runs and their reference, so the difference is taken group by group. The reference's error
        cancels unless the two biases differ in sign.
        """
        weighted = self.found["within", size].mean_abs.value[:, -1]
        plain = self.found["within", 1].mean_abs.value[: len(weighted) * size, -1].reshape(-1, size).mean(1)
        signs = np.sign([plain.mean() - reference.value, weighted.mean() - reference.value])
        removed = mean_of(signs[0] * (plain - reference.value) - signs[1] * (weighted - reference.value))
        return Measurement(removed.value, np.hypot(removed.error, (signs[0] - signs[1]) * reference.error))

    def mean(self, members: np.ndarray, size: int) -> np.ndarray:
        """The paper's Σ w P̂(q), averaged over many groups of the members."""
        groups = draw(members, size)
        weights = self.weights[groups] / self.weights[groups].sum(1, keepdims=True)
        return np.einsum("gm,gmq->q", weights, self.densities()[groups]) / len(groups)
