"""The frozen settings of the runs."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from pajax._arrays import stacked
from pajax._checks import as_key
from pajax._text import point_in_words, printable
from pajax._version import __version__
from pajax._xla import available_devices, is_accelerator
from pajax.execution.job import Job
from pajax.methods.options import Options
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.records.paths import Point
from pajax.records.umbrellas import Umbrella
from pajax.simulation.streams import Stream

_FIRST_RUNS = 2
USUAL_RUNS = 8  # enough to compare their ln Z. For smaller errors the runs grow before there are more
LARGE_JOB = 2**17  # replicas in all runs, which keep any accelerator busy
_SPINS_AT_ONCE = 2**28  # likewise
MEASUREMENT_IN_SWEEPS = 2.5  # copying and measuring a replica costs as much as so many sweeps
# Options for a pilot that may open an umbrella. Results then come from many steps, so all of them measure.
WITH_CLOSED_UMBRELLA = {"umbrella": {"stiffness": 0, "centre": 0}, "measure_at": None}


def rounded_up(population: float) -> int:
    """The next round population that fills the engines' tiles: 1024, 1536, 2048, 3072 and so on."""
    unit = 2 ** max(8, int(math.log2(max(population, 1))) - 1)
    return math.ceil(population / unit) * unit


def _span(values: Any) -> str:
    return " to ".join(f"{value:,}" for value in sorted({int(np.min(values)), int(np.max(values))}))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Protocol:
    """Prints as a paragraph for a methods section. `pajax.ensemble(**protocol.arguments)` repeats the runs."""

    key: np.ndarray
    model: Model
    betas: np.ndarray
    sweeps: np.ndarray
    dwell: np.ndarray
    population: int
    runs: int
    options: dict[str, Any]
    in_temperatures: bool = False
    stage: int = 0  # how many protocols were given up before it
    missed_phase: tuple[float, ...] = (math.nan, math.nan)  # `Doubt.size` in the last two stages that missed a phase
    remark: str = ""
    umbrella: Umbrella | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        path = {"betas": self.betas, "dwell": self.dwell}
        effort = {"runs": self.runs, "population": self.population, "sweeps": self.sweeps}
        return {"key": as_key(self.key), "model": self.model, **path, **effort, **self._all_options}

    @property
    def _all_options(self) -> dict[str, Any]:
        return self.options | (WITH_CLOSED_UMBRELLA | {"umbrella": self.umbrella.as_option} if self.umbrella else {})

    def at_betas(self, betas: np.ndarray) -> "Protocol":
        """The protocol with other steps on the same path. Their sweeps and dwell are still to be set."""
        umbrella = jax.tree.map(lambda values: np.interp(betas, self.betas, values).astype(betas.dtype), self.umbrella)
        umbrella = umbrella and umbrella._replace(block=umbrella.block.round().astype(np.int32))
        return dataclasses.replace(self, betas=betas, umbrella=umbrella)

    def point(self, step: int, strengths: dict[str, Any]) -> Point:
        beta, umbrella = jax.tree.map(lambda values: values[step], (self.betas, self.umbrella))
        return Point(beta, strengths, umbrella)

    @property
    def batch(self) -> int:
        """The number of runs that an accelerator makes at once.

        It is the same in every round, so none compiles again.
        """
        if not is_accelerator():
            return 1
        replicas = min(LARGE_JOB, _SPINS_AT_ONCE // self.model.system().size)
        return len(available_devices()) * int(np.clip(replicas // self.population, 1, USUAL_RUNS))

    def in_whole_batches(self, runs: int) -> int:
        """Rounds runs up to whole batches, since a batch costs the same whether or not it is full."""
        return self.batch * math.ceil(runs / self.batch)

    @property
    def work(self) -> float:
        """The cost of one run, counted in sweeps of one replica."""
        return self.population * float(np.sum((self.sweeps + MEASUREMENT_IN_SWEEPS) * self.dwell))

    def followed_by(self, **changes: Any) -> "Protocol":
        """The next stage. Its runs get new keys, since the earlier ones have shaped it."""
        key = Stream.NEXT_STAGE.key_from(self.key)
        return dataclasses.replace(self, **changes, key=key, stage=self.stage + 1)

    def job(self, first_run: int) -> Job:
        """The job that makes its runs from this one on."""
        job = self._job_of(self.runs - first_run)
        return dataclasses.replace(job, first_run=first_run).shown_in_temperatures(self.in_temperatures)

    def _job_of(self, runs: int) -> Job:
        options = Options(population=self.population, sweeps=self.sweeps, dwell=self.dwell, **self._all_options)
        return options.job((runs,), stacked([self.model]), self.betas, self.key)

    def with_first_runs(self) -> "Protocol":
        """Only a few runs are made before the checks, since a doubt may reject them."""
        return dataclasses.replace(self, runs=self.in_whole_batches(min(self.runs, _FIRST_RUNS)))

    def divided_sweeps(self, divisor: int) -> np.ndarray:
        """The rounding is shared out along the steps, so a step that had few sweeps may be left with none."""
        shared_out = np.diff(np.ceil(np.cumsum(self.sweeps / divisor)), prepend=0)
        return np.where(self.dwell > 1, np.ceil(self.sweeps / divisor), shared_out).astype(np.int32)

    def _moves(self) -> str:
        if isinstance(self.model, Hamiltonian):
            return self.model.sweeps_in_words()
        if (tuning := self.model.tuning) is None:
            return "steps of a random walk" if self.model.reversible else "moves"
        if tuning.lengths is None:
            return "steps of a preconditioned random walk"
        return f"Hamiltonian Monte Carlo trajectories of {_span(tuning.lengths)} leapfrog steps"

    def _path_in_words(self) -> str:
        first, last = (point_in_words(beta, {}, self.in_temperatures, 6) for beta in self.betas[[0, -1]])
        start = "infinite temperature" if self.in_temperatures and not self.betas[0] else first
        strengths = ", ".join(f"{name} = {value:g}" for name, value in self.options.get("strengths", {}).items())
        path = f"from {start} to {last} in {len(self.betas) - 1} steps".replace("beta", "β")
        return path + f", at {strengths}" * bool(strengths)

    def _sentences(self) -> Iterator[str]:
        runs = "one run" if self.runs == 1 else f"{self.runs} independent runs"
        yield (
            f"We made {runs} of population annealing with {self.population:,} replicas, {self._path_in_words()}"
            f"{', in 64-bit arithmetic' * self.model.needs_64_bits}."
        )
        sweeps = self.sweeps[self.sweeps > 0] if self.sweeps.any() else 0
        yield f"At each step the replicas were resampled, and each then had {_span(sweeps)} {self._moves()}."
        if len(dwelling := self.dwell[self.dwell > 1]):
            yield (
                f"At {len(dwelling)} of the steps this number of moves was made {_span(dwelling)} times, with a "
                "measurement after each time."
            )
        if self.umbrella:
            energies = self.umbrella.centre[self.umbrella.stiffness > 0]
            yield (
                f"To cross the first-order transition, {len(energies)} steps were in Gaussian ensembles, from "
                f"E = {energies[0]:.5g} to {energies[-1]:.5g}, and the multi-histogram formula gave the results."
            )
        if self.runs > 1:
            yield "The runs were combined with free-energy weights."
        trials = f" and {self.stage} set{'s' * (self.stage > 1)} of trial runs" * bool(self.stage)
        yield f"All settings were fixed beforehand by a pilot run{trials}, which we discarded."
        yield self.remark
        yield f"We used pajax {__version__}, which follows Ebert, Gessert and Weigel, Phys. Rev. E 106, 045303 (2022)."

    def __repr__(self) -> str:
        return printable(textwrap.fill(" ".join(filter(None, self._sentences())), 100))


class Protocols(tuple[Protocol, ...]):
    """One for each disorder sample."""

    def __repr__(self) -> str:
        least, most = (extreme(self, key=lambda protocol: protocol.work) for extreme in (min, max))
        harder = sum(protocol.work > least.work for protocol in self)
        more = f"\n{harder} harder samples got up to {most.work / least.work:.3g} times this effort." * bool(harder)
        return f"For each of {len(self)} disorder samples:\n{least}{more}"


class PathProtocols(Protocols):
    """One for each path, in the order of their strengths."""

    def __repr__(self) -> str:
        return f"Each of {len(self)} paths has settings of its own. For the first:\n{self[0]}"
