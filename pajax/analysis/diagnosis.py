"""A verdict on equilibration, in plain words."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator

import numpy as np

from pajax.analysis.inputs import for_each_sample
from pajax.analysis.weighting import log_weights, normalised, relative_log_z
from pajax.run import Run, checked_runs

# The paper calls a sample hard from ρ_t = R / 10 on: about ten families then carry the population.
_LEAST_FAMILIES = 10
# Beyond var(β F) = 1 the bias of a single run's ln Z is as large as half its spread.
_MOST_VARIANCE = 1.0
_LEAST_STEP_OVERLAP = 0.6
_SAMPLES_SHOWN = 5


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """Print it. `ok` is False if there are `findings`, each of which says where, why and what to raise."""

    findings: tuple[str, ...]
    summary: str

    @property
    def ok(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        verdict = "No sign of poor equilibration." if self.ok else "Doubtful."
        points = [textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in self.findings]
        return "\n".join([textwrap.fill(f"{verdict} {self.summary}", 100), *points])


def _where(betas: np.ndarray, doubtful: np.ndarray) -> str:
    first, last = np.flatnonzero(doubtful)[[0, -1]]
    if last == len(betas) - 1 and first < last:
        return f"From beta = {betas[first]:.4g} on"
    return f"At beta = {betas[first]:.4g}" + (f" to {betas[last]:.4g}" if first < last else "")


def _large_families(runs: Run) -> Iterator[str]:
    betas, share = runs.betas[0], (runs.rho_t / runs.population_size).mean(0)
    doubtful = share > 1 / _LEAST_FAMILIES
    if not doubtful.any():
        return
    onset = int(np.argmax(doubtful))
    step_overlap = runs.histogram_overlap.mean(0)[: onset + 1]
    if onset == 0:
        cure = "Raise the population R."
    elif step_overlap.min() < _LEAST_STEP_OVERLAP:
        cure = (
            f"The step into beta = {betas[step_overlap.argmin()]:.4g} keeps only {step_overlap.min():.0%} of the "
            "replicas: raise the number of steps there (adaptive_schedule does), then the population R."
        )
    else:
        needed = 10 ** math.ceil(math.log10(30 * runs.rho_t.mean(0).max()))
        cure = f"Raise the sweeps θ, or the population R to {needed:,} or more."
    yield (
        f"{_where(betas, doubtful)}, fewer than {_LEAST_FAMILIES} families carry a run (rho_t reaches "
        f"{share.max():.2f} R). Each run is biased there, and its own error bars are too small. {cure}"
    )
    if runs._pairs is not None:
        yield (
            f"{_where(betas, doubtful)}, overlaps within a run come from a few large families, and weighting "
            f"can make P(q) worse ({runs.family_exceeds_half.mean(0).max():.0%} of the runs have a family above R/2). "
            'Use overlap(runs, pairs="across") with many runs, or raise the population R.'
        )


def _dominant_weights(runs: Run) -> Iterator[str]:
    if len(runs) < 2:
        return
    betas, log_z = runs.betas[0], relative_log_z(runs)
    variance = log_z.var(0, ddof=1)
    doubtful = variance > _MOST_VARIANCE
    if not doubtful.any():
        return
    effective = 1 / (normalised(log_weights(runs, "free_energy")) ** 2).sum(0)
    yield (
        f"{_where(betas, doubtful)}, the runs disagree on ln Z (var(βF) reaches {variance.max():.2g}), and as few "
        f"as {effective.min():.1f} of {len(runs)} runs carry the weight. The bias then falls more slowly than 1/M. "
        "Raise the sweeps θ or the population R first, then the number of runs M."
    )
    # The weights remember a bad stretch: ln Z has stopped spreading, but keeps the spread that it has.
    still_to_come = (log_z[:, -1:] - log_z).var(0, ddof=1)
    calm = doubtful & (still_to_come < 0.1 * _MOST_VARIANCE)
    if calm[:-1].sum() >= 0.1 * len(betas):
        yield (
            f"{_where(betas, calm)}, the runs agree on each step again, but the weights stay dominant from the "
            'stretch before. If the model equilibrates there, weights="equal" has smaller errors for all but ln Z, '
            "F and the entropy."
        )


def _findings(runs: Run) -> list[str]:
    findings = [*_large_families(runs), *_dominant_weights(runs)]
    if len(runs) == 1 and np.isnan(runs.rho_t).all():
        findings.append("One run without family records cannot be judged. Raise the number of runs M.")
    return findings


def diagnose(runs: Run) -> Diagnosis:
    """Say where the results are doubtful, and whether to raise R, θ, M or the number of steps.

    It looks at family sizes and at the spread of ln Z between runs. Like any such test, it cannot see a
    part of state space that no replica has found.
    """
    each: list[list[str]] = []
    for_each_sample(lambda sample: each.append(_findings(sample)), checked_runs(runs))
    share = np.asarray(runs.rho_t) / np.asarray(runs.population_size)
    largest = (share.mean(-2) if runs.shape else share).max()
    summary = f"{(runs.shape or (1,))[-1]} run(s)" + (f"; rho_t is at most {largest:.2g} R." if largest >= 0 else ".")
    if len(runs.shape) < 2:
        return Diagnosis(tuple(each[0]), summary)
    doubtful = [sample for sample, findings in enumerate(each) if findings]
    shown = [f"Sample {sample}: {text}" for sample in doubtful[:_SAMPLES_SHOWN] for text in each[sample]]
    if len(doubtful) > _SAMPLES_SHOWN:
        shown.append(f"Also doubtful: samples {', '.join(map(str, doubtful[_SAMPLES_SHOWN:]))}.")
    return Diagnosis(tuple(shown), f"{len(each) - len(doubtful)} of {len(each)} samples pass, each with {summary}")
