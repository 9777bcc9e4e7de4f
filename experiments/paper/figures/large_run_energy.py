"""The energy of the hardest sample: M weighted runs of size R against one run of size M R."""

import numpy as np

from experiments.paper.betas import OVERLAP_BETAS
from experiments.paper.groups import Groups, by_halves, draw, mean_of
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Report, above, band, difference, finish, note, number, panels
from pajax import Measurement


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 2)
    sample, size, findings = pools.samples[0], pools.size.large_factor, []
    exact, spins = pools.glass_exact(sample, OVERLAP_BETAS)["energy"], pools.size.glass.side**2
    for ax, sweeps in zip(axes, (5, 10), strict=True):
        groups, large = (pool(sample, sweeps).groups.at(OVERLAP_BETAS) for pool in (pools.glass, pools.large))

        def weighted_bias(members: np.ndarray, groups: Groups = groups) -> np.ndarray:
            return spins * (groups.weighted("energy", draw(members, size)).mean(0) - exact)

        def removed(members: np.ndarray, groups: Groups = groups) -> float:
            return spins * (groups.single["energy"][members, -1].mean() - exact[-1]) - weighted_bias(members)[-1]

        single, weighted = mean_of(spins * (groups.single["energy"] - exact)), by_halves(weighted_bias, groups.count)
        one_large = mean_of(spins * (large.single["energy"] - exact))
        for label, curve in (
            ("one run of R", single),
            (f"{size} runs of R", weighted),
            (f"one of {size} R", one_large),
        ):
            band(ax, OVERLAP_BETAS, curve, label, marker=".")
        ax.axhline(0, color="k", lw=0.5)
        finish(ax, BETA, "bias of the total energy", f"θ = {sweeps}")

        gap, gain = difference(weighted, one_large)[-1], by_halves(removed, groups.count)
        # Weighting removes most of the bias if it removes more than it leaves. Added errors hold for any correlation.
        surplus = Measurement(gain.value - abs(gap.value), gain.error + gap.error)
        findings += [
            note(f"θ = {sweeps}: bias that weighting removes", gain),
            number(f"θ = {sweeps}: M runs less one large run", gap, 0, resolution=abs(single.value[-1]) / 2),
            above(f"θ = {sweeps}: the first less the size of the second", surplus, 0, "most of the bias is removed"),
        ]
    size_run = (
        f"{pools.size.glass}, M = {size}; at each θ, {groups.count} runs of size R and {large.count} of size M R."
    )
    return Report(figure, size_run + " The table has total energies at β = 2.4.", findings)
