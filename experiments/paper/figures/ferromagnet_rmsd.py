"""The root-mean-square deviation of weighted and plain averages of the ferromagnet at θ = 2."""

import functools
from typing import Any

import numpy as np

import pajax
from experiments.paper.groups import SYMBOLS, Groups, by_halves, draw
from experiments.paper.pools import CRITICAL_BETAS, Pools, describe, ferromagnet_reference, schedule, steps_at
from experiments.paper.report import BETA, Report, above, below, finish, note, panels

NAMES = ("energy", "susceptibility")


def _ratios(axes: Any, pool: pajax.Run, best: pajax.Run, betas: np.ndarray, sizes: tuple[int, ...]) -> tuple[int, dict]:
    """Draws the curves. Gives the largest M, and weighted / plain for it: at each beta, and last for their means."""
    groups, reference = Groups(pool, betas), ferromagnet_reference(best, betas)
    many, everyone = groups.sizes(sizes)[-1], np.arange(len(pool))
    critical = steps_at(betas, CRITICAL_BETAS)

    def rmsd(members: np.ndarray, name: str, size: int, weighted: bool) -> np.ndarray:
        drawn = draw(members, size)
        values = groups.weighted(name, drawn) if weighted else groups.single[name][drawn].mean(1)
        return np.sqrt(((values - reference[name]) ** 2).mean(0))

    def ratio(members: np.ndarray, name: str) -> np.ndarray:
        weighted, plain = rmsd(members, name, many, True), rmsd(members, name, many, False)
        return np.append(weighted / plain, weighted[critical].mean() / plain[critical].mean())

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
    findings = []
    for name, ratio in critical.items():
        where = f"above, {SYMBOLS[name]}, M = {many}: weighted / plain"
        findings += [
            below(f"{where}, averaged over 0.42 ≤ β ≤ 0.46", ratio[-1], 1, "weighted is better at most such β"),
            note(f"{where} at β = 0.44", ratio[steps_at(near, 0.44)]),
        ]
    name = f"below, e at β = 0.55, M = {many_cold}: weighted / plain"
    last = cold["energy"][steps_at(further, 0.55)]
    findings.append(above(name, last, 1, "the weights stay dominant, and plain is better"))
    jobs = (f"{describe(job)}, {job.runs} runs" for job in (size.critical, size.ferromagnets[2][0]))
    return Report(figure, "θ = 2. Above: {}. Below: {}.".format(*jobs), findings)
