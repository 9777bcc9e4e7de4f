"""The paper's spin-glass job on the hardest sample: e, f and c against the exact solution, and the overlap."""

from typing import Any

import numpy as np

from experiments.paper.betas import GLASS_EXACT_BETAS
from experiments.paper.groups import by_halves, mean_of
from experiments.paper.overlaps import Q, mean_q, methods
from experiments.paper.pools import Pools
from experiments.paper.report import BETA, Finding, Report, above, band, difference, finish, note, number, panels
from pajax import Measurement


def _thermodynamics(ax: Any, pools: Pools) -> list[Finding]:
    groups, findings = pools.glass(pools.samples[0], 10).groups.at(GLASS_EXACT_BETAS), []
    for name, exact in pools.glass_exact(pools.samples[0], GLASS_EXACT_BETAS).items():
        ours = by_halves(lambda members, name=name: groups.weighted(name, members[None])[0], groups.count)
        bias, label = difference(ours, Measurement(exact, 0)), name.replace("_", " ")
        ax.plot(GLASS_EXACT_BETAS, bias.value / bias.error, "o-", label=label)
        one_run = groups.single[name][:, -1].std(ddof=1)
        findings.append(number(f"{label} at β = 3, less the exact value", bias[-1], 0, resolution=one_run))
    finish(ax, BETA, "(weighted - exact) / error")
    return findings


def report(pools: Pools) -> Report:
    figure, (left, right) = panels(1, 2)
    findings, size = _thermodynamics(left, pools), pools.size.large_factor
    overlaps, reference = pools.glass(pools.samples[0], 10).overlaps, pools.reference(pools.samples[0])
    right.plot(Q, reference.density.value, "k--", label="reference")
    for label, method in methods(size).items():
        band(right, Q, mean_of(overlaps.densities(*method)), label)
        findings.append(
            note(f"{label}: ⟨|q|⟩ less the reference", difference(overlaps.mean_abs(*method), reference.mean_abs)[-1])
        )
    finish(right, "q", "P(q) at β = 2.4")

    def asymmetries(members: np.ndarray) -> np.ndarray:
        plain, weighted = (mean_q(overlaps.mean(members, runs)) for runs in (1, size))
        return np.array([plain, weighted, weighted - plain])

    result, (plain, within, across) = by_halves(asymmetries, overlaps.count), methods(size)
    findings += [
        above(f"{plain}: ⟨q⟩", result[0], 0, "a bump at q > 0"),
        note(f"{within}: ⟨q⟩", result[1]),
        above("⟨q⟩ added by weighting", result[2], 0, "asymmetry amplified"),
        note(f"{across}: ⟨q⟩", mean_of(mean_q(overlaps.densities("across", size)))),
    ]
    size_run = (
        f"{pools.size.glass}, θ = 10, {overlaps.count} runs of the hardest sample. Overlaps are for M = {size} at "
        f"β = 2.4, where ρ_t = {overlaps.rho_t.mean():.0f}."
    )
    return Report(figure, size_run, findings)
