"""The ways to pair replicas on the hardest sample, and the share of runs that a large family excludes."""

import numpy as np

from experiments.paper.groups import by_halves, mean_of
from experiments.paper.overlaps import SPACING, Q, mean_q
from experiments.paper.pools import Pools
from experiments.paper.report import Report, band, difference, finish, note, number, panels
from pajax import Measurement

PAPER_EXCLUDED = {"Wang": "15.4%", "Wang, random": "15.4%", "index shift": "15.8%", "two runs": "28.6%"}


def report(pools: Pools) -> Report:
    pool, reference = pools.glass(pools.samples[0], 10).overlaps, pools.reference(pools.samples[0]).density
    pairings = {
        "Wang": (pools.paired("permutation"), "within", 1),
        "Wang, random": (pools.paired("random_permutation"), "within", 1),
        "index shift": (pool, "within", 1),
        "two runs": (pool, "independent", 2),
    }
    figure, (top, bottom) = panels(1, 2)
    findings, kept, excluded = [], {}, {}
    for name, (overlaps, pairs, size) in pairings.items():
        large = np.max(overlaps.large_family.reshape(-1, size), axis=1)
        kept[name] = overlaps.densities(pairs, size)[~large]
        excluded[name] = mean_of(100.0 * large)
        band(top, Q, difference(mean_of(kept[name]), reference), name)
        bottom.plot(Q, kept[name].std(0, ddof=1), lw=1.2, label=name)
        findings.append(note(f"excluded in %, {name}, of {len(large)}", excluded[name], PAPER_EXCLUDED[name]))
    across = pool.densities("across", pools.size.large_factor)
    band(top, Q, difference(mean_of(across), reference), f"across {pools.size.large_factor} runs, none excluded")
    finish(top, "q", "bias of P(q)")
    finish(bottom, "q", "standard deviation of P(q)")

    def mean_abs(name: str) -> Measurement:
        return mean_of(kept[name] @ np.abs(Q) * SPACING)

    def spread(name: str) -> Measurement:
        return by_halves(lambda members: kept[name][members].std(0, ddof=1).mean(), len(kept[name]))

    for name in ("Wang", "Wang, random"):
        findings.append(
            number(f"excluded: {name} less index shift", difference(excluded[name], excluded["index shift"]), 0, 5)
        )
    for name in ("Wang", "Wang, random", "two runs"):
        findings.append(
            number(f"⟨|q|⟩: {name} less index shift", difference(mean_abs(name), mean_abs("index shift")), 0, 0.02)
        )
    findings += [
        number("⟨q⟩ by index shift, large families excluded", mean_of(mean_q(kept["index shift"])), 0, 0.02),
        note(
            "mean standard deviation: index shift less Wang",
            difference(spread("index shift"), spread("Wang")),
            "a minor increase",
        ),
    ]
    return Report(figure, f"{pools.size.glass}, θ = 10, β = 2.4: the hardest sample, without weights.", findings)
