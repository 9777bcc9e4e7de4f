"""Averages over disorder samples, and the samples' hardness."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax._checks import nearest_steps
from pajax.analysis.estimates import Estimates
from pajax.analysis.inputs import for_each_sample
from pajax.analysis.jackknife import jackknife_error, ratio_without_each
from pajax.analysis.measurement import Measurement
from pajax.analysis.overlaps import Overlap, binder_ratio
from pajax.run import Run, agree, checked_runs


def _mean_with_error(values: AnyArray) -> Measurement:
    whole, without_each = ratio_without_each(values, np.ones(len(values)))
    return Measurement(whole, jackknife_error(without_each))


def _averaged(part: AnyArray) -> AnyArray:
    return _mean_with_error(part.value) if isinstance(part, Measurement) else part.mean(0)


def disorder_average(result: Any) -> Any:
    """The plain mean over samples of `estimate(runs)`, `overlap(runs)` or one `Measurement` of them.

    Errors are sample-to-sample errors, which include each sample's own noise. The spin-glass Binder ratio
    is formed from the averaged moments; everything else is the mean of the samples' values.
    """
    if not isinstance(result, Estimates | Overlap | Measurement):
        raise TypeError(f"disorder_average takes the result of estimate or overlap, got {type(result).__name__}")
    with np.errstate(all="ignore"):
        if isinstance(result, Measurement):
            if np.ndim(result.value) == 0:
                raise ValueError("the measurement has no axis of disorder samples")
            return _mean_with_error(result.value)
        if result.betas.ndim < 2:
            raise ValueError("the result has no axis of disorder samples: pass ensemble a list of models")
        if not agree(result.betas, result.betas[:1]):
            raise ValueError("the samples have different betas: reweight them to common ones first")
        if isinstance(result, Estimates):
            result = dataclasses.replace(result, _replicates=None)
        mean = jax.tree.map(_averaged, result, is_leaf=lambda part: isinstance(part, Measurement))
        mean = dataclasses.replace(mean, betas=result.betas[0], doubtful=result.doubtful.any(0))
        if isinstance(result, Estimates):
            return mean
        ones = np.ones(len(result.betas))
        squares, fourths = (ratio_without_each(m.value, ones) for m in (result.mean_square, result.mean_fourth))
        whole, without_each = map(binder_ratio, squares, fourths)
        return dataclasses.replace(
            mean,
            binder=Measurement(whole, jackknife_error(without_each)),
            distribution_error=_mean_with_error(result.distribution).error,
        )


class Hardness(NamedTuple):
    rho_t: np.ndarray  # (samples,): the mean over runs
    ranking: np.ndarray  # the samples' numbers, the hardest first


def hardness(runs: Run, *, beta: float | None = None) -> Hardness:
    """Rank disorder samples by their mean ρ_t at the simulated beta nearest to `beta`, by default the last."""
    if len(checked_runs(runs).shape) != 2:
        raise ValueError(f"runs must have shape (samples, runs), got {runs.shape}: pass ensemble a list of models")

    def mean_rho_t(sample: Run) -> np.ndarray:
        return sample.rho_t[:, -1 if beta is None else nearest_steps(sample.betas[0], beta)].mean(dtype=float)

    rho_t = for_each_sample(mean_rho_t, runs)
    return Hardness(rho_t, np.argsort(-rho_t, kind="stable"))
