"""The picture of docs/method.md: `python -m experiments.weights_picture docs/figures/weights.png`."""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import pajax

SIDE, POPULATION, SWEEPS, BETA = 16, 64, 1, 0.44
RUNS = 2 ** np.arange(4, 14)


def main(path: str) -> None:
    model, betas = pajax.ferromagnet((SIDE, SIDE)), np.linspace(0, BETA, 45)
    runs = pajax.ensemble(
        jax.random.key(0), model, betas, runs=RUNS[-1], population=POPULATION, sweeps=SWEEPS, energy_bins=0
    )
    figure = Figure(figsize=(6.4, 2.8), layout="constrained")
    ax = figure.subplots()
    exact = pajax.exact.solve(model, betas).energy[-1]
    ax.axhline(exact, color="k", ls="--", lw=1, label="exact")
    for weights, label, colour in (("equal", "plain mean", "C3"), ("free_energy", "weighted", "C0")):
        energies = [pajax.estimate(runs[:count], weights=weights).energy[-1] for count in RUNS]
        values, errors = np.array([(energy.value, energy.error) for energy in energies]).T
        ax.errorbar(RUNS, values, errors, fmt="o-", ms=4, color=colour, label=label)
        print(f"{label}: {energies[-1]}, {(values[-1] - exact) / errors[-1]:.1f} errors from exact")
    ax.set(xscale="log", xlabel="independent runs", ylabel="energy per spin")
    ax.legend(frameon=False, loc="center right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
