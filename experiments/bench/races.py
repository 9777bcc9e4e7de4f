"""The time to an answer, without compiling. Each gives a line of text."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import pajax
from experiments.bench.jax_peers import tempered_smc
from experiments.bench.native_peers import dwave_energies
from experiments.bench.timing import schedule

WANTED_ERROR = 0.01
G11_ENERGY = -1094
_SECONDS_A_SETTING = 8


def time_to_log_z(code: str, side: int = 8, sweeps: int = 5, runs: int = 100) -> str:
    """The error of a mean falls like the root of the time, from the measured error of one run."""
    model, betas, key = pajax.ferromagnet((side, side)), schedule(20), jax.random.key(0)
    population = 4096 if code == "pajax" else 256
    theirs = None if code == "pajax" else tempered_smc(side, population, sweeps, betas)

    def log_z(count: int) -> np.ndarray:
        if theirs:
            return np.array([theirs(run_key) for run_key in jax.random.split(key, count)])
        result = pajax.ensemble(key, model, betas, runs=runs, population=population, sweeps=sweeps, progress=False)
        return model.log_z0 + np.asarray(result.log_q, float).sum(1)

    log_z(1)
    start = time.perf_counter()
    values = log_z(runs)
    seconds = (time.perf_counter() - start) / runs
    error = np.sqrt(np.mean((values - pajax.exact.solve(model, betas[-1]).log_z) ** 2))
    return f"{seconds * (error / WANTED_ERROR) ** 2:.3g} s (R = {population}: error {error:.2g} in {seconds:.2g} s)"


def _time_to_hit(attempt: Callable[[int], np.ndarray], setting: str) -> tuple[float, str]:
    """The expected time to the first success."""
    attempt(0)
    start, energies = time.perf_counter(), np.zeros(0)
    while time.perf_counter() - start < _SECONDS_A_SETTING:
        energies = np.append(energies, attempt(1 + len(energies)))
    hits = np.count_nonzero(energies <= G11_ENERGY)
    seconds = (time.perf_counter() - start) / hits if hits else math.inf
    return seconds, f"{seconds:.2g} s ({setting}: {hits} hits in {len(energies)} tries)"


def time_to_best_cut(code: str, path: Path) -> str:
    """With the best of three settings."""
    model = pajax.read_instance(path, "maxcut").model

    def with_sweeps(sweeps: int) -> tuple[float, str]:
        def ours(seed: int) -> np.ndarray:
            best = pajax.minimize(jax.random.key(seed), model, population=256, sweeps=sweeps, progress=False)
            return np.array([best.energy])

        def theirs(seed: int) -> np.ndarray:
            return dwave_energies(model.edges, model.couplings, max(1, 30_000 // sweeps), seed, num_sweeps=sweeps)

        if code == "pajax":
            return _time_to_hit(ours, f"R = 256, θ = {sweeps}")
        return _time_to_hit(theirs, f"{sweeps} sweeps")

    return min(map(with_sweeps, (2, 5, 15) if code == "pajax" else (1000, 5000, 30_000)))[1]
