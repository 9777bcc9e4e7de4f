"""The runs of one model so far, the evidence that checks them, and the verdict."""

import dataclasses
import functools
import math

import numpy as np

from pajax.analysis.averaging.inputs import first_steps, while_populated
from pajax.analysis.averaging.jackknife import BLOCKS, FEW_RUNS
from pajax.analysis.findings import findings_of
from pajax.analysis.glasses.overlaps import Overlap, overlap
from pajax.analysis.thermal.at_steps import estimate_at
from pajax.analysis.thermal.estimates import Estimates
from pajax.analysis.thermal.reweighting import lowest_needed, reweight
from pajax.records.paths import CEILING
from pajax.records.run import Run
from pajax.simulation.another_effort import compared, differences, disagreement, least_error_ratio
from pajax.simulation.another_start import Heating, missed_phase
from pajax.simulation.doubt import Doubt
from pajax.simulation.protocol import Protocol
from pajax.simulation.remedies import doubt_of
from pajax.simulation.request import Request

_ENOUGH_RUNS = 12  # for an error from the runs alone
_SPARE_RUNS = 1.05  # so that one more round is enough


def relevant_steps(runs: Run, request: Request) -> Run:
    """Drop the ceilings below the energies that the wanted betas need, so that the diagnosis ignores them."""
    if not runs.system.under_ceiling:
        return runs
    return first_steps(runs, int((CEILING.ceilings(runs.betas[0]) >= lowest_needed(runs, request.betas.max())).sum()))


def results_of(runs: Run, request: Request, with_overlap: bool) -> tuple[Estimates, Overlap | None]:
    if not runs.system.path.steps_are_results:
        return reweight(relevant_steps(runs, request), request.betas), None
    estimates = estimate_at(runs, request.steps_in(runs))
    return estimates, overlap(runs, betas=request.betas) if with_overlap and runs.pairs else None


@dataclasses.dataclass(frozen=True)
class Sample:
    """One model's runs with their checks. Nothing is analysed until it is asked for."""

    request: Request
    protocol: Protocol
    runs: Run
    seconds_a_run: float  # with its share of the lighter runs
    lighter_runs: Run | None  # None, like the heating, if there was no time for checks
    heating: Heating | None

    @functools.cached_property
    def results(self) -> tuple[Estimates, Overlap | None]:
        return results_of(self.runs, self.request, self.request.needs_the_overlap)

    @functools.cached_property
    def shortfalls(self) -> dict[str, float]:
        return self.request.shortfalls(*self.results)

    @functools.cached_property
    def failed_checks(self) -> list[Doubt]:
        if self.heating is None or self.lighter_runs is None:
            return []
        request, lighter = self.request, results_of(self.lighter_runs, self.request, self.request.needs_the_overlap)
        changes = differences(
            compared(request, *self.results),
            compared(request, *lighter),
            least_error_ratio(self.runs, self.lighter_runs),
        )
        return missed_phase(self.heating, self.runs, request, self.results[0]) + disagreement(request, changes)

    @functools.cached_property
    def doubts(self) -> list[Doubt]:
        """The doubts of the checks and of the diagnosis."""
        runs = while_populated(relevant_steps(self.runs, self.request))
        with np.errstate(all="ignore"):
            return [*self.failed_checks, *(doubt_of(each, runs, self.request.betas) for each in findings_of(runs))]

    def seconds_for_a_run_of(self, protocol: Protocol) -> float:
        return self.seconds_a_run * protocol.work / self.protocol.work

    @property
    def runs_needed(self) -> int:
        """An error is itself uncertain, and must be met by that margin, so that a lucky one does not end the work."""
        count = self.protocol.runs
        blocks = count <= FEW_RUNS and self.runs.system.path.has_betas
        uncertainty = (2 * (BLOCKS - 1 if blocks else max(1, count - 1))) ** -0.5
        worst = max(self.shortfalls.values(), default=0) * (1 + uncertainty)
        if (worst <= 1 and (blocks or count >= _ENOUGH_RUNS)) or (math.isinf(worst) and count >= _ENOUGH_RUNS):
            return count  # an error that is unknown after so many runs will stay so
        needed = 4 * count if math.isinf(worst) else max(count + 1, math.ceil(_SPARE_RUNS * count * worst**2))
        return needed if blocks and needed <= FEW_RUNS else max(needed, _ENOUGH_RUNS)
