"""The exponents b of the spin glass's disorder-averaged |bias| at β = 3, and the factor by which it falls."""

import numpy as np

from experiments.paper.betas import GLASS_EXACT_BETAS
from experiments.paper.groups import SYMBOLS, Groups, draw, fit_power, sizes_for
from experiments.paper.pools import EXACT_QUANTITIES, GLASS_SWEEPS, Pools
from experiments.paper.report import Report, finish, note, number, panels
from pajax import Measurement

PAPER = {
    "energy": {2: (0.53, 0.076), 5: (0.79, 0.047), 10: (0.88, 0.026)},
    "free_energy": {2: (0.60, 0.020), 5: (0.87, 0.029), 10: (0.75, 0.023)},
    "heat_capacity": {2: (0.45, 0.061), 5: (0.76, 0.108), 10: (0.78, 0.106)},
}


def _means(pool: Groups, name: str, sizes: list[int]) -> list[float]:
    return [pool.weighted(name, draw(np.arange(pool.count), size)).mean() for size in sizes]


def _fit(sizes: np.ndarray, biases: np.ndarray, runs: np.ndarray) -> tuple[float, float, np.ndarray]:
    """a, b and the mean bias with the pools' own put back. A pool's size counts by its sample's share of the bias."""
    pool = np.exp(np.average(np.log(runs), weights=biases[:, 0]))
    scale, exponent = fit_power(sizes, biases.mean(0), pool)
    return scale, exponent, biases.mean(0) + scale * pool**-exponent


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 3)
    sizes, findings, notes = np.array(sizes_for(pools.size.glass.runs, pools.size.groups)), [], []
    exact = [pools.glass_exact(sample, GLASS_EXACT_BETAS) for sample in pools.samples]
    for sweeps in GLASS_SWEEPS:
        samples = [pools.glass(sample, sweeps).groups.at(GLASS_EXACT_BETAS[-1:]) for sample in pools.samples]
        runs = np.array([one.count if sweeps > 2 else np.inf for one in samples])
        for ax, name in zip(axes, EXACT_QUANTITIES, strict=True):
            means = np.array([_means(one, name, [*sizes, one.count]) for one in samples])
            references = means[:, -1] if sweeps > 2 else np.array([known[name][-1] for known in exact])
            biases = np.abs(means[:, :-1] - references[:, None])

            scale, exponent, restored = _fit(sizes, biases, runs)
            without = [_fit(sizes, np.delete(biases, i, 0), np.delete(runs, i))[1] for i in range(len(samples))]
            measured = Measurement(exponent, np.sqrt((len(samples) - 1) * np.var(without)))
            paper, paper_error = PAPER[name][sweeps]
            row = f"b of {SYMBOLS[name]}, θ = {sweeps}"
            findings.append(number(row, measured, paper, 0.15, paper_error))
            if sweeps > 2:
                notes.append(note(f"{row}, without the hardest sample", f"{without[0]:.2f}"))

            (points,) = ax.plot(sizes, restored[0] / restored, "o", ms=3, label=f"θ = {sweeps}")
            ax.plot(sizes, restored[0] / scale * sizes**exponent, ":", color=points.get_color())
            finish(ax, "M", "bias of one run / bias of M", SYMBOLS[name])
    size_run = (
        f"{pools.size.glass}, {len(exact)} samples, {pools.size.glass.runs} or more runs for each sample and θ. "
        f"M is up to {sizes[-1]}. Errors are jackknife errors over samples."
    )
    return Report(figure, size_run, findings + notes)
