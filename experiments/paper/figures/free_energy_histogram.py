"""The distribution of -β F = ln Z at β = 0.44, with perfect equilibration too."""

import numpy as np
import scipy.stats

import pajax
from experiments.paper.betas import HISTOGRAM_BETA
from experiments.paper.groups import by_halves
from experiments.paper.pools import Pools
from experiments.paper.report import Report, above, finish, note, number, panels
from experiments.paper.sizes import INFINITE

PAPER_SPANS = {16: (238.35, 238.42), 128: (15212, 15218)}


def report(pools: Pools) -> Report:
    sides = sorted({side for side, _ in pools.size.histograms})
    figure, axes = panels(1, len(sides))
    findings, counts = [], []
    for (side, sweeps), job in pools.size.histograms.items():
        ax, theta = np.atleast_1d(axes)[sides.index(side)], "∞" if sweeps == INFINITE else str(sweeps)
        log_z = pools.histogram(side, sweeps)
        exact = pajax.exact.solve(pajax.ferromagnet((side, side)), HISTOGRAM_BETA).log_z
        grid = np.linspace(log_z.min(), log_z.max(), 100)
        (line,) = ax.plot(grid, scipy.stats.norm.pdf(grid, log_z.mean(), log_z.std()), label=f"θ = {theta}")
        ax.hist(log_z, "auto", density=True, alpha=0.3, color=line.get_color())
        ax.axvline(exact, color="k", lw=0.5)
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=4)
        finish(ax, r"$-\beta F$", "density", f"L = {side}")

        where = f"L = {side}, θ = {theta}"
        spread, skew = (by_halves(lambda m, f=f, x=log_z: f(x[m]), job.runs) for f in (np.std, scipy.stats.skew))
        if sweeps == INFINITE:
            findings.append(above(f"{where}: standard deviation", spread, 0, "strictly positive"))
        else:
            name = f"{where}: skewness"
            findings.append(above(name, skew, 0, "strongly skewed") if side > 64 else number(name, skew, 0, 0.2))
        if sweeps == 5 and side in PAPER_SPANS and job.population == 20_000:
            low, high = PAPER_SPANS[side]
            inside = by_halves(lambda m, x=log_z, a=low, b=high: ((x[m] > a) & (x[m] < b)).mean(), job.runs)
            findings.append(above(f"{where}: share of runs in the paper's span", inside, 0.8, f"about {low} to {high}"))
            findings.append(note(f"{where}: span", f"{log_z.min():.2f} to {log_z.max():.2f}, exactly {exact:.2f}"))
        counts.append(f"{job}, θ = {theta}: {job.runs} runs")
    return Report(figure, "; ".join(counts) + ". Lines are normal distributions, and the exact value.", findings)
