"""The time to the ferromagnet's Binder cumulant at β_c within ±0.001, with cluster moves and without compiling.

Each code equilibrates and then stays at β_c. That second time is scaled by the error that its blocks of sweeps give.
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
    return seconds, f"{seconds:.2g} s ({setting}: {binder} in {warming + measuring:.2g} s)"


def _ours(side: int) -> tuple[float, str]:
    model, steps = pajax.ferromagnet((side, side), update="wolff"), 12 * _BLOCKS // CORES
    approach = np.append(CRITICAL_BETA * (1 - np.geomspace(1, 0.002, 12)), np.full(side // 3, CRITICAL_BETA))
    betas = np.append(approach, np.full(steps, CRITICAL_BETA))
    options: dict[str, Any] = {"runs": CORES, "population": 256, "energy_bins": 0, "progress": False}

    def anneal() -> pajax.Run:
        return jax.block_until_ready(pajax.ensemble(jax.random.key(0), model, betas, sweeps=1, **options))

    anneal()
    seconds, runs = _seconds(anneal)
    each = pajax.estimate(runs[:, None])
    moments = [each.derive(lambda a, p=power: a.moment("magnetization", p)).value[:, -steps:] for power in (2, 4)]  # type: ignore[misc]
    blocks = np.stack(moments, axis=-1).reshape(-1, 12, 2).mean(1)
    return _scaled(seconds * len(approach) / len(betas), seconds * steps / len(betas), blocks, "Wolff, R = 256")


def _theirs(side: int, mode: str) -> tuple[float, str]:
    from peapods import Ising

    model = Ising((side, side), temperatures=np.full(CORES, 1 / CRITICAL_BETA))

    def block(sweeps: int) -> np.ndarray:
        model.sample(sweeps, cluster_update_interval=1, cluster_mode=mode, warmup_ratio=0)
        return np.stack([model.mags2, model.mags4], axis=-1)

    warming = _seconds(lambda: block(side))[0]
    measuring, blocks = _seconds(lambda: np.concatenate([block(150) for _ in range(4 * _BLOCKS // CORES)]))
    return _scaled(warming, measuring, blocks, {"wolff": "Wolff", "sw": "Swendsen-Wang"}[mode])


def time_to_binder(code: str, side: int) -> str:
    return (_ours(side) if code == "pajax" else min(_theirs(side, mode) for mode in ("wolff", "sw")))[1]
