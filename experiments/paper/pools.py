"""Pools of independent runs. Each is a checkpoint folder, so it resumes, and grows when more runs are asked for."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pajax
from experiments.paper.sizes import INFINITE, Job, Size

FERROMAGNET_STEP, GLASS_STEP = 0.005, 0.03
HISTOGRAM_BETA, HARDNESS_BETA, LAST_GLASS_BETA = 0.44, 2.4, 3.0
CRITICAL_BETAS = np.arange(0.42, 0.4601, 0.005)
GLASS_SWEEPS = (2, 5, 10)
GLASS_EXACT_BETAS = np.array([0.6, 1.2, 1.8, 2.4, 3.0])
EXACT_QUANTITIES = ("energy", "free_energy", "heat_capacity")


def schedule(step: float, last: float, first: float = 0) -> np.ndarray:
    return step * np.arange(round(first / step), round(last / step) + 1)


def steps_at(simulated: Any, betas: Any) -> Any:
    """Where each of the betas, or a single one, stands in a schedule."""
    return np.abs(np.asarray(simulated) - np.asarray(betas)[..., None]).argmin(-1)


def glass_model(side: int, sample: int) -> pajax.SpinModel:
    return pajax.spin_glass(pajax.random_couplings(jax.random.key(sample), (side, side)))


def describe(job: Job) -> str:
    return f"L = {job.side}, R = {job.population}"


def ferromagnet_reference(best: pajax.Run, betas: np.ndarray) -> dict[str, np.ndarray]:
    """Exact e, f and c. χ comes from a well-equilibrated pool, and is NaN beyond its last beta."""
    solution, measured = pajax.exact.solve(pajax.ferromagnet(best.best_state.shape[1:]), betas), pajax.estimate(best)
    susceptibility = np.interp(betas - 1e-7, measured.betas, measured.susceptibility.value, right=np.nan)
    return {name: getattr(solution, name) for name in EXACT_QUANTITIES} | {"susceptibility": susceptibility}


class Pools:
    def __init__(self, size: Size, folder: Path) -> None:
        self.size, self.folder = size, folder / size.name

    def _pool(self, name: str, job: Job, betas: np.ndarray, sweeps: int, model: Any, **options: Any) -> pajax.Run:
        pool = pajax.ensemble(
            jax.random.key(zlib.crc32(name.encode())),
            model,
            betas,
            runs=job.runs,
            population=job.population,
            sweeps=sweeps,
            resampling="nearest_integer",
            energy_bins=0,
            checkpoint=self.folder / name,
            **options,
        )
        return jax.device_get(pool)

    def _kept(self, name: str, compute: Callable[[], Any]) -> np.ndarray:
        path = self.folder / f"{name}.npy"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            np.save(path.with_suffix(".part.npy"), compute())
            path.with_suffix(".part.npy").replace(path)
        return np.load(path)

    def _ferromagnet(self, name: str, job: Job, betas: np.ndarray, sweeps: int) -> pajax.Run:
        return self._pool(name, job, betas, sweeps, pajax.ferromagnet((job.side, job.side)))

    def _glass(self, name: str, job: Job, sample: int, last: float, sweeps: int, **options: Any) -> pajax.Run:
        options = {"overlap": True, "overlap_samples": 128, **options}
        betas, model = schedule(GLASS_STEP, last), glass_model(job.side, sample)
        return self._pool(f"{name}-{sample}-{sweeps}", job, betas, sweeps, model, **options)

    def _ranking(self, name: str, job: Job, samples: int) -> np.ndarray:
        models = [glass_model(job.side, sample) for sample in range(samples)]
        return pajax.hardness(self._pool(name, job, schedule(GLASS_STEP, HARDNESS_BETA), 10, models)).ranking

    def critical(self, reference: bool = False) -> pajax.Run:
        betas = schedule(FERROMAGNET_STEP, 0.46)
        if self.size.quick_start:
            betas = np.concatenate([schedule(0.01, 0.09), 0.1 + schedule(0.015, 0.195), betas[betas > 0.309]])
        if reference:
            return self._ferromagnet("critical-reference", self.size.critical_reference, betas, 40)
        return self._ferromagnet("critical", self.size.critical, betas, 2)

    def ferromagnet(self, sweeps: int) -> pajax.Run:
        job, last = self.size.ferromagnets[sweeps]
        return self._ferromagnet(f"ferromagnet-{sweeps}", job, schedule(FERROMAGNET_STEP, last), sweeps)

    def histogram(self, side: int, sweeps: float) -> np.ndarray:
        """Each run's last ln Z. It is kept, since even reopening a θ = ∞ pool takes minutes of exact counting."""
        name, job = f"histogram-{side}-{sweeps}", self.size.histograms[side, sweeps]
        betas = schedule(FERROMAGNET_STEP, HISTOGRAM_BETA)

        def log_z() -> Any:
            if sweeps == INFINITE:
                pool = self._pool(name, job, betas, 1, pajax.exact.ideal_ferromagnet((side, side)))
            else:
                pool = self._ferromagnet(name, job, betas, int(sweeps))
            return pajax.estimate(pool[:, None]).log_z.value[:, -1]

        return self._kept(f"{name}-{job.population}-{job.runs}", log_z)

    @functools.cached_property
    def samples(self) -> list[int]:
        """From the hardest to the easiest."""
        ranks = np.linspace(0, self.size.screened - 1, self.size.samples).round().astype(int)
        return self._ranking("screening", self.size.screening, self.size.screened)[ranks].tolist()

    @property
    def by_hardness(self) -> dict[str, list[int]]:
        hard = max(1, len(self.samples) // 5)
        return {"hardest 20%": self.samples[:hard], "remaining 80%": self.samples[hard:]}

    def glass(self, sample: int, sweeps: int) -> pajax.Run:
        job = self.size.glass
        if (sample, sweeps) == (self.samples[0], 10):
            job = job._replace(runs=self.size.hardest_runs)
        return self._glass("glass", job, sample, LAST_GLASS_BETA, sweeps, overlap=sweeps == 10)

    def glass_exact(self, sample: int, betas: np.ndarray, side: int | None = None) -> dict[str, np.ndarray]:
        """e, f and c. Each beta can take seconds, so the results are kept."""
        side = side or self.size.glass.side

        def solved() -> list:
            solution = pajax.exact.solve(glass_model(side, sample), betas)
            return [getattr(solution, name) for name in EXACT_QUANTITIES]

        values = self._kept(f"exact-{side}-{sample}-{zlib.crc32(betas.round(6).tobytes())}", solved)
        return dict(zip(EXACT_QUANTITIES, values, strict=True))

    def paired(self, pairing: str) -> pajax.Run:
        """The hardest sample with one of Wang's pairings."""
        return self._glass(pairing, self.size.glass, self.samples[0], HARDNESS_BETA, 10, overlap=pairing)

    def large(self, sample: int, sweeps: int) -> pajax.Run:
        """Runs of size M R."""
        job = Job(self.size.glass.side, self.size.large_factor * self.size.glass.population, self.size.large_runs)
        return self._glass("large", job, sample, HARDNESS_BETA, sweeps)

    def reference(self, sample: int) -> pajax.Run:
        """Large, well-equilibrated runs that stand in for the exact P(q)."""
        return self._glass("reference", self.size.reference, sample, HARDNESS_BETA, 25)

    @functools.cached_property
    def showcase_sample(self) -> int:
        return int(self._ranking("showcase-screening", self.size.showcase_screening, self.size.showcase_screened)[0])

    def showcase(self) -> pajax.Run:
        return self._glass(
            "showcase", self.size.showcase, self.showcase_sample, LAST_GLASS_BETA, 10, overlap_samples=256
        )

    def showcase_reference(self) -> pajax.Run:
        job, sweeps = self.size.showcase_reference
        return self._glass("showcase-reference", job, self.showcase_sample, HARDNESS_BETA, sweeps)
