"""P(q) of the hardest and the easiest sample: M weighted runs of size R against one run of size M R."""

from experiments.paper.groups import by_halves, mean_of
from experiments.paper.overlaps import Q, mean_q
from experiments.paper.pools import Pools
from experiments.paper.report import Report, above, band, difference, finish, note, number, panels


def report(pools: Pools) -> Report:
    figure, axes = panels(1, 2)
    size, findings = pools.size.large_factor, []
    for ax, title, sample in zip(axes, ("hardest", "easiest"), (pools.samples[0], pools.samples[-1]), strict=True):
        within, reference = pools.glass(sample, 10).overlaps, pools.reference(sample).density
        large, across = pools.large(sample, 10).overlaps.densities(), within.densities("across", size)
        for label, curve in (
            (f"{size} runs, pairs within", by_halves(lambda m, within=within: within.mean(m, size), within.count)),
            (f"one run of {size} R", mean_of(large)),
            (f"{size} runs, pairs across", mean_of(across)),
        ):
            band(ax, Q, difference(curve, reference), label)
        finish(ax, "q", "bias of P(q)", title)

        weighted = by_halves(lambda m, within=within: mean_q(within.mean(m, size)), within.count)
        gap, name = difference(weighted, mean_of(mean_q(large))), f"{title}: ⟨q⟩ of M runs less that of one large run"
        findings.append(above(name, gap, 0, "a bump at q > 0") if title == "hardest" else number(name, gap, 0, 0.01))
        findings.append(note(f"{title}: ⟨q⟩ across M runs", mean_of(mean_q(across))))
    size_run = f"{pools.size.glass}, θ = 10, β = 2.4, M = {size}; "
    return Report(
        figure, size_run + f"for each sample, {within.count} runs of size R and {len(large)} of size M R.", findings
    )
