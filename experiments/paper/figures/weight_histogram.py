"""The distribution of the spin glass's weights in groups of ten runs, at β = 2.4."""

import numpy as np

from experiments.paper.betas import HARDNESS_BETA
from experiments.paper.groups import draw, mean_of
from experiments.paper.pools import GLASS_SWEEPS, Pools
from experiments.paper.report import Report, above, below, finish, note, panels

GROUP = 10


def _weights(pools: Pools, sample: int, sweeps: int) -> np.ndarray:
    pool = pools.glass(sample, sweeps).groups.at(np.array([HARDNESS_BETA]))
    return pool.weights(draw(np.arange(pools.size.glass.runs), GROUP)).ravel()


def report(pools: Pools) -> Report:
    figure, ax = panels(1, 1)
    weights = {
        sweeps: np.array([_weights(pools, sample, sweeps) for sample in pools.samples]) for sweeps in GLASS_SWEEPS
    }
    for sweeps, values in weights.items():
        ax.hist(values.ravel(), np.linspace(0, 0.4, 81), density=True, histtype="step", label=f"θ = {sweeps}")
    finish(ax, "weight", "density")

    medians = {sweeps: np.median(values, axis=1) for sweeps, values in weights.items()}
    findings = [note(f"median weight, θ = {sweeps}", mean_of(values)) for sweeps, values in medians.items()]
    findings += [
        above("median at θ = 10 less that at θ = 5", mean_of(medians[10] - medians[5]), 0, "more skewed at lower θ"),
        below("median at θ = 2, where the mean is 0.1", mean_of(medians[2]), 0.1, "the likeliest weights are small"),
    ]
    return Report(
        figure,
        f"{pools.size.glass}, {len(pools.samples)} samples of {pools.size.glass.runs} runs, M = {GROUP}.",
        findings,
    )
