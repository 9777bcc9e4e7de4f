"""Weighted averages over thousands of groups of M runs from one pool, with errors that allow for the reuse."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.optimize
import scipy.special

import pajax
from experiments.paper.betas import steps_at
from experiments.paper.summaries import MEANS, Summary
from pajax import Measurement

QUANTITIES = ("energy", "free_energy", "heat_capacity", "susceptibility")
SYMBOLS = {"energy": "e", "free_energy": "f", "heat_capacity": "c", "susceptibility": "χ"}

_RUNS_DRAWN = 8000


def draw(members: np.ndarray, size: int, least_orders: int = 1) -> np.ndarray:
    """`(groups, size)`: random groups that use each member equally often, or a bias would drown in drawing noise."""
    generator, length = np.random.default_rng([size, *members]), np.lcm(len(members), size)
    orders = 1 if size in (1, len(members)) else max(least_orders, _RUNS_DRAWN // length)
    return np.concatenate([np.resize(generator.permutation(members), length) for _ in range(orders)]).reshape(-1, size)


def sizes_for(runs: int, wanted: tuple[int, ...]) -> list[int]:
    """The M for which half the runs make at least two groups."""
    return [size for size in wanted if 4 * size <= runs]


def by_halves(statistic: Callable[..., Any], count: int, repeats: int = 24) -> Measurement:
    """A statistic of a pool's members. Its spread over random halves of them is the error of the whole.

    `experiments/paper/coverage.py` checks that with heavy-tailed weights.
    """
    generator = np.random.default_rng(count)
    halves = [statistic(generator.permutation(count)[: count // 2]) for _ in range(repeats)]
    return Measurement(np.asarray(statistic(np.arange(count))), np.std(halves, axis=0, ddof=1))


def mean_of(values: np.ndarray) -> Measurement:
    """Of independent values along axis 0."""
    return Measurement(np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(len(values)))


def fit_power(sizes: np.ndarray, biases: np.ndarray, pool: float = np.inf) -> tuple[float, float]:
    """a and b of a M^-b by least squares. Biases measured against a whole pool lack that pool's own."""

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return parameters[0] * (sizes ** -parameters[1] - pool ** -parameters[1]) - biases / biases[0]

    scale, exponent = scipy.optimize.least_squares(residuals, [1, 0.7], bounds=([0, 0.01], [np.inf, 3])).x
    return scale * biases[0], exponent


@dataclasses.dataclass(frozen=True)
class Groups:
    """Recombines each run's own estimates, which is far quicker than an `estimate` for every group."""

    betas: np.ndarray
    steps: np.ndarray  # where they stand in the schedule
    single: dict[str, np.ndarray]  # (runs, betas)
    spins: int
    _weights: np.ndarray  # (runs, all steps)
    _q: np.ndarray  # likewise
    _log_z0: float

    @classmethod
    def of(cls, summary: Summary, betas: np.ndarray, steps: np.ndarray, spins: int, population: int) -> Self:
        """`betas` are the whole schedule, and `steps` those that the summary has estimates for."""
        log_q, log_z0 = np.asarray(summary["log_q"], float), spins * np.log(2)
        log_z, log_size = log_z0 + log_q.cumsum(1), np.log(summary["population_size"] / population)
        simplified = log_z + log_size
        single = {name: summary[name] for name in MEANS if name in summary} | {
            "log_z": log_z[:, steps],
            "free_energy": -log_z[:, steps] / (betas[steps] * spins),
            "simplified weight": scipy.special.softmax(simplified, 0)[:, steps],
        }
        weights = scipy.special.softmax(log_z + log_size.cumsum(1), 0)
        return cls(betas[steps], steps, single, spins, weights, np.exp(log_q), log_z0)

    def check(self, pool: pajax.Run) -> None:
        """The first three runs, as a group, against `estimate`."""
        direct = pajax.estimate(pool[:3])
        for name in (name for name in QUANTITIES if name in self.single):
            expected = getattr(direct, name).value[self.steps]
            np.testing.assert_allclose(self.weighted(name, np.arange(3)[None])[0], expected, 1e-5, 1e-12)

    @property
    def count(self) -> int:
        return len(self._weights)

    def at(self, betas: np.ndarray) -> Self:
        kept = steps_at(self.betas, betas)
        np.testing.assert_allclose(self.betas[kept], betas, 1e-6)
        single = {name: values[:, kept] for name, values in self.single.items()}
        return dataclasses.replace(self, betas=self.betas[kept], steps=self.steps[kept], single=single)

    def weights(self, groups: np.ndarray) -> np.ndarray:
        weights = self._weights[groups[..., None], self.steps]
        return weights / weights.sum(1, keepdims=True)

    def configurational(self, name: str, groups: np.ndarray) -> np.ndarray:
        """Σ w x̂, `(groups, betas)`: right for a mean, and wrong for a variance."""
        return (self.weights(groups) * self.single[name][groups]).sum(1)

    def weighted(self, name: str, groups: np.ndarray) -> np.ndarray:
        if name == "free_energy":
            earlier = self._weights[groups, : self.steps.max()]
            log_q = np.log((earlier * self._q[groups, 1 : self.steps.max() + 1]).sum(1) / earlier.sum(1))
            return -(self._log_z0 + log_q.cumsum(1)[:, self.steps - 1]) / (self.betas * self.spins)
        if name == "energy":
            return self.configurational(name, groups)
        mean, power = ("energy", 2) if name == "heat_capacity" else ("magnetization", 1)
        spread = (self.single[mean][groups] - self.configurational(mean, groups)[:, None]) ** 2
        between_runs = self.betas**power * self.spins * (self.weights(groups) * spread).sum(1)
        return self.configurational(name, groups) + between_runs

    def bias(self, name: str, members: np.ndarray, size: int) -> np.ndarray:
        """From groups less all the members together, where most noise cancels.

        The members' own small bias is put back as if bias fell like 1/M.
        """
        excess = self.weighted(name, draw(members, size)).mean(0) - self.weighted(name, members[None])[0]
        return excess / (1 - size / len(members))
