"""The exponents b of the ferromagnet's near-critical bias a M^-b."""

from typing import Any

import numpy as np

from experiments.paper.groups import QUANTITIES, SYMBOLS, Groups, by_halves, draw, fit_power
from experiments.paper.pools import Pools, describe, ferromagnet_reference
from experiments.paper.report import Finding, Report, finish, number, panels

PAPER = {
    2: [(0.36, 0.004), (0.35, 0.005), (0.32, 0.003), (0.43, 0.004)],
    10: [(0.96, 0.076), (1.02, 0.099), (0.96, 0.060), (0.96, 0.061)],
}
CRITICAL_BETAS = np.arange(0.42, 0.4601, 0.005)


def _exponent(ax: Any, groups: Groups, sizes: np.ndarray, name: str, reference: np.ndarray, sweeps: int) -> Finding:
    unit = reference if name in ("heat_capacity", "susceptibility") else 1

    def bias(members: np.ndarray, size: int) -> np.ndarray:
        if sweeps > 2:
            return groups.excess(name, members, size)
        return groups.weighted(name, draw(members, size)).mean(0) - reference

    def curve_and_exponent(members: np.ndarray) -> np.ndarray:
        biases = np.array([np.abs(bias(members, size) / unit).mean() for size in sizes])
        pool = len(members) if sweeps > 2 else np.inf
        scale, exponent = fit_power(sizes, biases, pool)
        return np.append(biases / scale + pool**-exponent, exponent)

    result = by_halves(curve_and_exponent, groups.count)
    points = ax.errorbar(sizes, result.value[:-1], result.error[:-1], fmt="o", ms=3, label=SYMBOLS[name])
    ax.loglog(sizes, sizes ** -result.value[-1], color=points[0].get_color(), lw=0.8)
    paper, paper_error = PAPER[sweeps][QUANTITIES.index(name)]
    return number(f"b of {SYMBOLS[name]}, θ = {sweeps}", result[-1], paper, 0.05 if sweeps == 2 else 0.15, paper_error)


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 2)
    findings, sizes_run = [], []
    for ax, sweeps, job, pool, best in (
        (axes[0], 2, pools.size.critical, pools.critical(), pools.critical(reference=True)),
        (axes[1], 10, pools.size.ferromagnets[10][0], pools.ferromagnet(10), pools.ferromagnet(40)),
    ):
        groups, reference = Groups(pool, CRITICAL_BETAS), ferromagnet_reference(best, CRITICAL_BETAS)
        sizes = np.array(groups.sizes(pools.size.groups))
        findings += [_exponent(ax, groups, sizes, name, reference[name], sweeps) for name in QUANTITIES]
        finish(ax, "M", "|bias| / a", f"θ = {sweeps}")
        sizes_run.append(f"θ = {sweeps}: {describe(job)}, {groups.count} runs, M up to {sizes[-1]}.")
    return Report(figure, " ".join(sizes_run), findings)
