"""Small jobs in a new process, after the imports: on a machine that has never run pajax, and on one that has."""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np


def _three_sizes(pajax: Any, key: jax.Array) -> None:
    for side in (8, 12, 20):
        model, betas = pajax.potts((side, side), 3), np.linspace(0.9, 1.1, 5)
        pajax.simulate(key, model, betas, errors={"energy": 0.002}, progress=False)


def _new_lattice(pajax: Any, key: jax.Array) -> None:
    model, betas = pajax.ferromagnet((10, 14)), np.linspace(0, 0.5, 21)
    jax.block_until_ready(pajax.ensemble(key, model, betas, runs=8, population=1000, sweeps=5))


def _new_target(pajax: Any, key: jax.Array) -> None:
    target = pajax.Target.from_energy(
        sample=lambda key: jax.random.normal(key, (4,)),
        log_prior=lambda x: -(x**2).sum() / 2,
        energy=lambda x: 3 * ((x**2 - 1) ** 2).sum(),
    )
    pajax.simulate(key, target, errors={"log_z": 0.05}, progress=False)


JOBS = {
    "`simulate` for the 3-state Potts model at L = 8, 12 and 20": _three_sizes,
    "`ensemble` on a new lattice": _new_lattice,
    "`simulate` for a new `Target`": _new_target,
}


def seconds(code: tuple[Path | None, bool], seed: int, name: str) -> tuple[float, str]:
    """`code` is a checkout of pajax in place of this one, and whether its cache starts empty."""
    checkout, very_first = code
    if checkout:
        sys.path.insert(0, str(checkout))
    import pajax  # here, once its place is known

    if checkout and not Path(pajax.__file__).resolve().is_relative_to(checkout.resolve()):
        raise ImportError(f"pajax was imported from {pajax.__file__}, and not from {checkout}")
    with tempfile.TemporaryDirectory() as empty:
        if very_first:
            os.environ["PAJAX_CACHE_DIR"] = empty
        key, start = jax.random.key(seed), time.perf_counter()
        JOBS[name](pajax, key)
        return time.perf_counter() - start, ""
