"""`make demo`: several runs of the 32x32 ferromagnet, beside the exact solution."""

import time

import jax
import numpy as np

import pajax

RUNS, POPULATION, SWEEPS = 10, 8192, 10


def main() -> None:
    model, betas = pajax.ferromagnet((32, 32)), np.linspace(0, 0.6, 121)
    print(
        f"{RUNS} runs of {POPULATION} replicas of the 32x32 ferromagnet, {SWEEPS} sweeps at each of {len(betas)} betas"
    )
    start = time.perf_counter()
    runs = pajax.ensemble(jax.random.key(0), model, betas, runs=RUNS, population=POPULATION, sweeps=SWEEPS)
    print(f"{time.perf_counter() - start:.0f} s on {jax.default_backend()}, compiling included\n")

    estimates, exact = pajax.estimate(runs), pajax.exact.solve(model, betas)
    names = {"log_z": "ln Z", "energy": "energy", "heat_capacity": "heat capacity"}
    print("beta" + "".join(f"{label:>17}{'exact':>11}" for label in names.values()))
    for step in (20, 40, 60, 80, 88, 100, 120):
        cells = (f"{getattr(estimates, name)[step]!r:>17}{getattr(exact, name)[step]:>11.7g}" for name in names)
        print(f"{betas[step]:.2f}" + "".join(cells))
    print(f"\n{pajax.diagnose(runs)}")


if __name__ == "__main__":
    main()
