"""The equilibration test of Katzgraber, Palassini and Young (Phys. Rev. B 63, 184422, 2001).

For Gaussian couplings of variance J² on E bonds, integration by parts gives [e] = -β J² (E / N) (1 - [q_link]).
"""

from typing import NamedTuple

import numpy as np
import scipy

from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.weighting import log_weights, normalised
from pajax.records.columns import LINK, from_columns
from pajax.records.run import Run
from pajax.records.sameness import agree

_LEAST_SAMPLES = 10
_MOST_SAMPLES = 2048  # of a study that keeps drawing more
_ENOUGH_COUPLINGS = 20_000  # to tell whether they are Gaussian
_FALSE_ALARM = 1e-3


class Sides(NamedTuple):
    """The two sides of the test, for one sample."""

    energy: np.ndarray  # (T,)
    unlinked: np.ndarray  # β (E / N) (1 - q_link)
    variance: np.ndarray  # (1,): the mean square coupling


class LinkTest:
    """Collects samples. It applies to ten or more with the overlap, Gaussian couplings of mean 0, and no fields."""

    first: Run

    def __init__(self) -> None:
        self._terms: list[Sides | None] = []
        self._couplings = np.zeros(0)

    def add(self, runs: Run) -> None:
        self.first = self.first if self._terms else runs
        comparable = runs.system.size == self.first.system.size and agree(runs.betas[0], self.first.betas[0])
        self._terms.append(_terms(runs) if comparable and not runs.system.moving else None)
        if self._terms[-1] and len(self._couplings) < _ENOUGH_COUPLINGS:
            self._couplings = np.append(self._couplings, runs.origin.traits.couplings[0])

    @property
    def may_apply(self) -> bool:
        """Whether it is worth adding more samples."""
        return len(self._terms) < _LEAST_SAMPLES or (len(self._terms) < _MOST_SAMPLES and self._applies())

    def _applies(self) -> bool:
        couplings = self._couplings[:_ENOUGH_COUPLINGS]
        if len(self._terms) < _LEAST_SAMPLES or not all(self._terms) or len(couplings) < 50 or not np.ptp(couplings):
            return False
        centred = scipy.stats.kstest(couplings / np.sqrt(np.mean(couplings**2)), "norm")
        return min(centred.pvalue, scipy.stats.normaltest(couplings).pvalue) > 1e-5

    def deviations(self) -> tuple[np.ndarray, float] | None:
        """At each beta, by how many errors the energy lies above the link overlap's; and the limit."""
        if not self._applies():
            return None
        each = Sides(*map(np.array, zip(*self._terms, strict=True)))
        samples, steps = each.energy.shape
        whole = Sides(*(values.mean(0) for values in each))
        parts = Sides(*((values.sum(0) - values) / (samples - 1) for values in each))
        gap = Replicates(whole, parts).measure(lambda means: means.energy + means.variance * means.unlinked)
        with np.errstate(all="ignore"):
            return np.nan_to_num(gap.value / gap.error), scipy.stats.t.isf(_FALSE_ALARM / 2 / steps, samples - 1)


def _terms(runs: Run) -> Sides | None:
    traits, recorded, pairs = runs.origin.traits, runs.moments, runs.pairs
    if pairs is None or not traits.couplings.size or np.isnan(traits.couplings).any():
        return None
    weights, couplings = normalised(log_weights(runs, "free_energy")), traits.couplings[0].astype(float)
    column = runs.system.columns["energy"][0].start
    deviation = recorded.sums[..., column, 0].sum(-1, dtype=float) / runs.population_size
    energy = (weights * (recorded.centre[..., column] + recorded.scale[..., column] * deviation)).sum(0)
    sums, counts = (from_columns(part, runs.system.pair_columns, LINK) for part in (pairs.sums, pairs.counts))
    link = (weights * sums.sum(-1, dtype=float) / counts.sum(-1)).sum(0)
    size = runs.system.size
    return Sides(
        (energy - traits.offset[0]) / size,
        runs.betas[0] * len(couplings) / size * (1 - link),
        np.mean(couplings**2, keepdims=True),
    )
