"""`make calibration`: how often `diagnose` passes a result, and how often a passed result is wrong."""

import argparse
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.stats

import pajax
from experiments.worked_targets import NOISE, PRIOR_MEAN, squared_parameters

SWEEPS = (1, 2, 3, 5, 10, 20)
GROUP_SIZES = (1, 2, 3, 8, 30)
POPULATION, POOL = 2048, 480
QUANTITIES = ("log_z", "energy", "heat_capacity")

MOST_MISSES, LEAST_PASSES, SAFE_SHARE = 0.12, 0.9, 1 / 50
NOISE_LEVEL = 0.025  # a cell fails if it would be this unlikely at the allowed rate


class Case(NamedTuple):
    model: pajax.SpinModel | pajax.Target
    betas: np.ndarray
    exact: list[float]  # the quantities at the last beta
    population: int = POPULATION
    dwell: int = 1  # at the last beta
    sweeps: tuple[int, ...] = SWEEPS


def spins(model: pajax.SpinModel, betas: np.ndarray) -> Case:
    solution = pajax.exact.solve(model, betas[-1:])
    return Case(model, betas, [getattr(solution, name)[0] for name in QUANTITIES])


def ferromagnet(side: int, steps: int) -> Case:
    return spins(pajax.ferromagnet((side, side)), np.linspace(0, 0.45, steps + 1))


def with_clusters(side: int, steps: int) -> Case:
    """A small population that dwells, with about the fewest families that pass."""
    case = spins(pajax.ferromagnet((side, side), update="wolff"), np.linspace(0, 0.45, steps + 1))
    return case._replace(population=256, dwell=20, sweeps=(2, 3, 5))


def glass() -> Case:
    return spins(pajax.spin_glass(pajax.random_couplings(jax.random.key(1), (16, 16))), np.linspace(0, 2, 61))


def posterior() -> Case:
    """The coordinates are independent, so each is an integral along a line."""
    data, (x, spacing) = np.array([1.0, 2.0, 0.8, 1.4, 0.5, 1.7]), np.linspace(-8, 8, 40_001, retstep=True)
    energy = -scipy.stats.norm.logpdf(data[:, None], x[None] ** 2, NOISE)
    density = scipy.stats.norm.pdf(x[None], PRIOR_MEAN) * np.exp(-energy) * spacing
    mean, square = (np.average(energy**power, axis=1, weights=density) for power in (1, 2))
    exact = [np.log(density.sum(1)).sum(), mean.sum(), (square - mean**2).sum()]
    return Case(squared_parameters(data), np.linspace(0, 1, 31) ** 4, exact)


CASES: dict[str, Callable[[], Case]] = {
    "ferromagnet, L = 16": lambda: ferromagnet(16, 23),
    "ferromagnet, L = 32": lambda: ferromagnet(32, 45),
    "ferromagnet, L = 64": lambda: ferromagnet(64, 90),
    "±J glass, L = 16": glass,
    "posterior": posterior,
    "clusters, L = 32": lambda: with_clusters(32, 60),
    "clusters, L = 48": lambda: with_clusters(48, 120),
}


class Cell(NamedTuple):
    """Disjoint groups of M runs."""

    passed: np.ndarray
    missed: np.ndarray  # (groups, quantities): by two error bars, or with no error bar
    share: np.ndarray  # the largest ρ_t / R

    @property
    def misses(self) -> int:
        """Among the passed, of the worst quantity."""
        return int(self.missed[self.passed].sum(0).max())

    def honest(self, level: float = NOISE_LEVEL) -> bool:
        return scipy.stats.binom.sf(self.misses - 1, self.passed.sum(), MOST_MISSES) > level

    @property
    def safe(self) -> np.ndarray:
        return (self.share < SAFE_SHARE) & ~self.missed.any(1)

    def lenient(self, level: float = NOISE_LEVEL) -> bool:
        return scipy.stats.binom.cdf(self.passed[self.safe].sum(), self.safe.sum(), LEAST_PASSES) > level

    def __str__(self) -> str:
        text = f"{self.misses} / {self.passed.sum()}" if self.passed.any() else "–"
        return text if self.honest() and self.lenient() else f"**{text}**"


def row(case: Case, sweeps: int, seed: int, pool: int = POOL) -> dict[int, Cell]:
    options: dict[str, Any] = {"runs": pool, "population": case.population, "sweeps": sweeps, "energy_bins": 0}
    options["dwell"] = np.append(np.ones(len(case.betas) - 1, int), case.dwell)
    runs = jax.device_get(pajax.ensemble(jax.random.key(seed), case.model, case.betas, **options))

    def cell(size: int) -> Cell:
        groups = runs[np.arange(pool - pool % size).reshape(-1, size)]
        estimates = pajax.estimate(groups)
        found = [getattr(estimates, name)[:, -1] for name in QUANTITIES]
        covered = [abs(ours.value - exact) < 2 * ours.error for ours, exact in zip(found, case.exact, strict=True)]
        share = (groups.rho_t / groups.population_size).mean(1).max(1)
        return Cell(~estimates.doubtful.any(1), ~np.transpose(covered), share)

    return {size: cell(size) for size in GROUP_SIZES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", type=Path, default=Path("pools/calibration"), help="finished rows are kept here")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the models' names")
    options = parser.parse_args()
    folder = options.pools
    folder.mkdir(parents=True, exist_ok=True)
    print("| model | θ | R / ρ_t |", *(f"M = {size} |" for size in GROUP_SIZES))
    print("|---" * (3 + len(GROUP_SIZES)) + "|")
    cells = []
    for number, (name, make) in enumerate(CASES.items()):
        if not any(part in name for part in options.only):
            continue
        case, pool = make(), POOL // 2 if name.endswith(("48", "64")) else POOL
        for sweeps in case.sweeps:
            path = folder / f"{number}-{sweeps}.pickle"
            if not path.exists():
                path.with_suffix(".part").write_bytes(pickle.dumps(row(case, sweeps, 100 * number + sweeps, pool)))
                path.with_suffix(".part").replace(path)
            found = pickle.loads(path.read_bytes())
            cells += found.values()
            label = name if sweeps == case.sweeps[0] else ""
            print(f"| {label} | {sweeps} | {1 / found[1].share.mean():.0f} |", *(f"{c} |" for c in found.values()))
    missed = np.concatenate([cell.missed[cell.passed] for cell in cells])
    safe = np.concatenate([cell.passed[cell.safe] for cell in cells])
    print(f"\nOf {len(missed)} passed results,", *(f"{rate:.1%}" for rate in missed.mean(0)), f"miss {QUANTITIES}.")
    print(f"Of {len(safe)} right results with rho_t below R/50, {safe.sum()} pass.")
    print(f"{sum(not (cell.honest() and cell.lenient()) for cell in cells)} of {len(cells)} cells fail (in bold).")


if __name__ == "__main__":
    main()
