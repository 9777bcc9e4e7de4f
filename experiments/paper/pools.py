"""Pools of independent runs. Of each, a small file keeps what the figures need, so the work resumes pool by pool."""

import dataclasses
import functools
import shutil
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pajax
from experiments.paper import overlaps, summaries
from experiments.paper.betas import (
    FERROMAGNET_STEP,
    GLASS_STEP,
    HARDNESS_BETA,
    HISTOGRAM_BETA,
    LAST_GLASS_BETA,
    schedule,
    steps_at,
)
from experiments.paper.groups import Groups
from experiments.paper.overlaps import Found, Overlaps
from experiments.paper.sizes import INFINITE, Job, Size
from experiments.paper.summaries import Summary
from pajax import Measurement

GLASS_SWEEPS = (2, 5, 10)
EXACT_QUANTITIES = ("energy", "free_energy", "heat_capacity")

PIECE = 250  # runs
SUMMARIES = Path(__file__).with_name("kept")  # of the standard size

_FLIPS_WORTH_A_CHECKPOINT = 5e12


@dataclasses.dataclass(frozen=True)
class Glass:
    groups: Groups  # at the multiples of 0.3, from 0.6 on
    summary: Summary

    @property
    def overlaps(self) -> Overlaps:
        """Only for θ ≥ 10."""
        return Overlaps.of(self.summary, self.groups)


def _key(name: str) -> jax.Array:
    return jax.random.key(zlib.crc32(name.encode()))


def glass_model(side: int, sample: int) -> pajax.SpinModel:
    return pajax.spin_glass(pajax.random_couplings(jax.random.fold_in(_key("couplings"), sample), (side, side)))


def _checked_summary(pool: pajax.Run, steps: np.ndarray, job: Job, names: tuple[str, ...]) -> Summary:
    summary = summaries.summary_of(pool, pajax.estimate(pool[:, None]), steps, names)
    Groups.of(summary, np.asarray(pool.betas[0], float), steps, job.side**2, job.population).check(pool)
    return summary


class Pools:
    def __init__(self, size: Size, folder: Path) -> None:
        self.size, self.folder = size, folder / size.name
        self.summaries = SUMMARIES if size.name == "standard" else self.folder

    def _kept(self, name: str, compute: Callable[[], Summary]) -> Summary:
        path = self.summaries / f"{name}.npz"
        if not path.exists():
            summaries.write(path, compute())
            shutil.rmtree(self.folder / "unfinished" / name, ignore_errors=True)
        return summaries.read(path)

    def _runs(self, name: str, job: Job, model: Any, betas: np.ndarray, sweeps: int, **options: Any) -> pajax.Run:
        """Their key comes from the name of their file."""
        options |= {"runs": job.runs, "population": job.population, "resampling": "nearest_integer", "energy_bins": 0}
        if job.runs * job.population * job.side**2 * len(betas) * (sweeps + 3) > _FLIPS_WORTH_A_CHECKPOINT:
            options["checkpoint"] = self.folder / "unfinished" / name
        return jax.device_get(pajax.ensemble(_key(name), model, betas, sweeps=sweeps, **options))

    def _in_pieces(self, name: str, job: Job, piece: Callable[[str, Job], Summary]) -> Summary:
        pieces = []
        for first in range(0, job.runs, PIECE):
            part = job._replace(runs=min(PIECE, job.runs - first))
            file = f"{name}-runs-{first}-{first + part.runs - 1}"
            pieces.append(self._kept(file, functools.partial(piece, file, part)))
        return summaries.joined(pieces)

    def ferromagnet(self, sweeps: int) -> Groups:
        job, last = self.size.ferromagnets[sweeps]
        betas = schedule(FERROMAGNET_STEP, last)
        if sweeps in self.size.quick_start:
            betas = np.concatenate([schedule(0.01, 0.09), 0.1 + schedule(0.015, 0.195), betas[betas > 0.309]])
        steps = np.flatnonzero(betas > (0 if sweeps == 10 else 0.379))

        def piece(name: str, part: Job) -> Summary:
            pool = self._runs(name, part, pajax.ferromagnet((job.side, job.side)), betas, sweeps)
            return _checked_summary(pool, steps, job, summaries.MEANS)

        summary = self._in_pieces(f"ferromagnet-{job.side}-{job.population}-{sweeps}", job, piece)
        return Groups.of(summary, betas, steps, job.side**2, job.population)

    def ferromagnet_exact(self, betas: np.ndarray) -> dict[str, np.ndarray]:
        """e, f and c. χ has no exact solution, and comes from the best equilibrated pool."""
        side, best = self.size.ferromagnets[40][0].side, self.ferromagnet(40).at(betas)
        solution = pajax.exact.solve(pajax.ferromagnet((side, side)), betas)
        susceptibility = best.weighted("susceptibility", np.arange(best.count)[None])[0]
        return {name: getattr(solution, name) for name in EXACT_QUANTITIES} | {"susceptibility": susceptibility}

    def histogram(self, side: int, sweeps: float) -> np.ndarray:
        """Each run's last ln Z."""
        ideal, betas = sweeps == INFINITE, schedule(FERROMAGNET_STEP, HISTOGRAM_BETA)
        job = self.size.histograms[side, sweeps]

        def piece(name: str, part: Job) -> Summary:
            model = (pajax.exact.ideal_ferromagnet if ideal else pajax.ferromagnet)((side, side))
            pool = self._runs(name, part, model, betas, 1 if ideal else int(sweeps))
            return {"log_z": pajax.estimate(pool[:, None]).log_z.value[:, -1:]}

        return self._in_pieces(f"histogram-{side}-{job.population}-{sweeps}", job, piece)["log_z"][:, 0]

    @functools.cached_property
    def samples(self) -> list[int]:
        """From the hardest to the easiest."""
        job, betas = self.size.glass._replace(runs=self.size.screening_runs), schedule(GLASS_STEP, HARDNESS_BETA)
        name = f"glass/screening-{job.side}-{job.population}-10-runs-{job.runs}-samples-{self.size.samples}"

        def screened() -> Summary:
            models = [glass_model(job.side, sample) for sample in range(self.size.samples)]
            return {"rho_t": np.asarray(self._runs(name, job, models, betas, 10).rho_t[..., -1]).mean(1)}

        return np.argsort(-self._kept(name, screened)["rho_t"], kind="stable").tolist()

    @property
    def hard(self) -> list[int]:
        return self.samples[: max(1, len(self.samples) // 5)]

    @property
    def by_hardness(self) -> dict[str, list[int]]:
        return {"hardest 20%": self.hard, "remaining 80%": self.samples[len(self.hard) :]}

    def _glass(
        self, name: str, job: Job, sample: int, last: float, sweeps: int, sizes: Any = (), **options: Any
    ) -> Glass:
        """`sizes` are the M for which groups get their overlaps."""
        name = f"glass/{name}-{sample}-{job.side}-{job.population}-{sweeps}-runs-{job.runs}"
        options = {"overlap": sweeps >= 10, "overlap_samples": 128} | options
        betas = schedule(GLASS_STEP, last)
        steps = steps_at(betas, schedule(0.3, last, 0.6))

        def simulated() -> Summary:
            pool = self._runs(name, job, glass_model(job.side, sample), betas, sweeps, **options)
            summary = _checked_summary(pool, steps, job, summaries.THERMAL)
            return summary | (overlaps.summary_of(pool, sizes) if options["overlap"] else {})

        summary = self._kept(name, simulated)
        return Glass(Groups.of(summary, betas, steps, job.side**2, job.population), summary)

    def glass(self, sample: int, sweeps: int) -> Glass:
        more = {(hard, 10): self.size.hard_runs for hard in self.hard}
        more |= dict.fromkeys([(self.samples[0], 5), (self.samples[-1], 10)], self.size.compared_runs)
        more |= {(self.samples[0], 10): self.size.hardest_runs}
        job, sizes = self.size.glass, {self.size.overlap_group}
        if (sample, sweeps) in more:
            job, sizes = job._replace(runs=more[sample, sweeps]), {*sizes, *self.size.groups, self.size.large_factor}
        return self._glass("sample", job, sample, LAST_GLASS_BETA, sweeps, sizes)

    def glass_exact(self, sample: int, betas: np.ndarray) -> dict[str, np.ndarray]:
        """e, f and c. Each beta can take seconds, so the results are kept."""
        side = self.size.glass.side

        def solved() -> Summary:
            solution = pajax.exact.solve(glass_model(side, sample), betas)
            return {name: np.asarray(getattr(solution, name))[None] for name in EXACT_QUANTITIES}

        kept = self._kept(f"glass/exact-{sample}-{side}-betas-{betas[0]:g}-{betas[-1]:g}-{len(betas)}", solved)
        return {name: values[0] for name, values in kept.items()}

    def paired(self, pairing: str) -> Overlaps:
        """The hardest sample with one of Wang's pairings."""
        job = self.size.glass._replace(runs=self.size.compared_runs)
        return self._glass(pairing, job, self.samples[0], HARDNESS_BETA, 10, overlap=pairing).overlaps

    def large(self, sample: int, sweeps: int) -> Glass:
        """Runs of size M R."""
        job = Job(self.size.glass.side, self.size.large_factor * self.size.glass.population, self.size.large_runs)
        return self._glass("large", job, sample, HARDNESS_BETA, sweeps)

    def reference(self, sample: int, pairs: str = "across") -> Found:
        """Well-equilibrated runs, weighted, stand in for the exact overlap."""
        job, sweeps = self.size.references[sample not in self.hard], self.size.reference_sweeps
        pool = self._glass("reference", job, sample, HARDNESS_BETA, sweeps, [job.runs], overlap_samples=1024)
        density, mean_abs = (part[0] for part in pool.overlaps.found[pairs, job.runs])
        return Found(Measurement(*((x + x[::-1]) / 2 for x in (density.value, density.error))), mean_abs)
