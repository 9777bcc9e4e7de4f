"""c and χ with the configurational weighted average, which is wrong for them, and with the weighted variance."""

import functools

import numpy as np

from experiments.paper.betas import CRITICAL_BETAS, schedule, steps_at
from experiments.paper.groups import SYMBOLS, by_halves, draw, sizes_for
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, band, below, finish, panels


def report(pools: Pools) -> Report:
    groups = pools.ferromagnet(10).at(schedule(0.005, 0.52, 0.38))
    sizes = [size for size in sizes_for(groups.count, pools.size.groups) if size in (1, 2, 5, 15, 50)]
    critical = steps_at(groups.betas, CRITICAL_BETAS)

    def relative_bias(members: np.ndarray, name: str, size: int, right: bool) -> np.ndarray:
        drawn = draw(members, size)
        missed = groups.weighted(name, drawn) - groups.configurational(name, drawn)
        bias = groups.bias(name, members, size) - (0 if right else missed.mean(0))
        return bias / groups.weighted(name, members[None])[0]

    figure, axes = panels(2, 2)
    findings = []
    for row, name in zip(axes, ("heat_capacity", "susceptibility"), strict=True):
        for ax, right in zip(row, (False, True), strict=True):
            for size in sizes:
                curve = functools.partial(relative_bias, name=name, size=size, right=right)
                band(ax, groups.betas, by_halves(curve, groups.count), f"M = {size}")
            finish(ax, BETA, f"relative bias of {SYMBOLS[name]}", "weighted variance" if right else "configurational")
        row[1].sharey(row[0])

        def wrong(members: np.ndarray, name: str = name) -> float:
            return 100 * relative_bias(members, name, sizes[-1], False)[critical].mean()

        def left(members: np.ndarray, name: str = name) -> float:
            many, one = (np.abs(relative_bias(members, name, size, True))[critical].mean() for size in (sizes[-1], 1))
            return many / one

        where = f"{SYMBOLS[name]}, M = {sizes[-1]}"
        findings += [
            below(f"{where}, configurational: bias in %", by_halves(wrong, groups.count), 0, "stays negative"),
            below(f"{where}, weighted variance: share of the bias left", by_halves(left, groups.count), 1, "reduced"),
        ]
    size_run = f"{pools.size.ferromagnets[10][0]}, θ = 10, {groups.count} runs."
    return Report(figure, f"{size_run} The table averages over 0.42 ≤ β ≤ 0.46.", findings)
