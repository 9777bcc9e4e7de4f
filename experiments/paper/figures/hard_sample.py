"""The paper's spin-glass job on one hard sample: e, f and c against the exact solution, and the overlap."""

import numpy as np

import pajax
from experiments.paper.overlaps import Q, density
from experiments.paper.pools import GLASS_EXACT_BETAS, HARDNESS_BETA, Pools, describe
from experiments.paper.report import BETA, Report, band, difference, finish, note, number, panels
from pajax import Measurement

METHODS: dict[str, dict] = {
    "plain, pairs within": {"weights": "equal"},
    "weighted, pairs within": {},
    "weighted, pairs across": {"pairs": "across"},
}


def report(pools: Pools) -> Report:
    runs, job, (reference_job, sweeps) = pools.showcase(), pools.size.showcase, pools.size.showcase_reference
    steps = np.abs(runs.betas[0] - GLASS_EXACT_BETAS[:, None]).argmin(1)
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
        findings += [
            note(f"{label}: ⟨|q|⟩ less the reference", difference(found.mean_abs, reference.mean_abs)[0]),
            note(f"{label}: ⟨q⟩, which is exactly 0", f"{found.distribution[0] @ found.q:.3f}"),
        ]
    finish(right, "q", "P(q) at β = 2.4")
    size_run = (
        f"{describe(job)}, θ = 10, M = {job.runs}, the hardest of {pools.size.showcase_screened} samples: at β = 2.4, "
        f"ρ_t = {runs.rho_t[:, steps[-2]].mean():.0f} and {found.large_family_fraction[0]:.0%} of the runs have a "
        f"family above R/2. The reference is {reference_job.runs} runs with R = {reference_job.population} "
        f"and θ = {sweeps}."
    )
    return Report(figure, size_run, findings)
