"""Both checks of a disorder average, each on a share of its samples."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from pajax._threefry import folded_in
from pajax.analysis.averaging.measurement import Measurement
from pajax.execution.processes import broadcast_from_first_process
from pajax.models.protocol import Model
from pajax.simulation import another_effort, another_start
from pajax.simulation.doubt import Doubt
from pajax.simulation.pieces import PIECE, Annealed, Pieces, for_a_hard_sample
from pajax.simulation.production import annealed
from pajax.simulation.protocol import Protocol
from pajax.simulation.sample import results_of
from pajax.simulation.streams import Stream
from pajax.simulation.task import Task

_LIGHTER_EVERY = 16  # one piece in so many is annealed again with fewer sweeps
_SEARCHED = (0, 1, 2, PIECE, *(PIECE * 4**power for power in range(1, 12)))  # the samples that get another start
_BIAS_IN_ERRORS = 2  # the lighter runs may be off by so much, since they have several times the bias of the result


class SampleChecks:
    """Checks the pieces of one protocol, which are added in their order."""

    def __init__(self, task: Task, draw: Callable[[int], Model], protocol: Protocol, folder: Path | None) -> None:
        self._request, self._draw, self._protocol = task.request, draw, protocol
        lighter = another_effort.lighter(protocol)
        self._lighter = Pieces(task, draw, lighter, folder and folder / another_effort.FOLDER, retries=False)
        self._changes: list[dict[str, np.ndarray]] = []  # `(samples, points, ...)` for each checked piece
        self._missed: list[Doubt] = []

    def _values(self, piece: Annealed) -> dict[str, np.ndarray]:
        results = results_of(piece.runs, self._request, self._request.needs_the_overlap)
        return {name: each.value for name, each in another_effort.compared(self._request, *results).items()}

    def _missed_phase(self, number: int, attempt: int) -> list[Doubt]:
        """Checks one sample by another start. A piece keeps too few steps for that, so the sample gets another run."""
        key = np.asarray(folded_in(Stream.CHECKED_SAMPLES.key_from(self._protocol.key), number))
        own = dataclasses.replace(for_a_hard_sample(self._protocol, attempt), key=key, model=self._draw(number), runs=1)
        run = annealed(own, None, None, math.inf, False)[0]
        estimates = results_of(run, self._request, False)[0]
        found = another_start.missed_phase(
            another_start.heating_for(own, self._request, run, None), run, self._request, estimates
        )
        return broadcast_from_first_process([doubt.of_sample(number) for doubt in found])

    def add(self, number: int, piece: Annealed) -> None:
        if number % _LIGHTER_EVERY == 0:
            ours, theirs = self._values(piece), self._values(self._lighter.piece(number, True))
            # A hard sample was given more effort, so that the lighter run is no match for it.
            self._changes.append({name: (theirs[name] - ours[name])[piece.attempts == 0] for name in ours})
        for sample in _SEARCHED:
            if sample // PIECE == number and not self._missed:
                self._missed = self._missed_phase(sample, piece.attempts[sample % PIECE])

    def doubts(self, final_errors: Mapping[str, np.ndarray]) -> list[Doubt]:
        """The failed checks. A change counts as far as it exceeds the errors that the averages will have in the end."""
        changes = {}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of results that are all NaN
            for name, final in final_errors.items():
                each = np.concatenate([piece[name] for piece in self._changes])
                excess = (abs(np.nanmean(each, axis=0)) - _BIAS_IN_ERRORS * final).clip(0)
                changes[name] = Measurement(excess, np.nanstd(each, axis=0, ddof=1) / np.isfinite(each).sum(0) ** 0.5)
        return self._missed + another_effort.disagreement(self._request, changes)
