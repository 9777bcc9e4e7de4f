"""Estimates at the runs' own betas."""

import dataclasses

import jax
import numpy as np

from pajax._arrays import is_traced
from pajax._checks import one_of
from pajax._no_derivative import without_derivative
from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.inputs import for_each_sample
from pajax.analysis.averaging.measurement import PROVENANCE
from pajax.analysis.averaging.weighting import KINDS
from pajax.analysis.thermal.estimates import Estimates, estimate_sample
from pajax.analysis.thermal.reweighting import reweight
from pajax.records.run import HoldsRuns, Run, RunsOrResult, checked_runs


def _estimates(runs: Run, weights: str) -> Estimates:
    return for_each_sample(lambda sample: estimate_sample(sample, weights), runs, traceable=True)


_compiled_estimates = jax.jit(_estimates, static_argnames="weights")


def estimate(runs: RunsOrResult, *, weights: str = "free_energy") -> Estimates:
    """Weighted estimates with errors, from one run or many.

    Means are Σ w x̂, variances and higher moments are those of the weighted pool, and ln Z is
    Σ_k ln Σ w_{k-1} Q_k. Errors are jackknife errors over runs. For up to ten runs they are at least those
    of a jackknife over blocks of families, which also serves a single run.
    Concrete runs are analysed in float64 with NumPy; traced ones with JAX, so this works under `jit`.
    Runs under an umbrella are reweighted to their betas, on the host.

    Args:
        runs: of shape `()`, `(runs,)` or `(samples, runs)`. Each sample is weighted on its own. A result of
            `simulate` gives all steps of its runs; if it has several paths or drawn samples, its `.estimates`.
        weights: "free_energy", "simplified", or "equal" for the plain mean of each run's own estimates.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.5, 11)
        >>> runs = pajax.ensemble(jax.random.key(0), model, betas, runs=4, population=1000, sweeps=5)
        >>> round(float(pajax.estimate(runs).log_z.value[-1]))
        66
    """
    one_of("weights", weights, KINDS)
    if isinstance(runs, HoldsRuns) and not isinstance(runs.runs, Run) and weights == "free_energy":
        return runs.estimates
    if (runs := checked_runs(runs)).system.under_ceiling:
        raise ValueError(
            "these runs are microcanonical, and have no betas: use reweight(runs, betas) or density_of_states"
        )
    if runs.system.path.steps_are_results:
        # Under `grad`, JAX would compile and differentiate each operation alone, only to refuse the derivative.
        traced = is_traced(runs)
        return without_derivative(lambda: _compiled_estimates(runs, weights)) if traced else _estimates(runs, weights)
    if weights != "free_energy":
        raise ValueError("runs under an umbrella are reweighted to their betas, which needs the free-energy weights")
    return reweight(runs, runs.betas[(0,) * len(runs.shape)])


def estimate_at(runs: Run, steps: np.ndarray) -> Estimates:
    """`estimate`, at just these steps and in their order."""

    def of_parts(replicates: Replicates) -> Replicates:
        whole, unseen = jax.tree.map(lambda leaf: leaf[steps], (replicates.whole, replicates.unseen))
        parts, shares = jax.tree.map(lambda leaf: leaf[:, steps], (replicates.parts, replicates.shares))
        return Replicates(whole, parts, shares, replicates.floor and of_parts(replicates.floor), unseen)

    def of_sample(sample: Run) -> Estimates:
        found = estimate_sample(sample, "free_energy")
        by_step = {name: value for name, value in vars(found).items() if name not in PROVENANCE}
        return dataclasses.replace(
            found, **jax.tree.map(lambda leaf: leaf[steps], by_step), replicates=of_parts(found.replicates)
        )

    return for_each_sample(of_sample, runs)
