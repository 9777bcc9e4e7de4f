"""The root-mean-square deviation of weighted and plain averages of the spin glass at θ = 2."""

import functools

import numpy as np

from experiments.paper.betas import GLASS_EXACT_BETAS
from experiments.paper.groups import SYMBOLS, by_halves, draw
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, below, finish, panels


def report(pools: Pools) -> Report:
    samples = [pools.glass(sample, 2).groups.at(GLASS_EXACT_BETAS) for sample in pools.samples]
    exact = [pools.glass_exact(sample, GLASS_EXACT_BETAS) for sample in pools.samples]
    count = samples[0].count
    sizes = sorted({5, min(25, count // 4)})

    def rmsd(members: np.ndarray, name: str, size: int, weighted: bool) -> np.ndarray:
        drawn = draw(members, size)
        values = np.array(
            [one.weighted(name, drawn) if weighted else one.single[name][drawn].mean(1) for one in samples]
        )
        bias = np.abs(values.mean(1) - [known[name] for known in exact]).mean(0)
        return np.sqrt(bias**2 + values.var(1).sum(0) / len(samples) ** 2)

    def ratio(members: np.ndarray, name: str) -> float:
        return rmsd(members, name, sizes[0], True)[-1] / rmsd(members, name, sizes[0], False)[-1]

    figure, axes = panels(1, 2)
    findings = []
    for ax, name in zip(axes, ("free_energy", "heat_capacity"), strict=True):
        for size in sizes:
            weighted, plain = (rmsd(np.arange(count), name, size, choice) for choice in (True, False))
            (line,) = ax.plot(GLASS_EXACT_BETAS, weighted, ".-", label=f"weighted, M = {size}")
            ax.plot(GLASS_EXACT_BETAS, plain, ".--", color=line.get_color(), label="plain")
        finish(ax, BETA, f"RMSD of {SYMBOLS[name]}")
        measured = by_halves(functools.partial(ratio, name=name), count)
        findings.append(below(f"{SYMBOLS[name]} at β = 3: weighted / plain", measured, 1, "weighted is better"))
    size_run = f"{pools.size.glass}, θ = 2, {len(samples)} samples of {count} runs."
    return Report(figure, f"{size_run} The table has M = {sizes[0]}.", findings)
