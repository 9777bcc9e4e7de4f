"""The exponents b of the spin glass's disorder-averaged |bias| at β = 3, and the factor by which it falls."""

import numpy as np

from experiments.paper.betas import GLASS_EXACT_BETAS
from experiments.paper.groups import SYMBOLS, draw, fit_power, sizes_for
from experiments.paper.pools import EXACT_QUANTITIES, GLASS_SWEEPS, Pools
from experiments.paper.report import Report, finish, number, panels
from pajax import Measurement

PAPER = {
    "energy": {2: (0.53, 0.076), 5: (0.79, 0.047), 10: (0.88, 0.026)},
    "free_energy": {2: (0.60, 0.020), 5: (0.87, 0.029), 10: (0.75, 0.023)},
    "heat_capacity": {2: (0.45, 0.061), 5: (0.76, 0.108), 10: (0.78, 0.106)},
}


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 3)
    members, findings = np.arange(pools.size.glass.runs), []
    exact = [pools.glass_exact(sample, GLASS_EXACT_BETAS) for sample in pools.samples]
    sizes = np.array(sizes_for(len(members), pools.size.groups))
    for sweeps in GLASS_SWEEPS:
        samples = [pools.glass(sample, sweeps).groups.at(GLASS_EXACT_BETAS[-1:]) for sample in pools.samples]
        pool = len(members) if sweeps > 2 else np.inf
        for ax, name in zip(axes, EXACT_QUANTITIES, strict=True):
            means = np.array([[one.weighted(name, draw(members, size)).mean() for size in sizes] for one in samples])
            whole = [one.weighted(name, members[None]).item() for one in samples]
            biases = np.abs(means - np.array(whole if sweeps > 2 else [known[name][-1] for known in exact])[:, None])

            scale, exponent = fit_power(sizes, biases.mean(0), pool)
            without = [fit_power(sizes, np.delete(biases, i, 0).mean(0), pool)[1] for i in range(len(samples))]
            measured = Measurement(exponent, np.sqrt((len(samples) - 1) * np.var(without)))
            paper, paper_error = PAPER[name][sweeps]
            findings.append(number(f"b of {SYMBOLS[name]}, θ = {sweeps}", measured, paper, 0.15, paper_error))

            restored = biases.mean(0) + scale * pool**-exponent
            (points,) = ax.plot(sizes, restored[0] / restored, "o", ms=3, label=f"θ = {sweeps}")
            ax.plot(sizes, restored[0] / scale * sizes**exponent, ":", color=points.get_color())
            finish(ax, "M", "bias of one run / bias of M", SYMBOLS[name])
    size_run = f"{pools.size.glass}, {len(exact)} samples, {len(members)} runs for each sample and θ, "
    return Report(figure, size_run + f"M up to {sizes[-1]}. Errors are jackknife errors over samples.", findings)
