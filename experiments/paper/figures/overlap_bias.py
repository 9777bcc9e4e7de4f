"""The bias of P(q) on hard and on easy samples: plain, weighted, and with pairs across runs."""

import numpy as np

from experiments.paper.groups import by_halves
from experiments.paper.overlaps import Q, WithinRuns, densities_of, disjoint, mean_q, reference_density
from experiments.paper.pools import Pools, describe
from experiments.paper.report import Report, above, band, below, difference, finish, note, panels, pooled
from pajax import Measurement


def _sample(pools: Pools, sample: int, size: int) -> dict[str, Measurement]:
    pool, reference = pools.glass(sample, 10), reference_density(pools, sample)
    within = WithinRuns(pool)
    across = densities_of(disjoint(pool, size), pairs="across")
    across_error = across.std(0, ddof=1) / np.sqrt(len(across))
    return {
        "one run": difference(by_halves(lambda m: within.mean(m, 1), len(pool)), reference),
        "weighted, pairs within": difference(by_halves(lambda m: within.mean(m, size), len(pool)), reference),
        "weighted, pairs across": difference(Measurement(across.mean(0), across_error), reference),
        "plain ⟨q⟩": by_halves(lambda m: mean_q(within.mean(m, 1)), len(pool)),
        "amplification": by_halves(lambda m: mean_q(within.mean(m, size) - within.mean(m, 1)), len(pool)),
        "tails": by_halves(
            lambda m: (within.mean(m, size) - within.mean(m, 1)) @ (np.abs(Q) < 0.3) * (Q[1] - Q[0]), len(pool)
        ),
    }


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 2)
    size, findings = pools.size.overlap_group, []
    for ax, (title, samples) in zip(axes, pools.by_hardness.items(), strict=True):
        each = [_sample(pools, sample, size) for sample in samples]
        mean = {name: pooled([one[name] for one in each]) for name in each[0]}
        for label in list(mean)[:3]:
            band(ax, Q, mean[label], label)
        finish(ax, "q", "bias of P(q)", title)
        findings.append(note(f"{title}: ⟨q⟩ of one run", mean["plain ⟨q⟩"]))
        if ax is axes[0]:
            findings.append(above(f"{title}: ⟨q⟩ added by weighting", mean["amplification"], 0, "asymmetry amplified"))
        else:
            findings.append(
                below(f"{title}: change of P(|q| < 0.3) by weighting", mean["tails"], 0, "weight moves to large |q|")
            )
    counts = " and ".join(str(len(samples)) for samples in pools.by_hardness.values())
    size_run = f"{describe(pools.size.glass)}, θ = 10, β = 2.4, M = {size}; {counts} samples of "
    return Report(figure, f"{size_run}{pools.size.glass.runs} or more runs.", findings)
