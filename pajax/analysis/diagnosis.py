"""A verdict on equilibration, in plain words."""

import dataclasses
import textwrap
from collections.abc import Iterable

import numpy as np

from pajax._text import printable
from pajax.analysis.averaging import doubts
from pajax.analysis.averaging.inputs import (
    fingerprint_of,
    for_each_sample,
    refuse_repeated_samples,
    while_populated,
)
from pajax.analysis.findings import Finding, findings_of
from pajax.analysis.glasses.link_test import LinkTest
from pajax.records.run import HoldsRuns, Run, RunsOrResult, checked_runs

_SAMPLES_SHOWN, _SAMPLES_NAMED = 5, 100


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """Print it. `ok` is False if there are `findings`, each a sentence with `.kind`, `.steps` and `.remedy`.

    `doubtful_samples` holds the numbers of the disorder samples that have findings of their own.
    """

    findings: tuple[Finding, ...]
    summary: str
    doubtful_samples: tuple[int, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        verdict = "No sign of poor equilibration." if self.ok else "Doubtful."
        points = [textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in self.findings]
        return printable("\n".join([textwrap.fill(f"{verdict} {self.summary}", 100), *points]))


def link_verdict(test: LinkTest) -> tuple[list[Finding], str]:
    """The findings of the link test, and a sentence for the summary if it passes."""
    if (result := test.deviations()) is None:
        return [], ""
    deviations, limit = abs(result[0]), result[1]
    name = "the test of Katzgraber, Palassini and Young"
    if deviations.max() <= limit:
        return [], f" Energy and link overlap pass {name}, within {deviations.max():.1f} errors."
    evidence = (
        f"the disorder averages of the energy and of the link overlap fail {name} for Gaussian couplings, by up to "
        f"{deviations.max():.1f} errors."
    )
    return [Finding.of(test.first, "link_test", deviations > limit, evidence, "sweeps")], ""


def diagnose(runs: RunsOrResult | Iterable[RunsOrResult]) -> Diagnosis:
    """Say where the results are doubtful, and whether to raise R, θ, M or the number of steps.

    It looks at family sizes, at what the sweeps still change and at the spread of ln Z between runs. Ten or more
    samples with Gaussian couplings and the overlap also get the test of Katzgraber, Palassini and Young. Like any
    such test, it cannot see a part of state space that no replica has found.

    Args:
        runs: or a list or generator of runs of different disorder samples, which are read one at a time. A result of
            `simulate` gives its `.diagnosis`.
    """
    if isinstance(runs, HoldsRuns):
        return runs.diagnosis
    several = isinstance(runs, Iterable) and not isinstance(runs, Run)
    each: list[list[Finding]] = []
    counts, shares, prints, link_test = set(), [], [], LinkTest()

    def judge(sample: Run) -> np.ndarray:
        each.append(findings_of(while_populated(sample)))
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
    shown, passed = link_verdict(link_test)
    shown += [finding.of_sample(sample) for sample in doubtful[:_SAMPLES_SHOWN] for finding in each[sample]]
    if len(doubtful) > _SAMPLES_SHOWN:
        more = ", and the others in doubtful_samples" if len(doubtful) > _SAMPLES_NAMED else ""
        rest = Finding(f"Also doubtful: samples {', '.join(map(str, doubtful[_SAMPLES_SHOWN:_SAMPLES_NAMED]))}{more}.")
        rest.kind, rest.steps, rest.remedy = "more_samples", (), each[doubtful[_SAMPLES_SHOWN]][0].remedy
        shown.append(rest)
    summary = f"{len(each) - len(doubtful)} of {len(each)} samples pass, each with {summary}{passed}"
    return Diagnosis(tuple(shown), summary, doubtful)
