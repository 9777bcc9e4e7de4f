"""Do the random bits that replicas share add to var(ln Z), and so lower the ferromagnet's exponents at θ = 2?

With couplings of one size, 32 replicas share the low bits of their random numbers. If the two axes differ in the last
digit, the native engine gives each replica a byte of its own instead, while the physics stays the same.
"""

import argparse

import jax
import numpy as np

import pajax
from experiments.paper.betas import CRITICAL_BETAS, FERROMAGNET_STEP, schedule
from experiments.paper.groups import mean_of
from experiments.paper.report import difference

SIDE, POPULATION, SWEEPS = 32, 1024, 2
BETAS = schedule(FERROMAGNET_STEP, CRITICAL_BETAS[-1])
SECOND_COUPLINGS = {"shared": 1.0, "own": 1 + 2.0**-22}
_PIECE = 500  # runs


def log_z(key: jax.Array, second_coupling: float, runs: int) -> np.ndarray:
    model = pajax.spin_glass(np.stack([np.full((SIDE, SIDE), coupling) for coupling in (1.0, second_coupling)]))
    if (engine := pajax.engine(model)).name != "native":
        raise RuntimeError(f"only the native engine gives these replicas their own bits, but {engine.reason}")
    job = {"population": POPULATION, "sweeps": SWEEPS, "resampling": "nearest_integer", "lean": True, "progress": False}
    pieces = (
        pajax.ensemble(jax.random.fold_in(key, first), model, BETAS, runs=min(_PIECE, runs - first), **job)
        for first in range(0, runs, _PIECE)
    )
    return np.concatenate([np.asarray(piece.log_q, float).sum(1) for piece in pieces])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper.shared_bits", description=__doc__)
    parser.add_argument("--runs", type=int, default=3000, help="of each kernel")
    runs, variances = parser.parse_args().runs, []
    for seed, (bits, coupling) in enumerate(SECOND_COUPLINGS.items()):
        found = log_z(jax.random.key(seed), coupling, runs)
        variances.append(mean_of((found - found.mean()) ** 2 * runs / (runs - 1)))
        print(f"With {bits} bits, var(ln Z) = {variances[-1]}.", flush=True)
    print(f"The difference is {difference(*variances)}.")


if __name__ == "__main__":
    main()
