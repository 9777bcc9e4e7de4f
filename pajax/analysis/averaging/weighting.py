"""Free-energy weights, and the weighted free energy."""

import math

from pajax._arrays import AnyArray, namespace
from pajax._checks import one_of
from pajax.analysis.averaging.inputs import for_each_sample, real
from pajax.analysis.averaging.jackknife import ratio_without_each
from pajax.records.run import Run, RunsOrResult
from pajax.records.system import ISING

KINDS = ("free_energy", "simplified", "equal")
_ROUNDING = 2**-23


def relative_log_z(runs: Run) -> AnyArray:
    """Each run's ln Z less the first run's. Subtracting before summing keeps the digits that matter."""
    log_q = real(runs.log_q)
    return namespace(log_q).cumsum(log_q - log_q[:1], axis=1)


def log_weights(runs: Run, kind: str) -> AnyArray:
    """The logarithm of each run's weight at each step, `(M, T)`, up to a constant for each step."""
    xp = namespace(runs)
    if kind == "equal":
        return xp.zeros_like(real(runs.log_q))
    size, target = real(runs.population_size), real(runs.origin.population)[:, None]
    simplified = xp.log(size / target[:1]) + relative_log_z(runs)
    if kind == "simplified":
        return simplified
    excess = xp.log1p((size - target) / target)
    return simplified + (xp.cumsum(excess, axis=1) - excess)


def normalised(log_values: AnyArray) -> AnyArray:
    values = namespace(log_values).exp(log_values - log_values.max(0, keepdims=True))
    return values / values.sum(0, keepdims=True)


def weights(runs: RunsOrResult, kind: str = "free_energy") -> AnyArray:
    """The weight of each run at each beta, `(M, T)`. Each column sums to 1.

    - "free_energy": w_i ∝ R_i Π_{k ≤ i} (R_{k-1} / R) Ẑ_i, for which weighted averages lose their bias.
    - "simplified": w_i ∝ R_i Ẑ_i, which is the same unless the population size fluctuates.
    - "equal": 1 / M.
    """
    one_of("kind", kind, KINDS)
    return for_each_sample(lambda sample: normalised(log_weights(sample, kind)), runs, traceable=True)


def weighted_q(runs: Run, run_weights: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """W[Q_k] = Σ w_{k-1} Q_k as a common ln Q, the terms of the sum without it, and the weights used."""
    xp, log_q = namespace(runs), real(runs.log_q)
    earlier = xp.concatenate([run_weights[:, :1], run_weights[:, :-1]], axis=1)
    common = xp.where(earlier > 0, log_q, -xp.inf).max(0)
    return common, earlier * xp.exp(xp.minimum(log_q - common[None], 0)), earlier


def accumulated_log_z(terms: AnyArray, term_weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Σ_k ln W[Q_k] from the terms of `weighted_q`, with all units and without each."""
    xp = namespace(terms)
    whole, without_each = ratio_without_each(terms, term_weights)
    return xp.cumsum(xp.log(whole), axis=-1), xp.cumsum(xp.log(without_each), axis=-1)


def first_log_z(runs: Run) -> AnyArray:
    """ln Z at the first beta. For free Ising spins it is N ln 2, without its rounding to 32 bits."""
    xp, recorded, free = namespace(runs), runs.origin.log_z0[0], runs.system.size * math.log(2)
    is_free = (runs.system.values == ISING) & (abs(recorded - free) <= _ROUNDING * free)
    return xp.where(is_free, free, real(recorded))
