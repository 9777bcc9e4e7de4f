"""How the bias of the overlap on the hard samples depends on M, with pairs within runs and with pairs across them."""

import numpy as np

from experiments.paper.groups import mean_of
from experiments.paper.overlaps import SPACING, mean_q
from experiments.paper.pools import Pools
from experiments.paper.report import Report, difference, finish, note, panels, pooled
from pajax import Measurement


def _biases(pools: Pools, sample: int, pairs: str, size: int) -> dict[str, Measurement]:
    overlaps, reference = pools.glass(sample, 10).overlaps, pools.reference(sample)
    densities = overlaps.densities(pairs, size)
    bias = difference(mean_of(densities), reference.density)
    left_out = (densities.sum(0) - densities) / (len(densities) - 1)
    distances = np.abs(left_out - reference.density.value).sum(1) * SPACING / 2
    return {
        "distance of P(q)": Measurement(
            np.abs(bias.value).sum() * SPACING / 2, np.sqrt((len(densities) - 1) * distances.var())
        ),
        "⟨q⟩": mean_of(mean_q(densities)),
        "bias of ⟨|q|⟩": difference(overlaps.mean_abs(pairs, size), reference.mean_abs)[-1],
    }


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 3)
    findings = []
    for pairs in ("within", "across"):
        sizes = [size for size in pools.size.groups if size > 1 or pairs == "within"]
        each = [[_biases(pools, sample, pairs, size) for sample in pools.hard] for size in sizes]
        for ax, name in zip(axes, each[0][0], strict=True):
            means = [pooled([one[name] for one in samples]) for samples in each]
            ax.errorbar(
                sizes, *np.array([(mean.value, mean.error) for mean in means]).T, fmt="o-", ms=3, label=f"pairs {pairs}"
            )
            ax.axhline(0, color="k", lw=0.5)
            ax.set_xscale("log")
            finish(ax, "M", name)
            findings += [note(f"{name}, pairs {pairs}, M = {sizes[end]}", means[end]) for end in (0, -1)]
    gaps = [pools.reference(s, "within").mean_abs.value[-1] - pools.reference(s).mean_abs.value[-1] for s in pools.hard]
    findings.append(note("⟨|q|⟩ of the reference: pairs within less pairs across", f"{np.mean(gaps):.4f}"))
    size_run = (
        f"{pools.size.glass}, θ = 10, β = 2.4: the mean over the hardest {len(pools.hard)} samples, with "
        f"{pools.size.hard_runs} or more runs each. The distance is ∫ |P - reference| / 2, which noise keeps above 0."
    )
    return Report(figure, size_run, sorted(findings, key=lambda finding: finding.quantity.split(",")[0]))
