"""Does the error from halves of a pool cover the truth, when the weights are as heavy-tailed as at θ = 2?

A small lattice with few replicas has a like var(ln Z), and is cheap enough for many pools of the standard size. All the
pools together give the true exponents. The error counts as too small if two errors cover significantly less than 88%.
"""

import argparse

import jax
import numpy as np
import scipy.stats

import pajax
from experiments.paper import summaries
from experiments.paper.betas import CRITICAL_BETAS, schedule, steps_at
from experiments.paper.groups import SYMBOLS, Groups, by_halves, draw, fit_power
from experiments.paper.pools import EXACT_QUANTITIES
from experiments.paper.sizes import STANDARD

SIDE, POPULATION, SWEEPS = 24, 32, 2
BETAS = np.concatenate([schedule(0.04, 0.4), CRITICAL_BETAS])
MODEL = pajax.ferromagnet((SIDE, SIDE))
SIZES = np.array(STANDARD.groups)

_STEPS = steps_at(BETAS, CRITICAL_BETAS)
_BATCH, _ORDERS = 250, 3


@jax.jit
@jax.vmap
def _summary(key: jax.Array) -> summaries.Summary:
    run = pajax.anneal(
        key, MODEL, BETAS, population=POPULATION, sweeps=SWEEPS, resampling="nearest_integer", energy_bins=0
    )
    return summaries.summary_of(run, pajax.estimate(run), _STEPS)


def simulated(runs: int) -> Groups:
    keys = jax.random.split(jax.random.key(0), (-(-runs // _BATCH), _BATCH))
    summary = summaries.joined([jax.device_get(_summary(batch)) for batch in keys])
    return Groups.of(summary, BETAS, _STEPS, SIDE**2, POPULATION)


def exponents(groups: Groups, members: np.ndarray, exact: dict[str, np.ndarray]) -> np.ndarray:
    drawn, found = [draw(members, size, _ORDERS) for size in SIZES], []
    for name, value in exact.items():
        means = np.array([groups.weighted(name, some).mean(0) for some in drawn])
        found.append(fit_power(SIZES, np.abs((means - value) / (value if name == "heat_capacity" else 1)).mean(1))[1])
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper.coverage", description=__doc__)
    parser.add_argument("--pools", type=int, default=50)
    parser.add_argument("--runs", type=int, default=STANDARD.ferromagnets[2][0].runs, help="in each pool")
    options = parser.parse_args()

    groups, solution = simulated(options.pools * options.runs), pajax.exact.solve(MODEL, CRITICAL_BETAS)
    exact = {name: getattr(solution, name) for name in EXACT_QUANTITIES}
    pools = np.arange(options.pools * options.runs).reshape(options.pools, options.runs)
    log_z = groups.single["log_z"][:, -1]
    mean_z = np.exp(log_z - solution.log_z[-1])[pools].mean(1)
    print(f"At β = 0.46, ln Z has the variance {log_z.var():.1f} and the skewness {scipy.stats.skew(log_z):.2f}.")
    print(
        f"A pool's mean Z over the exact one has the median {np.median(mean_z):.2f} and the mean {mean_z.mean():.2f}."
    )

    truth = exponents(groups, pools.ravel(), exact)
    found = [by_halves(lambda half, pool=pool: exponents(groups, pool[half], exact), len(pool)) for pool in pools]
    values, errors = np.array([each.value for each in found]), np.array([each.error for each in found])
    print(f"\n| exponent of | true | spread | typical error | covered by two errors, of {len(pools)} | verdict |")
    print("| --- " * 6 + "|")
    for name, true, value, error in zip(exact, truth, values.T, errors.T, strict=True):
        covered = int((abs(value - true) < 2 * error).sum())
        verdict = "too small" if scipy.stats.binom.cdf(covered, len(pools), 0.88) < 0.05 else "holds"
        spread, typical = value.std(ddof=1), np.sqrt((error**2).mean())
        print(f"| {SYMBOLS[name]} | {true:.3f} | {spread:.4f} | {typical:.4f} | {covered} | {verdict} |")


if __name__ == "__main__":
    main()
