"""The time to the ferromagnet's Binder cumulant at β_c within ±0.001.

pajax gets one cold call of `simulate`, with its pilots and its compiling. peapods equilibrates and then stays at β_c,
with its better cluster move. That second time is scaled by the error that its blocks of sweeps give.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import pajax
from experiments.bench.native_peers import CORES

CRITICAL_BETA, WANTED_ERROR = np.log(1 + 2**0.5) / 2, 0.001
_BLOCKS = 32


def _seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.perf_counter(), work()
    return time.perf_counter() - start, result


def _scaled(warming: float, measuring: float, moments: np.ndarray, setting: str) -> tuple[float, str]:
    """From ⟨m²⟩ and ⟨m⁴⟩ of each block."""
    binder = pajax.disorder_average(pajax.Measurement(moments, np.nan), lambda m: 1 - m[..., 1] / (3 * m[..., 0] ** 2))
    seconds = warming + measuring * (binder.error / WANTED_ERROR) ** 2
    return seconds, f"{setting}: {binder} in {warming + measuring:.2g} s"


def _ours(side: int, seed: int) -> tuple[float, str]:
    def simulated() -> Any:
        model, errors = pajax.ferromagnet((side, side)), {"binder": WANTED_ERROR}
        return pajax.simulate(jax.random.key(seed), model, CRITICAL_BETA, errors=errors, progress=False)

    seconds, result = _seconds(simulated)
    return seconds if result.reached else np.inf, str(result.estimates.binder[0])


def _theirs(side: int, mode: str) -> tuple[float, str]:
    from peapods import Ising

    model = Ising((side, side), temperatures=np.full(CORES, 1 / CRITICAL_BETA))

    def block(sweeps: int) -> np.ndarray:
        model.sample(sweeps, cluster_update_interval=1, cluster_mode=mode, warmup_ratio=0)
        return np.stack([model.mags2, model.mags4], axis=-1)

    warming = _seconds(lambda: block(side))[0]
    measuring, blocks = _seconds(lambda: np.concatenate([block(100) for _ in range(2 * _BLOCKS // CORES)]))
    return _scaled(warming, measuring, blocks, {"wolff": "Wolff", "sw": "Swendsen-Wang"}[mode])


def time_to_binder(code: str, side: int, seed: int) -> tuple[float, str]:
    return _ours(side, seed) if code == "pajax" else min(_theirs(side, mode) for mode in ("wolff", "sw"))
