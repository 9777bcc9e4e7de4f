"""How fast a pilot's replicas forget where they were."""

from typing import NamedTuple

import numpy as np

from pajax.analysis.findings import step_width
from pajax.tuning.pilot import Pilot, PilotMeasurement

_FORGOTTEN = 0.25  # a correlation
_LONGEST_TAIL = 20  # in units of the last lag


class Relaxation(NamedTuple):
    width: float  # of the step into this point
    lags: np.ndarray  # in sweeps, from 0
    correlation: np.ndarray  # of the log-weights
    slowest: float  # the half-life in sweeps of the log-weights or the magnetization, whichever is longer
    drift: float  # of the mean log-weight during the sweeps, in units of its spread
    seconds: tuple[float, float]  # for all replicas: of a step with no sweep, and of a sweep

    def at(self, sweeps: np.ndarray) -> np.ndarray:
        """The correlation after so many sweeps. Beyond the last lag it goes on falling exponentially."""
        logarithm = np.log(np.maximum(self.correlation, 1e-3))
        rate = max((logarithm[-2] - logarithm[-1]) / np.diff(self.lags)[-1], 1 / (_LONGEST_TAIL * self.lags[-1]))
        rate = max(rate, 0.5 / self.lags[-1] * (self.correlation[-1] < _FORGOTTEN))
        return np.exp(np.interp(sweeps, self.lags, logarithm) - rate * np.maximum(sweeps - self.lags[-1], 0))

    @property
    def memory(self) -> int:
        """The sweeps after which the log-weights are forgotten."""
        lags = np.geomspace(1, _LONGEST_TAIL * self.lags[-1], 60)
        return round(lags[np.argmax(np.append(self.at(lags[:-1]) <= _FORGOTTEN, True))])

    @property
    def need(self) -> float:
        """The sweeps that this step needs, up to a factor.

        A step adds about v τ / θ to ρ_t, where v is the variance of its log-weights and τ their correlation time. The
        total is least for θ ∝ (v τ)^½. The power is raised to ¾, since lagging behind costs more than that.
        """
        lags = np.append(0, np.geomspace(1, 4 * self.lags[-1], 30))
        return (self.width**2 * max(0.5, float(np.trapezoid(self.at(lags), lags)))) ** 0.75


def _tracked(seen: PilotMeasurement) -> np.ndarray:
    rows = np.array([seen.log_weights, seen.log_weights], float)
    if "magnetization" in seen.observed and seen.observed["magnetization"].ndim == 1:
        rows[1] = seen.observed["magnetization"]
    return np.where(np.isfinite(rows), rows, 0)


def relax(pilot: Pilot, longest: int) -> Relaxation:
    """Sweeps in doubling stretches, until the replicas have forgotten their start or `longest` sweeps are made."""
    idle, first = pilot.seconds, _tracked(pilot.latest)
    lags, correlations, means, spent = [0], [np.ones(2)], [first[0].mean()], 0.0
    while lags[-1] < max(longest, 1) and correlations[-1].max() > _FORGOTTEN:
        now = _tracked(pilot.sweep(count := max(1, lags[-1])))
        covariance = ((first - first.mean(1, keepdims=True)) * (now - now.mean(1, keepdims=True))).mean(1)
        spreads = first.std(1) * now.std(1)
        correlations.append(np.clip(covariance / np.where(spreads > 0, spreads, np.inf), 0, correlations[-1]))
        lags.append(lags[-1] + count)
        means.append(now[0].mean())
        idle, spent = min(idle, pilot.seconds), spent + pilot.seconds
    slowest = np.max(correlations, axis=1)
    half = np.interp(-0.5, -slowest, lags) if slowest[-1] <= 0.5 else 2 * lags[-1]
    sweep = max(spent - idle * (len(lags) - 1), spent / 10) / lags[-1]
    drift = abs(means[-1] - means[0]) / (now[0].std() or np.inf)
    # A population that was not in equilibrium on arriving has shown too little of the step's width.
    width = max(float(step_width(pilot.histogram_overlap)), float(np.ptp(np.quantile(now[0], [0.16, 0.84]))) / 2)
    return Relaxation(width, np.array(lags), np.array(correlations)[:, 0], half, drift, (idle, sweep))
