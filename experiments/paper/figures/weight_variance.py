"""The variance of the simplified weights against its log-normal prediction."""

import numpy as np

import pajax
from experiments.paper.groups import by_halves, draw
from experiments.paper.pools import Pools, describe
from experiments.paper.report import BETA, Report, above, band, finish, note, number, panels


def _variances(pool: pajax.Run, size: int) -> pajax.Measurement:
    """The measured variance, the predicted one, and the logarithm of their ratio."""
    weights, log_z = pajax.weights(pool, "simplified")[:, 1:], pajax.estimate(pool[:, None]).log_z.value[:, 1:]

    def statistic(members: np.ndarray) -> np.ndarray:
        drawn = weights[draw(members, size)]
        measured = (drawn / drawn.sum(1, keepdims=True)).var(1, ddof=1).mean(0)
        predicted = np.expm1(log_z[members].var(0, ddof=1)) / size**2
        return np.array([measured, predicted, np.log10(predicted / measured)])

    return by_halves(statistic, len(pool))


def report(pools: Pools) -> Report:
    figure, ax = panels(1, 1)
    findings, counts = [], []
    others = [(sweeps, job, pools.ferromagnet(sweeps)) for sweeps, (job, _) in pools.size.ferromagnets.items()]
    for sweeps, job, pool in [(2, pools.size.critical, pools.critical()), *others]:
        label = f"L = {job.side}, θ = {sweeps}"
        size, betas = min(30, len(pool) // 2), pool.betas[0, 1:]
        result, shown = _variances(pool, size), (betas > 0.379) & (betas < 0.501)
        # Scaled, because a small pool has smaller groups.
        scaled = pajax.Measurement(size**2 * result.value[0, shown], size**2 * result.error[0, shown])
        colour = band(ax, betas[shown], scaled, label)
        ax.semilogy(betas[shown], size**2 * result.value[1, shown], "--", color=colour)

        last = np.flatnonzero(shown)[-1]
        name, ratio = f"{label}, β = {betas[last]:.2g}: log₁₀(predicted / measured)", result[2, last]
        if job.side <= 32 or sweeps == 40:
            findings.append(number(name, ratio, 0, 0.1))
        elif sweeps == 2:
            findings.append(above(name, ratio, 0, "too large; from β = 0.48 on more than tenfold"))
        else:
            findings.append(note(name, ratio))
        counts.append(f"{describe(job)}, θ = {sweeps}: {len(pool)} runs, M = {size}")
    finish(ax, BETA, "M² var(w)")
    return Report(figure, f"{'; '.join(counts)}. Dashed lines are predictions.", findings)
