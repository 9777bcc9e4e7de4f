"""The paper's spin-glass job on one hard sample: e, f and c against the exact solution, and the overlap."""

import numpy as np

import pajax
from experiments.paper.groups import by_halves, mean_of
from experiments.paper.overlaps import Q, density
from experiments.paper.pools import GLASS_EXACT_BETAS, HARDNESS_BETA, Pools, describe, steps_at
from experiments.paper.report import BETA, Finding, Report, above, band, difference, finish, note, number, panels
from pajax import Measurement

METHODS: dict[str, dict] = {
    "plain, pairs within": {"weights": "equal"},
    "weighted, pairs within": {},
    "weighted, pairs across": {"pairs": "across"},
}


def _asymmetries(runs: pajax.Run) -> list[Finding]:
    """⟨q⟩ is exactly 0, and pairs of relatives raise it."""

    def mean_q(members: np.ndarray) -> np.ndarray:
        found = [pajax.overlap(runs[members], betas=[HARDNESS_BETA], **options) for options in METHODS.values()]
        plain, within, across = (one.distribution[0] @ one.q for one in found)
        return np.array([plain, within, across, within - plain])

    result = by_halves(mean_q, len(runs))
    plain, within, across = METHODS
    return [
        above(f"{plain}: ⟨q⟩", result[0], 0, "a bump at q > 0"),
        note(f"{within}: ⟨q⟩", result[1]),
        above("⟨q⟩ added by weighting", result[3], 0, "asymmetry amplified"),
        note(f"{across}: ⟨q⟩", result[2]),
    ]


def report(pools: Pools) -> Report:
    runs, job, (reference_job, sweeps) = pools.showcase(), pools.size.showcase, pools.size.showcase_reference
    steps = steps_at(runs.betas[0], GLASS_EXACT_BETAS)
    figure, (left, right) = panels(1, 2)
    estimates, plain, findings = pajax.estimate(runs), pajax.estimate(runs, weights="equal"), []
    for name, exact in pools.glass_exact(pools.showcase_sample, GLASS_EXACT_BETAS, job.side).items():
        ours, label = getattr(estimates, name)[steps], name.replace("_", " ")
        left.plot(GLASS_EXACT_BETAS, (ours.value - exact) / ours.error, "o-", label=label)
        bias = difference(ours, Measurement(exact, 0))[-1]
        one_run = np.sqrt(job.runs) * getattr(plain, name).error[-1]
        findings.append(number(f"{label} at β = 3, less the exact value", bias, 0, resolution=one_run))
    finish(left, BETA, "(weighted - exact) / error")

    reference = pajax.overlap(pools.showcase_reference(), pairs="across", betas=[HARDNESS_BETA])
    right.plot(Q, density(reference.distribution[0] + reference.distribution[0, ::-1]) / 2, "k--", label="reference")
    for label, options in METHODS.items():
        found = pajax.overlap(runs, betas=[HARDNESS_BETA], **options)
        # Neighbouring overlaps move together, so their errors add.
        band(right, Q, Measurement(density(found.distribution[0]), density(found.distribution_error[0])), label)
        bias = difference(found.mean_abs, reference.mean_abs)[0]
        findings.append(note(f"{label}: ⟨|q|⟩ less the reference", bias))
    finish(right, "q", "P(q) at β = 2.4")
    excluded = mean_of(100.0 * runs.family_exceeds_half[:, steps[-2]])
    findings += [*_asymmetries(runs), note("runs with a family above R/2, in %", excluded, "15.8% on its hardest")]
    size_run = (
        f"{describe(job)}, θ = 10, M = {job.runs}, the hardest of {pools.size.showcase_screened} samples. Overlaps are "
        f"at β = 2.4, where ρ_t = {runs.rho_t[:, steps[-2]].mean():.0f}; their reference is {reference_job.runs} runs "
        f"with R = {reference_job.population} and θ = {sweeps}."
    )
    return Report(figure, size_run, findings)
