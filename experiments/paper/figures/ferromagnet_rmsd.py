"""The root-mean-square deviation of weighted and plain averages of the ferromagnet at θ = 2."""

import functools

import numpy as np

from experiments.paper.groups import SYMBOLS, Groups, by_halves, draw
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, above, below, finish, panels

BETAS = np.arange(0.38, 0.5501, 0.005)


def report(pools: Pools) -> Report:
    groups, reference = Groups(pools.ferromagnet(2), BETAS), pools.ferromagnet_reference(BETAS)
    many, critical = groups.sizes(pools.size.groups)[-1], np.abs(BETAS - 0.44).argmin()

    def rmsd(members: np.ndarray, name: str, size: int, weighted: bool) -> np.ndarray:
        drawn = draw(members, size)
        values = groups.weighted(name, drawn) if weighted else groups.single[name][drawn].mean(1)
        return np.sqrt(((values - reference[name]) ** 2).mean(0))

    def ratio(members: np.ndarray, name: str, step: int) -> float:
        return rmsd(members, name, many, True)[step] / rmsd(members, name, many, False)[step]

    figure, axes = panels(1, 2)
    findings, everyone = [], np.arange(groups.count)
    for ax, name in zip(axes, ("energy", "susceptibility"), strict=True):
        for size in (3, many):
            (line,) = ax.semilogy(BETAS, rmsd(everyone, name, size, True), label=f"weighted, M = {size}")
            ax.semilogy(BETAS, rmsd(everyone, name, size, False), "--", color=line.get_color(), label="plain")
        finish(ax, BETA, f"RMSD of {SYMBOLS[name]}")
        measured = by_halves(functools.partial(ratio, name=name, step=critical), groups.count)
        findings.append(below(f"{SYMBOLS[name]} at β = 0.44: weighted / plain", measured, 1, "weighted is better"))
    cold = by_halves(functools.partial(ratio, name="energy", step=-1), groups.count)
    findings.append(above("e at β = 0.55: weighted / plain", cold, 1, "weights stay dominant; plain is better"))
    return Report(figure, f"L = {pools.size.side}, θ = 2, {groups.count} runs. The table has M = {many}.", findings)
