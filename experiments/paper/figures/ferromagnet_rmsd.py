"""The root-mean-square deviation of weighted and plain averages of the ferromagnet at θ = 2."""

import functools
from typing import Any

import numpy as np

import pajax
from experiments.paper.groups import SYMBOLS, Groups, by_halves, draw
from experiments.paper.pools import Pools, describe, ferromagnet_reference, schedule
from experiments.paper.report import BETA, Report, above, below, finish, panels

NAMES = ("energy", "susceptibility")


def _ratios(axes: Any, pool: pajax.Run, best: pajax.Run, betas: np.ndarray, sizes: tuple[int, ...]) -> tuple[int, dict]:
    """Draws the curves. Gives the largest M, and weighted / plain for it."""
    groups, reference = Groups(pool, betas), ferromagnet_reference(best, betas)
    many, everyone = groups.sizes(sizes)[-1], np.arange(len(pool))

    def rmsd(members: np.ndarray, name: str, size: int, weighted: bool) -> np.ndarray:
        drawn = draw(members, size)
        values = groups.weighted(name, drawn) if weighted else groups.single[name][drawn].mean(1)
        return np.sqrt(((values - reference[name]) ** 2).mean(0))

    def ratio(members: np.ndarray, name: str) -> np.ndarray:
        return rmsd(members, name, many, True) / rmsd(members, name, many, False)

    for ax, name in zip(axes, NAMES, strict=True):
        for size in (3, many):
            (line,) = ax.semilogy(betas, rmsd(everyone, name, size, True), label=f"weighted, M = {size}")
            ax.semilogy(betas, rmsd(everyone, name, size, False), "--", color=line.get_color(), label="plain")
        finish(ax, BETA, f"RMSD of {SYMBOLS[name]}", f"L = {pool.best_state.shape[-1]}")
    return many, {name: by_halves(functools.partial(ratio, name=name), len(pool)) for name in NAMES}


def report(pools: Pools) -> Report:
    figure, (upper, lower) = panels(2, 2)
    size, near, further = pools.size, schedule(0.005, 0.46, 0.38), schedule(0.005, 0.55, 0.38)
    many, critical = _ratios(upper, pools.critical(), pools.critical(reference=True), near, size.groups)
    many_cold, cold = _ratios(lower, pools.ferromagnet(2), pools.ferromagnet(40), further, size.groups)
    step = np.abs(near - 0.44).argmin()
    findings = [
        below(f"above, {SYMBOLS[name]} at β = 0.44, M = {many}: weighted / plain", ratio[step], 1, "weighted is better")
        for name, ratio in critical.items()
    ]
    name = f"below, e at β = 0.55, M = {many_cold}: weighted / plain"
    findings.append(above(name, cold["energy"][-1], 1, "the weights stay dominant, and plain is better"))
    jobs = (f"{describe(job)}, {job.runs} runs" for job in (size.critical, size.ferromagnets[2][0]))
    return Report(figure, "θ = 2. Above: {}. Below: {}.".format(*jobs), findings)
