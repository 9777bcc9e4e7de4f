"""The exponents b of the ferromagnet's near-critical bias a M^-b."""

from typing import Any

import numpy as np

from experiments.paper.betas import CRITICAL_BETAS
from experiments.paper.groups import QUANTITIES, SYMBOLS, Groups, by_halves, draw, fit_power, sizes_for
from experiments.paper.pools import Pools
from experiments.paper.report import Finding, Report, finish, number, panels
from pajax import Measurement

PAPER = {
    2: [(0.36, 0.004), (0.35, 0.005), (0.32, 0.003), (0.43, 0.004)],
    10: [(0.96, 0.076), (1.02, 0.099), (0.96, 0.060), (0.96, 0.061)],
}

# Enough for the drawing to add little to an error, and for the error itself to be known to 7%.
_ORDERS, _HALVES = 25, 100


def _exponent(ax: Any, groups: Groups, sizes: np.ndarray, name: str, pools: Pools, sweeps: int) -> Finding:
    def means(members: np.ndarray) -> np.ndarray:
        return np.array([groups.weighted(name, draw(members, size, _ORDERS)).mean(0) for size in sizes])

    def curve_and_exponent(found: np.ndarray, members: np.ndarray, reference: np.ndarray) -> np.ndarray:
        unit = reference if name in ("heat_capacity", "susceptibility") else 1
        centre, pool = (groups.weighted(name, members[None]), len(members)) if sweeps > 2 else (reference, np.inf)
        biases = np.abs((found - centre) / unit).mean(1)
        scale, exponent = fit_power(sizes, biases, pool)
        return np.append(biases / scale + pool**-exponent, exponent)

    reference, everyone = pools.ferromagnet_exact(CRITICAL_BETAS)[name], np.arange(groups.count)
    result = by_halves(lambda members: curve_and_exponent(means(members), members, reference), groups.count, _HALVES)
    if name == "susceptibility":  # its reference is simulated too
        found, best = means(everyone), pools.ferromagnet(40).at(CRITICAL_BETAS)
        moved = by_halves(
            lambda half: curve_and_exponent(found, everyone, best.weighted(name, half[None])[0]), best.count
        )
        result = Measurement(result.value, np.hypot(result.error, moved.error))

    points = ax.errorbar(sizes, result.value[:-1], result.error[:-1], fmt="o", ms=3, label=SYMBOLS[name])
    ax.loglog(sizes, sizes ** -result.value[-1], color=points[0].get_color(), lw=0.8)
    paper, paper_error = PAPER[sweeps][QUANTITIES.index(name)]
    return number(f"b of {SYMBOLS[name]}, θ = {sweeps}", result[-1], paper, 0.05 if sweeps == 2 else 0.15, paper_error)


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 2)
    findings, sizes_run = [], []
    for ax, sweeps in zip(axes, PAPER, strict=True):
        job, groups = pools.size.ferromagnets[sweeps][0], pools.ferromagnet(sweeps).at(CRITICAL_BETAS)
        sizes = np.array(sizes_for(groups.count, pools.size.groups))
        findings += [_exponent(ax, groups, sizes, name, pools, sweeps) for name in QUANTITIES]
        finish(ax, "M", "|bias| / a", f"θ = {sweeps}")
        sizes_run.append(f"θ = {sweeps}: {job}, {groups.count} runs, M up to {sizes[-1]}.")
    return Report(figure, " ".join(sizes_run), findings)
