"""The density of states."""

from typing import NamedTuple

import numpy as np

from pajax.analysis.averaging.doubts import doubtful_steps
from pajax.analysis.averaging.inputs import for_each_sample, while_populated
from pajax.analysis.averaging.jackknife import jackknife_error
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.thermal.pooling import histogram_of, pooled_histograms
from pajax.records.parts import FINEST_LEVEL
from pajax.records.paths import CEILING
from pajax.records.run import Run, RunsOrResult, checked_runs


class _Unpacked(NamedTuple):
    energies: np.ndarray  # the total energies that any replica had, increasing
    log_states: Measurement  # ln g(E)


class DensityOfStates(_Unpacked):
    """Unpacks as `energies, log_states`.

    Attributes:
        unreached: the levels that no replica had. They may be empty or only rare. For microcanonical runs they
            cover all conceivable energies, and otherwise those between the lowest and the highest found.
        doubtful: for each of the energies, whether it rests on steps that `diagnose` doubts.
    """

    unreached: np.ndarray
    doubtful: np.ndarray


def _unreached(energies: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    spacing = FINEST_LEVEL * np.gcd.reduce(np.round((energies - energies[0]) / FINEST_LEVEL).astype(int)) or 1
    steps = np.arange(-((energies[0] - lowest) // spacing), (highest - energies[0]) // spacing + 1)
    return np.setdiff1d(energies[0] + spacing * steps, energies)


def _highest_doubtful(runs: Run) -> float:
    """The ceiling, or the mean energy, of the first doubtful step."""
    energies = runs.moments.centre[..., runs.system.columns["energy"][0].start].mean(0)
    return (CEILING.ceilings(runs.betas[0]) if runs.system.under_ceiling else energies)[doubtful_steps(runs)].max(
        initial=-np.inf
    )


def density_of_states(runs: RunsOrResult) -> DensityOfStates:
    """ln g(E) from the histograms of `reweight`, for a model whose energies are integers or multiples of 1/16.

    The error is NaN for a single run, and at an energy that only one group of runs has seen.
    """
    if len((runs := checked_runs(runs)).shape) > 1:
        raise ValueError("samples differ in their energy levels: call density_of_states(runs[sample]) for each")
    if runs.system.moving:
        raise ValueError("strengths move in these runs, so they have no one density of states: use reweight")

    def of_sample(all_steps: Run) -> DensityOfStates:
        histogram = histogram_of(sample := while_populated(all_steps))
        finite = np.isfinite(sample.moments.centre[..., sample.system.columns["energy"][0].start])
        if not histogram.resolved[finite].all():
            raise ValueError(
                "the energies are not integers, or several share a bin. For integer energies anneal with more "
                f"than energy_bins={histogram.counts.shape[-1]}: one for each level that a population spans"
            )
        pool = pooled_histograms(sample, None)
        found = DensityOfStates(pool.energies, Measurement(pool.log_states[0], jackknife_error(pool.log_states[1:])))
        ends = CEILING.ceilings(all_steps.betas[0, [-1, 0]]) if sample.system.under_ceiling else pool.energies[[0, -1]]
        found.unreached = _unreached(pool.energies, *ends)
        found.doubtful = pool.energies <= _highest_doubtful(sample)
        return found

    return for_each_sample(of_sample, runs)
