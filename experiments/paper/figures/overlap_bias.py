"""The bias of P(q) on hard and on easy samples: plain, weighted, and with pairs across runs."""

import numpy as np

from experiments.paper.groups import by_halves, mean_of
from experiments.paper.overlaps import SPACING, Q, mean_q
from experiments.paper.pools import Pools
from experiments.paper.report import Report, above, band, below, difference, finish, note, panels, pooled
from pajax import Measurement


def _sample(pools: Pools, sample: int, size: int) -> dict[str, Measurement]:
    within, reference = pools.glass(sample, 10).overlaps, pools.reference(sample).density
    return {
        "one run": difference(by_halves(lambda m: within.mean(m, 1), within.count), reference),
        "weighted, pairs within": difference(by_halves(lambda m: within.mean(m, size), within.count), reference),
        "weighted, pairs across": difference(mean_of(within.densities("across", size)), reference),
        "plain ⟨q⟩": by_halves(lambda m: mean_q(within.mean(m, 1)), within.count),
        "amplification": by_halves(lambda m: mean_q(within.mean(m, size) - within.mean(m, 1)), within.count),
        "tails": by_halves(
            lambda m: (within.mean(m, size) - within.mean(m, 1)) @ (np.abs(Q) < 0.3) * SPACING, within.count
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
    size_run = f"{pools.size.glass}, θ = 10, β = 2.4, M = {size}; {counts} samples of "
    return Report(figure, f"{size_run}{pools.size.glass.runs} or more runs.", findings)
