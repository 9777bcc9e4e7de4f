"""What `diagnose` finds in M runs of one model: its kind, its steps and its remedy, and a sentence made from them."""

import math
import operator
from collections.abc import Iterator

import jax
import numpy as np
import scipy.special

from pajax.analysis.averaging import doubts
from pajax.analysis.averaging.inputs import path_of
from pajax.analysis.averaging.weighting import log_weights, normalised, relative_log_z
from pajax.records.parts import ONE_STEP
from pajax.records.paths import CEILING, THERMAL, Point
from pajax.records.run import Run, last_plain_step
from pajax.records.status import rounded_steps

# The paper calls a sample hard from ρ_t = R / 10 on.
_HARD_FOR_OVERLAPS = 0.1
LEAST_STEP_OVERLAP = 0.6
_SLOW = 2.5  # times the ρ_t that perfect sweeps would leave
_FEW_ACCEPTED, _MOST_ACCEPTED = 0.1, 0.9
# Two phases: kurtosis - skewness² is 1 for two sharp peaks, 1.8 for a flat distribution and 3 for a Gaussian.
_TWO_PEAKED, _LEAST_LATENT_SPREAD = 2.2, 5.0
# So large a heat capacity per spin also shows a transition that was crossed too fast for two peaks to form.
LATENT_HEAT_CAPACITY = 6

ADVICE = {
    "sweeps": "Raise the sweeps θ, or the population R{size}.",
    "population": "Raise the population R{size}.",
    "steps": "Raise the number of steps there (adaptive_schedule does), then the population R.",
    "runs": "Raise the number of runs M.",
    "move": "Mend the move, or its step size: pajax.tune makes one.",
    "check": "Check that sample draws from the distribution at the first beta, and that move leaves the one at its own "
    "beta invariant. More sweeps will not mend that.",
    "ceiling": "A larger population hardly helps. Let pajax.simulate cross it under an umbrella. For discrete "
    "energies, the ceiling of pajax.microcanonical crosses it too.",
    "precision": "Take any constant out of the energy, write a constraint as a Term that is 0 where it is met, or "
    "switch jax_enable_x64 on. More effort will not mend that.",
    "pairs": 'Use overlap(runs, pairs="across") with many runs, or raise the population R.',
    "weights": 'If the model equilibrates there, weights="equal" has smaller errors for all but ln Z, F and the '
    "entropy.",
}


class Finding(str):
    """A sentence, with the data that it is made from.

    Attributes:
        kind: what is wrong; docs/diagnosis.md lists the kinds.
        steps: the numbers of the steps that it puts in doubt.
        remedy: what cures it, such as "sweeps", "population" or "steps".
        sample: the number of its disorder sample, or None.
    """

    kind: str
    steps: tuple[int, ...]
    remedy: str
    sample: int | None = None

    @classmethod
    def of(
        cls, runs: Run, kind: str, doubtful: np.ndarray, evidence: str, remedy: str, population: int = 0
    ) -> "Finding":
        advice = ADVICE[remedy].format(size=f" to {population:,} or more" * bool(population))
        finding = cls(f"{_where(runs, doubtful)}, {evidence} {advice}")
        finding.kind, finding.steps, finding.remedy = kind, tuple(np.flatnonzero(doubtful).tolist()), remedy
        return finding

    def of_sample(self, sample: int) -> "Finding":
        finding = Finding(f"Sample {sample}: {self}")
        vars(finding).update(vars(self), sample=sample)
        return finding


def _name(runs: Run, *steps: int) -> str:
    """A step in words, or the range between two."""
    path = Point(runs.betas[0], path_of(runs))
    points = [jax.tree.map(operator.itemgetter(step), path) for step in dict.fromkeys(steps)]
    return runs.system.path.stretch_in_words(points, runs.system.in_temperatures)


def _where(runs: Run, doubtful: np.ndarray) -> str:
    first, last = np.flatnonzero(doubtful)[[0, -1]]
    return f"From {_name(runs, first)} on" if first < last == len(doubtful) - 1 else f"At {_name(runs, first, last)}"


def step_width(overlap: np.ndarray | float) -> np.ndarray:
    """The spread of Gaussian log-weights that have this histogram overlap."""
    return 8**0.5 * scipy.special.erfcinv(np.clip(overlap, 1e-6, 1))


def _has_two_phases(beta: np.ndarray | float, second: np.ndarray, third: np.ndarray, fourth: np.ndarray) -> np.ndarray:
    """Judged by the central moments of the total energy. Two low levels also make two peaks, but close ones."""
    square = np.square(beta, dtype=float)
    second, third, fourth = square * second, square**1.5 * third, square**2 * fourth
    return (second > _LEAST_LATENT_SPREAD**2) & (fourth * second - third**2 < _TWO_PEAKED * second**3)


def _coexistence(runs: Run) -> np.ndarray:
    """The steps at which the energies of some run span two phases."""
    if not (runs.system.path == THERMAL and runs.system.graph and runs.moments):
        return np.zeros(runs.log_q.shape[1], bool)
    column, recorded = runs.system.columns["energy"][0].start, runs.moments
    means = recorded.sums[..., column, 1:4].sum(2, dtype=float) / runs.population_size[..., None]
    central = [means[..., i] * recorded.scale[..., column].astype(float) ** (2 + i) for i in range(3)]
    latent = runs.betas.astype(float) ** 2 * central[0] > max(
        LATENT_HEAT_CAPACITY * runs.system.size, _LEAST_LATENT_SPREAD**2
    )
    return np.asarray((latent | _has_two_phases(runs.betas.astype(float), *central)).any(0))


def _cause(runs: Run, onset: int) -> tuple[str | None, str, str]:
    """Why trouble begins at this step: a kind of finding if it has one of its own, the evidence, and the remedy."""
    overlap, until = runs.histogram_overlap.mean(0)[: onset + 1], onset + 1 + runs.log_q.shape[1] // 8
    if onset == 0:
        return None, "", "population"
    if (phases := _coexistence(runs)[:until]).any():
        evidence = f" At {_name(runs, int(phases.argmax()))} the energy spreads as it does at a first-order transition."
        return "first_order", evidence, "ceiling"
    if overlap.min() < LEAST_STEP_OVERLAP and runs.system.path.has_betas:
        return (
            None,
            f" The step into {_name(runs, int(overlap.argmin()))} keeps only {overlap.min():.0%} of the replicas.",
            "steps",
        )
    slow = doubts.slowness(runs) > _SLOW
    accepted = runs.acceptance[:, onset].mean()
    # A sweep of many small steps changes nearly every state, however well they are chosen.
    too_small = slow and accepted > _MOST_ACCEPTED and (runs.origin.update == ONE_STEP).all()
    if (accepted < _FEW_ACCEPTED or too_small) and not runs.system.graph:
        steps = "too small" if too_small else "too large"
        diverged = runs.divergences[:, onset].mean()
        evidence = f" The move is poor: it changes {accepted:.1%} of the states at {_name(runs, onset)}"
        return (
            "poor_move",
            f"{evidence}{f', and {diverged:.0%} diverge' * bool(diverged)}. Its steps are {steps}.",
            "move",
        )
    return None, "", "sweeps" if slow else "population"


def _large_families(runs: Run) -> Iterator[Finding]:
    doubtful, before = doubts.few_families(runs), doubts.before_a_collapse(runs)
    if not doubtful.any():
        return
    largest = doubts.share(runs.rho_t, runs).max()
    size = f"rho_t reaches {largest:.2g} R, and the limit is R/{doubts.LEAST_FAMILIES}"
    if largest <= 1 / doubts.LEAST_FAMILIES:
        size = f"rho_s reaches {doubts.share(runs.rho_s, runs).max():.2g} R, and the limit is R/{doubts.SAFE_FAMILIES}"
    evidence = f"a few large families carry a run ({size}). "
    evidence += "Its results can be biased there, with error bars that are too small."
    if before.any():
        evidence += f" They grow so fast that the steps from {_name(runs, int(before.argmax()))} on are in doubt too."
    kind, cause, remedy = _cause(runs, int(np.argmax(doubtful)))
    needed = 2 * doubts.SAFE_FAMILIES * runs.rho_t.mean(0).max()
    unit = 10 ** math.floor(math.log10(needed))
    yield Finding.of(runs, kind or "few_families", doubtful, evidence + cause, remedy, math.ceil(needed / unit) * unit)


def _related_pairs(runs: Run) -> Iterator[Finding]:
    doubtful = doubts.share(runs.rho_t, runs) > _HARD_FOR_OVERLAPS
    if runs.pairs is None or not doubtful.any():
        return
    related = runs.family_exceeds_half.sum(0).max()
    count = f" ({related} of {len(runs)} run(s) have a family above R/2)" if related else ""
    weighting = ", and weighting can make P(q) worse" if len(runs) > 1 else ""
    evidence = f"overlaps within a run come from a few large families{count}{weighting}."
    yield Finding.of(runs, "related_pairs", doubtful, evidence, "pairs")


def _drift(runs: Run) -> Iterator[Finding]:
    doubtful = doubts.drifting(runs)
    if not doubtful.any():
        return
    evidence = (
        "the results rest on steps in which the sweeps changed the population's averages by more than chance explains. "
        "In equilibrium they would not."
    )
    # With many families a population is in equilibrium whatever its sweeps, if those are right.
    onset = int(np.argmax(doubtful))
    many = doubts.share(runs.rho_t, runs)[: onset + 1 + len(doubtful) // 8].max() < 1 / doubts.SAFE_FAMILIES
    # Under an umbrella the move is pajax's own, and what the sweeps find is more of the other phase.
    if many and runs.system.graph is None and onset <= last_plain_step(runs):
        yield Finding.of(runs, "wrong_move", doubtful, evidence, "check")
    else:
        kind, cause, remedy = _cause(runs, onset)
        yield Finding.of(runs, kind or "drift", doubtful, evidence + cause, remedy if kind else "sweeps")


def _dominant_weights(runs: Run) -> Iterator[Finding]:
    betas, log_z, doubtful = runs.betas[0], relative_log_z(runs), doubts.dominant_weights(runs)
    if not doubtful.any():
        return
    variance, died = log_z.var(0, ddof=1), np.count_nonzero(CEILING.is_extinct(runs.log_q[:, -1]))
    spread = f"{died} have lost all replicas" if died else f"var(βF) reaches {variance.max():.2g}"
    effective = 1 / (normalised(log_weights(runs, "free_energy")) ** 2).sum(0)
    evidence = (
        f"the runs disagree on ln Z ({spread}), and as few as {effective.min():.1f} of {len(runs)} runs carry the "
        "weight. The bias then falls more slowly than 1/M, so a larger number of runs M is the last resort."
    )
    kind, _, remedy = _cause(runs, int(np.argmax(doubtful)))
    yield Finding.of(runs, "dominant_weights", doubtful, evidence, remedy if kind else "sweeps")
    # The weights remember a bad stretch: ln Z has stopped spreading, but keeps the spread that it has.
    still_to_come = (log_z[:, -1:] - log_z).var(0, ddof=1)
    calm = doubtful & (still_to_come < 0.1 * doubts.MOST_VARIANCE)
    if calm[:-1].sum() >= 0.1 * len(betas) and runs.system.path.has_betas:
        evidence = "the runs agree on each step again, but the weights stay dominant from the stretch before."
        yield Finding.of(runs, "lasting_weights", calm, evidence, "weights")


def findings_without_measurements(runs: Run) -> list[Finding]:
    """The findings that the families and the weights show."""
    return [*_large_families(runs), *_dominant_weights(runs)]


def findings_of(runs: Run) -> list[Finding]:
    findings = [*_large_families(runs), *_related_pairs(runs), *_drift(runs), *_dominant_weights(runs)]
    if (unknown := doubts.unrecorded(runs)).any():
        findings.append(
            Finding.of(runs, "unrecorded", unknown, "one run without family records cannot be judged.", "runs")
        )
    if (rounded := rounded_steps(runs)).any():
        evidence = f"some energies are so large that {runs.log_q.dtype} loses the smaller ones beside them."
        findings.append(Finding.of(runs, "rounding", rounded, evidence, "precision"))
    return findings
