"""The variance of the simplified weights against its log-normal prediction."""

import numpy as np

from experiments.paper.betas import schedule
from experiments.paper.groups import Groups, by_halves, draw
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, above, band, finish, note, number, panels
from pajax import Measurement


def _variances(pool: Groups, size: int) -> Measurement:
    """The measured variance, the predicted one, and the logarithm of their ratio."""
    weights, log_z = pool.single["simplified weight"], pool.single["log_z"]

    def statistic(members: np.ndarray) -> np.ndarray:
        drawn = weights[draw(members, size)]
        measured = (drawn / drawn.sum(1, keepdims=True)).var(1, ddof=1).mean(0)
        predicted = np.expm1(log_z[members].var(0, ddof=1)) / size**2
        return np.array([measured, predicted, np.log10(predicted / measured)])

    return by_halves(statistic, pool.count)


def report(pools: Pools) -> Report:
    figure, ax = panels(1, 1)
    findings, counts = [], []
    betas, size = schedule(0.005, 0.5, 0.38), min(30, pools.size.ferromagnets[40][0].runs // 2)
    for sweeps, (job, _) in pools.size.ferromagnets.items():
        result = _variances(pools.ferromagnet(sweeps).at(betas), size)
        ax.semilogy(betas, result.value[1], "--", color=band(ax, betas, result[0], f"θ = {sweeps}"))

        name, ratio = f"θ = {sweeps}, β = 0.5: log₁₀(predicted / measured)", result[2, -1]
        if job.side <= 32 or sweeps == 40:
            findings.append(number(name, ratio, 0, 0.1))
        elif sweeps == 2:
            findings.append(above(name, ratio, 0, "too large; from β = 0.48 on more than tenfold"))
        else:
            findings.append(note(name, ratio))
        counts.append(f"{job.runs} runs at θ = {sweeps}")
    finish(ax, BETA, "var(w)")
    return Report(figure, f"{job}, M = {size}; {', '.join(counts)}. Dashed lines are predictions.", findings)
