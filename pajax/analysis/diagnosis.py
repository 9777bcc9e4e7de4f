"""A verdict on equilibration, in plain words."""

import dataclasses
import math
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from pajax._text import point_in_words, printable
from pajax.analysis.averaging import doubts
from pajax.analysis.averaging.inputs import (
    fingerprint_of,
    for_each_sample,
    path_of,
    refuse_repeated_samples,
    while_populated,
)
from pajax.analysis.averaging.weighting import log_weights, normalised, relative_log_z
from pajax.analysis.glasses.link_test import LinkTest
from pajax.records.parts import EXTINCT_LOG_Q
from pajax.records.run import Run, checked_runs

# The paper calls a sample hard from ρ_t = R / 10 on.
_HARD_FOR_OVERLAPS = 0.1
_LEAST_STEP_OVERLAP = 0.6
_SAMPLES_SHOWN, _SAMPLES_NAMED = 5, 100


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """Print it. `ok` is False if there are `findings`, each of which says where, why and what to raise.

    `doubtful_samples` holds the numbers of the disorder samples that have findings of their own.
    """

    findings: tuple[str, ...]
    summary: str
    doubtful_samples: tuple[int, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        verdict = "No sign of poor equilibration." if self.ok else "Doubtful."
        points = [textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in self.findings]
        return printable("\n".join([textwrap.fill(f"{verdict} {self.summary}", 100), *points]))


def _name(runs: Run, *steps: int) -> str:
    if runs.system.moving:
        points = [
            (runs.betas[0, step], {n: v[step] for n, v in path_of(runs).items()}) for step in dict.fromkeys(steps)
        ]
        return " to ".join(f"({point_in_words(*point)})" for point in points)
    name, sign = ("the ceiling E", -1) if runs.system.under_ceiling else ("beta", 1)
    digits = 7 if runs.system.under_ceiling else 4
    return f"{name} = " + " to ".join(f"{sign * runs.betas[0, step] + 0:.{digits}g}" for step in dict.fromkeys(steps))


def _where(runs: Run, doubtful: np.ndarray) -> str:
    first, last = np.flatnonzero(doubtful)[[0, -1]]
    return f"From {_name(runs, first)} on" if first < last == len(doubtful) - 1 else f"At {_name(runs, first, last)}"


def _cure(runs: Run, onset: int) -> str:
    step_overlap = runs.histogram_overlap.mean(0)[: onset + 1]
    if onset == 0:
        return "Raise the population R."
    if step_overlap.min() < _LEAST_STEP_OVERLAP and not runs.system.under_ceiling:
        return (
            f"The step into {_name(runs, int(step_overlap.argmin()))} keeps only {step_overlap.min():.0%} of "
            "the replicas: raise the number of steps there (adaptive_schedule does), then the population R."
        )
    needed = 2 * doubts.SAFE_FAMILIES * runs.rho_t.mean(0).max()
    unit = 10 ** math.floor(math.log10(needed))
    return f"Raise the sweeps θ, or the population R to {math.ceil(needed / unit) * unit:,} or more."


def _large_families(runs: Run) -> Iterator[str]:
    doubtful, before = doubts.few_families(runs), doubts.before_a_collapse(runs)
    if not doubtful.any():
        return
    largest = doubts.share(runs.rho_t, runs).max()
    evidence = f"rho_t reaches {largest:.2g} R, and the limit is R/{doubts.LEAST_FAMILIES}"
    if largest <= 1 / doubts.LEAST_FAMILIES:
        evidence = (
            f"rho_s reaches {doubts.share(runs.rho_s, runs).max():.2g} R, and the limit is R/{doubts.SAFE_FAMILIES}"
        )
    suddenly = (
        f" They grow so fast that the steps from {_name(runs, int(before.argmax()))} on are in doubt too."
        if before.any()
        else ""
    )
    yield (
        f"{_where(runs, doubtful)}, a few large families carry a run ({evidence}). Its results can be biased there, "
        f"with error bars that are too small.{suddenly} {_cure(runs, int(np.argmax(doubtful)))}"
    )


def _related_pairs(runs: Run) -> Iterator[str]:
    doubtful = doubts.share(runs.rho_t, runs) > _HARD_FOR_OVERLAPS
    if runs.pairs is None or not doubtful.any():
        return
    related = runs.family_exceeds_half.sum(0).max()
    evidence = f" ({related} of {len(runs)} run(s) have a family above R/2)" if related else ""
    weighting = ", and weighting can make P(q) worse" if len(runs) > 1 else ""
    yield (
        f"{_where(runs, doubtful)}, overlaps within a run come from a few large families{evidence}"
        f'{weighting}. Use overlap(runs, pairs="across") with many runs, or raise the population R.'
    )


def _drift(runs: Run) -> Iterator[str]:
    doubtful = doubts.drifting(runs)
    if not doubtful.any():
        return
    cure = "Raise the sweeps θ, or the population R."
    if runs.system.graph is None:
        cure = (
            "Check that sample draws from the distribution at the first beta, and that move leaves the one at its "
            "own beta invariant. If both do, raise the sweeps θ or the population R."
        )
    yield (
        f"{_where(runs, doubtful)}, the results rest on steps in which the sweeps changed the population's "
        f"averages by more than chance explains. In equilibrium they would not. {cure}"
    )


def _dominant_weights(runs: Run) -> Iterator[str]:
    betas, log_z, doubtful = runs.betas[0], relative_log_z(runs), doubts.dominant_weights(runs)
    if not doubtful.any():
        return
    variance, died = log_z.var(0, ddof=1), np.count_nonzero(runs.log_q[:, -1] < EXTINCT_LOG_Q / 2)
    evidence = f"{died} have lost all replicas" if died else f"var(βF) reaches {variance.max():.2g}"
    effective = 1 / (normalised(log_weights(runs, "free_energy")) ** 2).sum(0)
    yield (
        f"{_where(runs, doubtful)}, the runs disagree on ln Z ({evidence}), and as few "
        f"as {effective.min():.1f} of {len(runs)} runs carry the weight. The bias then falls more slowly than 1/M. "
        "Raise the sweeps θ or the population R first, then the number of runs M."
    )
    # The weights remember a bad stretch: ln Z has stopped spreading, but keeps the spread that it has.
    still_to_come = (log_z[:, -1:] - log_z).var(0, ddof=1)
    calm = doubtful & (still_to_come < 0.1 * doubts.MOST_VARIANCE)
    if calm[:-1].sum() >= 0.1 * len(betas) and not runs.system.under_ceiling:
        yield (
            f"{_where(runs, calm)}, the runs agree on each step again, but the weights stay dominant from the "
            'stretch before. If the model equilibrates there, weights="equal" has smaller errors for all but ln Z, '
            "F and the entropy."
        )


def _findings(runs: Run) -> list[str]:
    findings = [*_large_families(runs), *_related_pairs(runs), *_drift(runs), *_dominant_weights(runs)]
    if doubts.unrecorded(runs).any():
        findings.append("One run without family records cannot be judged. Raise the number of runs M.")
    return findings


def _link_verdict(test: LinkTest) -> tuple[list[str], str]:
    """Findings, and a sentence for the summary."""
    if (result := test.deviations()) is None:
        return [], ""
    deviations, limit = abs(result[0]), result[1]
    name = "the test of Katzgraber, Palassini and Young"
    if deviations.max() <= limit:
        return [], f" Energy and link overlap pass {name}, within {deviations.max():.1f} errors."
    finding = (
        f"{_where(test.first, deviations > limit)}, the disorder averages of the energy and of the link overlap fail "
        f"{name} for Gaussian couplings, by up to {deviations.max():.1f} errors. "
        "Raise the sweeps θ or the population R."
    )
    return [finding], ""


def diagnose(runs: Run | Iterable[Run]) -> Diagnosis:
    """Say where the results are doubtful, and whether to raise R, θ, M or the number of steps.

    It looks at family sizes, at what the sweeps still change and at the spread of ln Z between runs. Ten or more
    samples with Gaussian couplings and the overlap also get the test of Katzgraber, Palassini and Young. Like any
    such test, it cannot see a part of state space that no replica has found.

    Args:
        runs: or a list or generator of runs of different disorder samples, which are read one at a time.
    """
    several = isinstance(runs, Iterable) and not isinstance(runs, Run)
    each: list[list[str]] = []
    counts, shares, prints, link_test = set(), [], [], LinkTest()

    def judge(sample: Run) -> np.ndarray:
        each.append(_findings(while_populated(sample)))
        counts.add(len(sample))
        shares.append(doubts.share(sample.rho_t, sample).max())
        link_test.add(sample)
        return fingerprint_of(sample)

    for part in runs if several else [runs]:
        prints.append(np.atleast_2d(for_each_sample(judge, checked_runs(part))))
    if not each:
        raise ValueError("runs is empty: there is nothing to diagnose")
    refuse_repeated_samples([found.reshape(-1, found.shape[-1]) for found in prints])

    largest, count = np.max(shares), " to ".join(map(str, sorted({min(counts), max(counts)})))
    summary = f"{count} run(s)" + (f"; rho_t is at most {largest:.2g} R." if largest >= 0 else ".")
    doubtful = tuple(sample for sample, findings in enumerate(each) if findings)
    if not several and len(checked_runs(runs).shape) < 2:
        return Diagnosis(tuple(each[0]), summary, doubtful)
    shown, passed = _link_verdict(link_test)
    shown += [f"Sample {sample}: {text}" for sample in doubtful[:_SAMPLES_SHOWN] for text in each[sample]]
    if len(doubtful) > _SAMPLES_SHOWN:
        more = ", and the others in doubtful_samples" if len(doubtful) > _SAMPLES_NAMED else ""
        shown.append(f"Also doubtful: samples {', '.join(map(str, doubtful[_SAMPLES_SHOWN:_SAMPLES_NAMED]))}{more}.")
    summary = f"{len(each) - len(doubtful)} of {len(each)} samples pass, each with {summary}{passed}"
    return Diagnosis(tuple(shown), summary, doubtful)
