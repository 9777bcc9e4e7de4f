"""A canonical distribution as a mixture of the steps under an umbrella.

The histograms give the averages. But they know no families, and nothing of what is `Sampled`. Both come from shares s
with Σ_t s_t P_t(E) = P_β(E). Such shares exist, since the steps lie much closer than they are wide.
"""

import dataclasses
import functools

import numpy as np
from scipy.special import softmax

from pajax.analysis.averaging.averages import Averages, Replicates, shifted
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.thermal.other_strengths import Support
from pajax.analysis.thermal.pooling import Pool, finite_steps
from pajax.records.run import Run

_NEGLIGIBLE = 1e-5  # of the largest share, or of the largest probability of a step
_RIDGE = 1e-3  # which keeps the shares from swinging between neighbouring steps
_CELLS_A_STEP = 8  # enough for the fit


def _fitted(steps: np.ndarray, wanted: np.ndarray, rough: np.ndarray, dwell: np.ndarray) -> np.ndarray:
    """The shares that fit P_β best in the measure of chi-square, among the steps that have a `rough` share."""
    used = np.flatnonzero(rough > _NEGLIGIBLE * rough.max())
    scale = rough[used] @ steps[used]
    cells = np.flatnonzero(scale > _NEGLIGIBLE**2)
    starts = np.arange(0, len(cells), 1 + len(cells) // (_CELLS_A_STEP * len(used)))
    parts, target, scale = (np.add.reduceat(each[..., cells], starts, -1) for each in (steps[used], wanted, scale))
    ridge = np.diag(_RIDGE * dwell[used].min() / dwell[used])
    shares = np.zeros(len(rough))
    shares[used] = np.linalg.solve(parts / scale @ parts.T + ridge, parts / scale @ target)
    return shares / shares.sum()


class Mixture:
    """The shares of the steps of M runs, at each of some betas."""

    def __init__(self, runs: Run, pool: Pool, betas: np.ndarray) -> None:
        log_steps = pool.log_states[0] + runs.system.path.log_densities(runs)(pool.energies)
        log_steps[~finite_steps(runs)] = log_steps[: pool.first_step] = -np.inf
        self._steps = np.nan_to_num(softmax(log_steps, axis=1))  # P_t(E), and 0 for a step that is left out
        self._wanted = softmax(pool.log_states[0] - np.outer(betas, pool.energies), axis=1)  # P_β(E)
        self._betas, self._dwell = betas, runs.dwell.mean(0)
        visits = self._dwell[:, None] * self._steps
        weights = self._wanted / visits.sum(0).clip(np.finfo(float).tiny)
        replicas = runs.origin.population.sum(dtype=float) / (weights * self._wanted).sum(1)
        self.support = Support(weights @ visits.T, replicas)

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """The share of each step in the estimate at each β, `(betas, T)`. Some may be negative."""
        each = zip(self._wanted, self.support.steps, strict=True)
        return np.array([_fitted(self._steps, wanted, rough, self._dwell) for wanted, rough in each])

    def _mixed(self, values: np.ndarray, log_z_changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixture of values `(units, T, ...)` if each step's ln Z changes by `(units, T)`, and
        its change of ln Z.
        """
        used = np.flatnonzero(self.shares.any(0))
        shares, factors, values = self.shares[:, used], np.exp(log_z_changes[:, used]), values[:, used]
        totals = factors @ shares.T
        sums = shares @ (factors[..., None] * values.reshape(*factors.shape, -1))
        return (sums / totals[..., None]).reshape(*totals.shape, *values.shape[2:]), np.log(totals)

    def _units(self, source: Replicates) -> np.ndarray | None:
        return None if source.shares is None else source.shares @ self.support.steps.T

    def of_blocks(self, blocks: Replicates, whole: Averages) -> Replicates:
        """The `whole` averages, with the changes that leaving out each block of families makes to the mixture."""
        origin = whole.raw[self._betas.argmax(), :, 1]

        def mixed(steps: Averages) -> tuple[np.ndarray, ...]:
            log_z = np.atleast_2d(steps.own_log_z - blocks.whole.own_log_z)
            moments = shifted(steps.central, steps.raw[..., 1] - origin)
            moments, log_z = self._mixed(moments.reshape(*log_z.shape, *moments.shape[-2:]), log_z)
            return log_z, shifted(moments, origin), shifted(moments, -moments[..., 1])

        changes = zip(("own_log_z", "raw", "central"), mixed(blocks.parts), mixed(blocks.whole), strict=True)
        parts = {name: getattr(whole, name) + part - centre for name, part, centre in changes}
        parts |= {
            name: np.broadcast_to(getattr(whole, name), parts["own_log_z"].shape) for name in ("betas", "common_log_z")
        }
        return Replicates(whole, dataclasses.replace(whole, **parts), self._units(blocks))

    def of_sampled(self, sampled: Replicates, averages: Replicates) -> Measurement:
        """The `Sampled` measurements.

        The errors of the steps' values and of their ln Z come from different blocks, so they add in full.
        """

        def within(source: Replicates) -> Replicates:
            whole, parts = (self._mixed(each, 0 * each[..., 0])[0] for each in (source.whole[None], source.parts))
            return Replicates(whole[0], parts, self._units(source), source.floor and within(source.floor))

        def between(source: Replicates) -> Replicates:
            changes = source.parts.own_log_z - source.whole.own_log_z
            parts = self._mixed(np.broadcast_to(sampled.whole, (len(changes), *sampled.whole.shape)), changes)[0]
            return Replicates(own.whole, parts, self._units(source), source.floor and between(source.floor))

        own = within(sampled)
        errors = (each.measure(lambda values: values).error for each in (own, between(averages)))
        return Measurement(own.whole, np.add(*errors))
