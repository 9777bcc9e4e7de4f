"""The settings of runs under an energy ceiling, which a checkpoint of pajax 0.4 may hold. New plans use an umbrella."""

import dataclasses
from typing import Any

import numpy as np

from pajax.execution.job import Job
from pajax.methods.microcanonical import ceiling_job
from pajax.simulation.protocol import Protocol


class CeilingProtocol(Protocol):
    """The arguments for `pajax.microcanonical`. That finds the steps itself, so `betas` is empty."""

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super().arguments.items() if name not in ("betas", "dwell")}

    @property
    def work(self) -> float:
        return len(self.job(0).schedule.betas) * super().work

    def with_first_runs(self) -> Protocol:
        """Begins with all runs, since the errors come from the scatter of the runs alone."""
        return dataclasses.replace(self, runs=self.in_whole_batches(self.runs))

    def divided_sweeps(self, divisor: int) -> np.ndarray:
        return np.array(np.ceil(self.sweeps / divisor), np.int32)

    def _job_of(self, runs: int) -> Job:
        return ceiling_job(**dataclasses.replace(self, runs=runs).arguments)

    def _path_in_words(self) -> str:
        return "under an energy ceiling that fell level by level"
