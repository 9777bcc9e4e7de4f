"""Pools of independent runs. Each is a checkpoint folder, so it resumes, and grows when more runs are asked for."""

import functools
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pajax
from experiments.paper.sizes import INFINITE, Size

FERROMAGNET_STEP, GLASS_STEP = 0.005, 0.03
HISTOGRAM_BETA, HARDNESS_BETA, LAST_GLASS_BETA = 0.44, 2.4, 3.0
GLASS_SWEEPS = (2, 5, 10)
GLASS_EXACT_BETAS = np.array([0.6, 1.2, 1.8, 2.4, 3.0])
EXACT_QUANTITIES = ("energy", "free_energy", "heat_capacity")


def schedule(step: float, last: float) -> np.ndarray:
    return step * np.arange(round(last / step) + 1)


class Pools:
    def __init__(self, size: Size, folder: Path) -> None:
        self.size, self.folder = size, folder / size.name

    def _pool(self, name: str, model: Any, betas: np.ndarray, runs: int, sweeps: int, **options: Any) -> pajax.Run:
        pool = pajax.ensemble(
            jax.random.key(zlib.crc32(name.encode())),
            model,
            betas,
            runs=runs,
            sweeps=sweeps,
            resampling="nearest_integer",
            energy_bins=0,
            checkpoint=self.folder / name,
            **{"population": self.size.population, **options},
        )
        return jax.device_get(pool)

    @property
    def ferromagnet_model(self) -> pajax.SpinModel:
        return pajax.ferromagnet((self.size.side,) * 2)

    def ferromagnet(self, sweeps: int) -> pajax.Run:
        runs, last = self.size.ferromagnet_runs[sweeps]
        return self._pool(f"fm-{sweeps}", self.ferromagnet_model, schedule(FERROMAGNET_STEP, last), runs, sweeps)

    def ferromagnet_reference(self, betas: np.ndarray) -> dict[str, np.ndarray]:
        """Exact e, f and c. χ comes from the best equilibrated pool, and is NaN beyond its last beta."""
        solution = pajax.exact.solve(self.ferromagnet_model, betas)
        best = pajax.estimate(self.ferromagnet(max(self.size.ferromagnet_runs)))
        susceptibility = np.interp(betas, best.betas, best.susceptibility.value, right=np.nan)
        return {name: getattr(solution, name) for name in EXACT_QUANTITIES} | {"susceptibility": susceptibility}

    def histogram(self, side: int, sweeps: float) -> pajax.Run:
        ideal = sweeps == INFINITE
        model = pajax.exact.ideal_ferromagnet((side, side)) if ideal else pajax.ferromagnet((side, side))
        betas, runs = schedule(FERROMAGNET_STEP, HISTOGRAM_BETA), self.size.histogram_runs[side, sweeps]
        return self._pool(f"histogram-{side}-{sweeps}", model, betas, runs, 1 if ideal else int(sweeps))

    def glass_model(self, sample: int) -> pajax.SpinModel:
        return pajax.spin_glass(pajax.random_couplings(jax.random.key(sample), (self.size.glass_side,) * 2))

    @functools.cached_property
    def hardness(self) -> Any:
        models = [self.glass_model(sample) for sample in range(self.size.screened)]
        betas = schedule(GLASS_STEP, HARDNESS_BETA)
        return pajax.hardness(self._pool("screening", models, betas, self.size.screening_runs, 10))

    @property
    def samples(self) -> list[int]:
        """From the hardest to the easiest."""
        ranks = np.linspace(0, self.size.screened - 1, self.size.samples).round().astype(int)
        return self.hardness.ranking[ranks].tolist()

    @property
    def by_hardness(self) -> dict[str, list[int]]:
        hard = max(1, len(self.samples) // 5)
        return {"hardest 20%": self.samples[:hard], "remaining 80%": self.samples[hard:]}

    def glass(self, sample: int, sweeps: int) -> pajax.Run:
        runs = self.size.hardest_runs if (sample, sweeps) == (self.samples[0], 10) else self.size.glass_runs
        model, betas = self.glass_model(sample), schedule(GLASS_STEP, LAST_GLASS_BETA)
        return self._pool(
            f"sg-{sample}-{sweeps}", model, betas, runs, sweeps, overlap=sweeps == 10, overlap_samples=128
        )

    def glass_exact(self, sample: int, betas: np.ndarray) -> dict[str, np.ndarray]:
        """e, f and c. Each beta takes seconds, so the results are kept."""
        path = self.folder / f"exact-{sample}-{zlib.crc32(betas.round(6).tobytes())}.npy"
        if not path.exists():
            solution = pajax.exact.solve(self.glass_model(sample), betas)
            np.save(path.with_suffix(".part.npy"), [getattr(solution, name) for name in EXACT_QUANTITIES])
            path.with_suffix(".part.npy").replace(path)
        return dict(zip(EXACT_QUANTITIES, np.load(path), strict=True))

    def paired(self, pairing: str) -> pajax.Run:
        """The hardest sample with one of Wang's pairings."""
        model, betas = self.glass_model(self.samples[0]), schedule(GLASS_STEP, HARDNESS_BETA)
        return self._pool(pairing, model, betas, self.size.pairing_runs, 10, overlap=pairing, overlap_samples=1)

    def large(self, sample: int, sweeps: int) -> pajax.Run:
        """Runs of size M R."""
        model, betas = self.glass_model(sample), schedule(GLASS_STEP, HARDNESS_BETA)
        options = {"population": self.size.large_factor * self.size.population, "overlap": True, "overlap_samples": 1}
        return self._pool(f"large-{sample}-{sweeps}", model, betas, self.size.large_runs, sweeps, **options)

    def reference(self, sample: int) -> pajax.Run:
        """Large, well-equilibrated runs that stand in for the exact P(q)."""
        model, betas = self.glass_model(sample), schedule(GLASS_STEP, HARDNESS_BETA)
        options = {"population": self.size.reference_population, "overlap": True, "overlap_samples": 2048}
        return self._pool(f"reference-{sample}", model, betas, self.size.reference_runs, 25, **options)
