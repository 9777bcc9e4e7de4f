"""The bias of ⟨|q|⟩ against β on hard and on easy samples: plain, weighted, and with pairs across runs."""

import numpy as np

import pajax
from experiments.paper.groups import mean_of
from experiments.paper.overlaps import disjoint
from experiments.paper.pools import Pools, describe
from experiments.paper.report import BETA, Report, above, band, difference, finish, note, panels, pooled
from pajax import Measurement

BETAS = np.arange(0.9, 2.401, 0.3)


def _biases(pools: Pools, sample: int, size: int) -> dict[str, Measurement]:
    def mean_abs(groups: pajax.Run, pairs: str = "within") -> Measurement:
        each = pajax.overlap(groups, pairs=pairs, betas=BETAS).mean_abs
        return mean_of(each.value) if groups.shape[1] == 1 else pooled([each[i] for i in range(len(groups))])

    pool, reference = pools.glass(sample, 10), mean_abs(pools.reference(sample)[:, None])
    return {
        "one run": difference(mean_abs(pool[:, None]), reference),
        "weighted, pairs within": difference(mean_abs(disjoint(pool, size)), reference),
        "weighted, pairs across": difference(mean_abs(disjoint(pool, size), "across"), reference),
    }


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 2)
    size, findings = pools.size.overlap_group, []
    for ax, (title, samples) in zip(axes, pools.by_hardness.items(), strict=True):
        each = [_biases(pools, sample, size) for sample in samples]
        absolute = {}
        for label in each[0]:
            absolute[label] = pooled([Measurement(np.abs(one[label].value), one[label].error) for one in each])
            band(ax, BETAS, absolute[label], label, marker=".")
            findings.append(note(f"{title}, {label}: signed bias", pooled([one[label] for one in each])[-1]))
        removed = difference(absolute["one run"], absolute["weighted, pairs within"])[-1]
        findings.append(above(f"{title}: |bias| that weighting removes", removed, 0, "some, but far from all"))
        finish(ax, BETA, "mean |bias| of ⟨|q|⟩", title)
    return Report(figure, f"{describe(pools.size.glass)}, θ = 10, M = {size}. The table is at β = 2.4.", findings)
