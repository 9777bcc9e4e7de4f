"""The time to ln Z, with compiling."""

import jax
import numpy as np

import pajax
from experiments.bench.jax_peers import tempered_smc
from experiments.bench.timing import schedule, seconds_of

WANTED_ERROR = 0.01


def time_to_log_z(code: str, seed: int, side: int = 8, sweeps: int = 5, runs: int = 100) -> tuple[float, str]:
    """The error of a mean falls like the root of the time, from the measured error of one run."""
    model, betas, key = pajax.ferromagnet((side, side)), schedule(20), jax.random.key(seed)
    population = 4096 if code == "pajax" else 256
    theirs = None if code == "pajax" else tempered_smc(side, population, sweeps, betas)

    def log_z(count: int) -> np.ndarray:
        if theirs:
            return np.array([theirs(run_key) for run_key in jax.random.split(key, count)])
        result = pajax.ensemble(key, model, betas, runs=runs, population=population, sweeps=sweeps, progress=False)
        return model.log_z0 + np.asarray(result.log_q, float).sum(1)

    first = seconds_of(lambda: log_z(runs))[0]
    later = float(np.median([seconds_of(lambda: log_z(runs))[0] for _ in range(3)]))
    error = np.sqrt(np.mean((log_z(runs) - pajax.exact.solve(model, betas[-1]).log_z) ** 2))
    compiling, work = max(0, first - later), later / runs * (error / WANTED_ERROR) ** 2
    return compiling + work, f"{compiling:.2g} s compile; R = {population}: one run's error is {error:.2g}"
