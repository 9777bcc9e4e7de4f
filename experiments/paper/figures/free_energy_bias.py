"""The bias of the weighted free energy against β, with β var(F) / 2 and the fit a + b / β."""

import numpy as np

import pajax
from experiments.paper.groups import by_halves, draw, mean_of, sizes_for
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, above, band, finish, number, panels


def report(pools: Pools) -> Report:
    job = pools.size.ferromagnets[10][0]
    groups, spins = pools.ferromagnet(10), job.side**2
    betas, cold = groups.betas, groups.betas >= 0.6
    exact = pajax.exact.solve(pajax.ferromagnet((job.side, job.side)), betas).free_energy

    def bias(members: np.ndarray, size: int) -> np.ndarray:
        return groups.bias("free_energy", members, size)

    def predicted(members: np.ndarray, size: int) -> np.ndarray:
        variance = groups.weighted("free_energy", draw(members, size)).var(0) / (1 - size / len(members))
        return betas * spins * variance / 2

    def fit(members: np.ndarray) -> np.ndarray:
        return np.polyfit(1 / betas[cold], bias(members, 2)[cold], 1)

    figure, ax = panels(1, 1)
    sizes = [size for size in sizes_for(groups.count, pools.size.groups) if size in (1, 2, 5, 15, 50)]
    for size in sizes:
        colour = band(ax, betas, by_halves(lambda m, size=size: bias(m, size), groups.count), f"M = {size}")
        label = r"$\beta$ var(F) / 2" if size == sizes[-1] else None
        ax.plot(betas[::5], predicted(np.arange(groups.count), size)[::5], ".", color=colour, label=label)
    critical = betas > 0.45
    ax.plot(betas[critical], np.polyval(fit(np.arange(groups.count)), 1 / betas[critical]), "k--", label="a + b / β")
    finish(ax, BETA, "bias of f")

    single = mean_of((groups.single["free_energy"][:, -1] - exact[-1]) * betas[-1] * spins)
    expected = predicted(np.arange(groups.count), 1)[-1] * betas[-1] * spins
    return Report(
        figure,
        f"{job}, θ = 10, {groups.count} runs up to β = {betas[-1]:.2g}, where the table applies.",
        [
            above("bias of β F for M = 1, against the exact F", single, 0, "positive beyond β_c", expected),
            number(
                "bias / (β var(F) / 2), M = 2",
                by_halves(lambda m: bias(m, 2)[-1] / predicted(m, 2)[-1], groups.count),
                paper=1,
                resolution=0.2,
            ),
            above(
                f"bias for M = 1 over bias for M = {sizes[-1]}",
                by_halves(lambda m: bias(m, 1)[-1] / bias(m, sizes[-1])[-1], groups.count),
                1,
                "falls steadily with M",
            ),
            number(
                "share of the term b / β in the fit for M = 2, which tends to 1",
                by_halves(lambda m: fit(m)[0] / betas[-1] / np.polyval(fit(m), 1 / betas[-1]), groups.count),
                paper=1,
                resolution=0.2,
            ),
        ],
    )
