"""Failures that happen inside `jit`. They travel as `Run.status`, and raise once they are concrete."""

import enum

import numpy as np

from pajax._arrays import AnyArray, is_traced, namespace
from pajax._text import point_in_words
from pajax.records.run import Run

_MOST_ROUNDING = 0.02  # the rounding error that a log-weight may have
MOST_SITE_ROUNDING = 5e-4  # and that β times the energy around a site may have, which biases a probability as much


class Status(enum.IntEnum):
    OK = 0
    NAN_WEIGHT = 1
    NO_WEIGHT = 2
    OVER_CAPACITY = 3
    EXTINCT = 4
    BAD_SCHEDULE = 5
    BAD_MODEL = 6


_EXPLANATIONS = {
    Status.NAN_WEIGHT: "a replica's weight is NaN or infinite. Where a likelihood or density is undefined, let "
    "energy return +inf, or log_density -inf, instead of NaN: jnp.where(jnp.isnan(e), jnp.inf, e). Check also that "
    "sample and move never give a forbidden state, and that no energy overflows",
    Status.NO_WEIGHT: "no weight is left: every replica is forbidden at this beta. Check that sample draws some "
    "allowed states. If you chose them yourself, take smaller steps in betas, or raise population",
    Status.OVER_CAPACITY: "the nearest-integer population outgrew its padded capacity. Use another key, or "
    'resampling="systematic"',
    Status.EXTINCT: 'the nearest-integer population died out. Raise population, or use resampling="systematic"',
    Status.BAD_SCHEDULE: "betas must be finite and in increasing order, and start at 0 for a spin model or an energy",
    Status.BAD_MODEL: "the model's couplings, fields or log_z0 are not finite, or traced integer couplings "
    "are not all ±1. Pass other integers as floats",
}


class AnnealError(RuntimeError):
    """A run failed. The message names the step and the cure.

    `runs` holds all that was computed, and `runs.ok` says which runs are sound. Whether a run fails mostly
    depends on the states that it visits, so the sound runs alone are a biased sample: mend the cause instead.
    """

    def __init__(self, message: str, runs: Run | None = None) -> None:
        super().__init__(message)
        self.runs = runs


def raise_on_status(status: AnyArray, betas: AnyArray, runs: Run | None = None, in_temperatures: bool = False) -> None:
    if is_traced((status, betas)) or not (status := np.asarray(status)).any():
        return
    *run, step = np.argwhere(status)[0].tolist()
    where = f"step {step} ({point_in_words(np.asarray(betas)[(*run, step)], {}, in_temperatures, 6)})"
    reason = _EXPLANATIONS[Status(status[(*run, step)])]
    if not run:
        raise AnnealError(f"the run failed at {where}: {reason}.", runs)
    others = "The others alone would give a biased result."
    if np.isin(status, (Status.OK, Status.BAD_SCHEDULE, Status.BAD_MODEL)).all():
        others = "To go on without them, select error.runs[error.runs.ok]."
    raise AnnealError(
        f"{np.count_nonzero(status[..., -1])} of {status[..., -1].size} runs failed; run {', '.join(map(str, run))} "
        f"at {where}: {reason}. {others}",
        runs,
    )


def raise_on_failure(runs: Run) -> None:
    raise_on_status(runs.status, runs.betas, runs, runs.system.in_temperatures)


def rounded_steps(runs: Run) -> AnyArray:
    """A mask of the steps of M runs at which rounding has spoilt the sweeps, or the weights from there on."""
    xp, traits = namespace(runs), runs.origin.traits
    if not runs.system.thermal:
        return np.zeros(runs.log_q.shape[1], bool)
    energies = abs(runs.moments.centre[..., runs.system.columns["energy"][0].start])
    of_totals = runs.betas[0] * xp.where(traits.huge_totals[:, None], energies, 0).max(0)
    of_totals = (of_totals * np.finfo(runs.moments.centre.dtype).epsneg > _MOST_ROUNDING) & xp.isfinite(of_totals)
    return (runs.betas[0] * traits.rounding.max() > MOST_SITE_ROUNDING) | (xp.cumsum(~of_totals[::-1])[::-1] == 0)


def totals_doubt(runs: Run) -> str | None:
    """A sentence, if the last energies are so large that rounding has changed their weights."""
    if is_traced(runs) or not runs.system.thermal:
        return None
    energy = abs(np.asarray(runs.moments.centre)[..., -1, runs.system.columns["energy"][0].start])
    rounding = float(np.asarray(runs.betas).max()) * float(energy.max()) * np.finfo(energy.dtype).epsneg
    if not _MOST_ROUNDING < rounding < np.inf:
        return None
    return (
        f"The energies are as large as {energy.max():.3g} at the coldest step, where {energy.dtype} rounds their "
        f"weights by a factor of exp({rounding:.2g}). Take a constant out of the energy"
        f"{', or switch jax_enable_x64 on' * (energy.dtype == np.float32)}."
    )
