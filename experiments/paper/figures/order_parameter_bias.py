"""The bias of ⟨|q|⟩ against β on hard and on easy samples: plain, weighted, and with pairs across runs."""

import numpy as np

from experiments.paper.betas import OVERLAP_BETAS
from experiments.paper.overlaps import methods
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, above, band, difference, finish, note, panels, pooled
from pajax import Measurement


def _biases(pools: Pools, sample: int, size: int) -> dict[str, Measurement]:
    overlaps, reference = pools.glass(sample, 10).overlaps, pools.reference(sample).mean_abs
    return {label: difference(overlaps.mean_abs(*method), reference) for label, method in methods(size).items()}


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 2)
    size, findings = pools.size.overlap_group, []
    for ax, (title, samples) in zip(axes, pools.by_hardness.items(), strict=True):
        each = [_biases(pools, sample, size) for sample in samples]
        for label in each[0]:
            absolute = pooled([Measurement(np.abs(one[label].value), one[label].error) for one in each])
            band(ax, OVERLAP_BETAS, absolute, label, marker=".")
            findings.append(note(f"{title}, {label}: signed bias", pooled([one[label] for one in each])[-1]))
        removed = pooled(
            [pools.glass(s, 10).overlaps.bias_removed(size, pools.reference(s).mean_abs[-1]) for s in samples]
        )
        findings.append(above(f"{title}: |bias| that weighting removes", removed, 0, "some, but far from all"))
        finish(ax, BETA, "mean |bias| of ⟨|q|⟩", title)
    return Report(figure, f"{pools.size.glass}, θ = 10, M = {size}. The table is at β = 2.4.", findings)
