"""A histogram's bin treats its several energies as one. This measures the error of that, and avoids it if it can."""

import jax
import numpy as np
from scipy.special import logsumexp

from pajax.analysis.thermal.pooling import Pool, finite_steps, histogram_of, log_denominators, pooled_histograms
from pajax.records.run import Run, last_plain_step

_LEAST_BLUR = 1e-3  # below which single replicas would lose more in noise than they gain
_MOST_BETAS = 8  # at which it is measured
_ROUNDING = 16  # of a recorded mean or variance, in steps of the floats at its scale


def blur(runs: Run, betas: np.ndarray, first_step: int) -> np.ndarray:
    """The error that the bins cause in Z, as a share, and in ⟨E⟩: at the first step, and then at each of the betas.

    It is what changes if each bin of one run becomes two energies with the bin's mean and variance. One of the two is
    the bin's lower edge, where a much colder β finds its weight.
    """
    simulated, column = runs.betas[0].astype(float), runs.system.columns["energy"][0].start
    used = finite_steps(runs) & (np.arange(len(simulated)) >= first_step)
    bins, recorded = jax.tree.map(lambda leaf: leaf[0], (histogram_of(runs), runs.moments))
    if bins.resolved[used].all():
        return np.zeros((2, 1 + len(betas)))
    step, place = np.nonzero((bins.counts > 0) & used[:, None])
    counts, scale = bins.counts[step, place], recorded.scale[step, column].astype(float)
    first, second = bins.sums[step, place, column, :2].astype(float).T / counts
    spread = (recorded.sums[step, :, column, 1] > 0).any(-1) & ~bins.resolved[step]
    width, rounding = bins.width[step].astype(float), _ROUNDING * np.finfo(bins.sums.dtype).eps * scale
    edge, mean = bins.lowest[step] + place * width, recorded.centre[step, column] + scale * first
    mean = np.where(bins.resolved[step], edge, mean)
    # Rounding may hide a variance, but none that is too large to fit between the edges of its bin.
    room = (np.clip(mean - edge, 0, width) + rounding) * width
    variance = spread * np.minimum(scale**2 * np.maximum(second - first**2, 0) + rounding * scale, room)
    above = np.maximum(mean - edge, variance / width)
    at_edge = np.where(variance > 0, variance / (variance + above**2), 0)
    energies = np.stack([edge, edge + above + np.where(variance > 0, variance / above, 0), mean])

    log_d, dwell = log_denominators(runs, energies.ravel(), used).reshape(energies.shape), runs.dwell.mean(0)
    visits = np.stack([at_edge, 1 - at_edge, -np.ones_like(mean)]) * counts * dwell[step] / bins.counts.sum(-1)[step]
    tried = np.unique([simulated[used][0], *np.quantile(betas, np.linspace(0, 1, _MOST_BETAS), method="nearest")])

    def changes(beta: float) -> tuple[float, float]:
        exponents = np.where(np.isfinite(log_d), -beta * energies - log_d, -np.inf)
        weights = visits * np.exp(exponents - logsumexp(exponents[-1], b=-visits[-1]))
        return weights.sum(), np.sum(weights * (energies + weights[-1] @ mean))

    wanted = np.append(simulated[used][0], betas)
    return np.array([np.interp(wanted, tried, each) for each in zip(*map(changes, tried), strict=True)])


def sharp_pool(runs: Run, betas: np.ndarray, most_cells: int | None) -> Pool | None:
    """The pool of all steps, or else without the hotter ones, whose energies may be huge. None if both are blurred."""
    if not runs.system.thermal:
        return pooled_histograms(runs, most_cells)
    half_the_noise = 0.5 / np.sqrt(runs.origin.population.sum(dtype=float))
    nearest = max(0, int(np.searchsorted(runs.betas[0], betas.min() * (1 + 1e-6), "right")) - 1)
    nearest = min(nearest, last_plain_step(runs))
    for first_step in sorted({0, min(1, nearest), nearest}):
        shares, shifts = blur(runs, betas, first_step)
        if abs(shares).max() <= max(_LEAST_BLUR, half_the_noise):
            pool = pooled_histograms(runs, most_cells, first_step)
            return pool._replace(blur=shares[1:] - shares[0], energy_blur=shifts[1:])
    return None
