"""Whole anneals by pajax, with resampling and measurement."""

from typing import Any

import jax

import pajax
from experiments.bench.timing import Timing, schedule, timed


def hardware() -> str:
    devices = jax.devices()
    return f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}"


def anneal(
    shape: tuple[int, ...] = (64, 64),
    couplings: str | None = None,
    population: int = 20_000,
    sweeps: int = 10,
    steps: int = 20,
    runs: int | None = None,
    **options: Any,
) -> Timing:
    key = jax.random.key(0)
    model = pajax.spin_glass(pajax.random_couplings(key, shape, couplings)) if couplings else pajax.ferromagnet(shape)
    options |= {"population": population, "sweeps": sweeps, "progress": False}

    def work() -> None:
        job = (key, model, schedule(steps))
        jax.block_until_ready(pajax.ensemble(*job, runs=runs, **options) if runs else pajax.anneal(*job, **options))

    return timed(work, (runs or 1) * population * model.num_spins * sweeps * steps)
