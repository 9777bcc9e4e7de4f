"""The root-mean-square deviation of weighted and plain averages of the ferromagnet at θ = 2."""

import functools

import numpy as np

from experiments.paper.betas import CRITICAL_BETAS, schedule, steps_at
from experiments.paper.groups import SYMBOLS, by_halves, draw, sizes_for
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, above, below, finish, note, panels

BETAS = schedule(0.005, 0.55, 0.38)


def report(pools: Pools) -> Report:
    groups, reference = pools.ferromagnet(2).at(BETAS), pools.ferromagnet_exact(BETAS)
    many, everyone = sizes_for(groups.count, pools.size.groups)[-1], np.arange(groups.count)
    critical = steps_at(BETAS, CRITICAL_BETAS)

    def rmsd(members: np.ndarray, name: str, size: int, weighted: bool) -> np.ndarray:
        drawn = draw(members, size)
        values = groups.weighted(name, drawn) if weighted else groups.single[name][drawn].mean(1)
        return np.sqrt(((values - reference[name]) ** 2).mean(0))

    def ratios(members: np.ndarray, name: str) -> np.ndarray:
        """At each beta, and last for the means over the critical range."""
        weighted, plain = rmsd(members, name, many, True), rmsd(members, name, many, False)
        return np.append(weighted / plain, weighted[critical].mean() / plain[critical].mean())

    figure, axes = panels(1, 2)
    findings = []
    for ax, name in zip(axes, ("energy", "susceptibility"), strict=True):
        for size in (3, many):
            (line,) = ax.semilogy(BETAS, rmsd(everyone, name, size, True), label=f"weighted, M = {size}")
            ax.semilogy(BETAS, rmsd(everyone, name, size, False), "--", color=line.get_color(), label="plain")
        finish(ax, BETA, f"RMSD of {SYMBOLS[name]}")
        ratio = by_halves(functools.partial(ratios, name=name), groups.count)
        where = f"{SYMBOLS[name]}: weighted / plain"
        findings += [
            below(f"{where}, averaged over 0.42 ≤ β ≤ 0.46", ratio[-1], 1, "weighted is better at most such β"),
            note(f"{where} at β = 0.44", ratio[steps_at(BETAS, 0.44)]),
        ]
        if name == "energy":
            findings.append(
                above(f"{where} at β = 0.55", ratio[-2], 1, "the weights stay dominant, and plain is better")
            )
    return Report(
        figure, f"{pools.size.ferromagnets[2][0]}, θ = 2, {groups.count} runs. The table has M = {many}.", findings
    )
