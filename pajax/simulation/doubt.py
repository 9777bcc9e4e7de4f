"""A reason not to accept a result, as data."""

import dataclasses
from collections.abc import Sequence

import numpy as np

_REASONS = {
    "few_families": "a few families carry the runs",
    "first_order": "a few families carry the runs, and the energy shows two phases",
    "poor_move": "the move changes too little",
    "drift": "the population lags behind the temperature",
    "dominant_weights": "the runs disagree on ln Z",
    "lasting_weights": "the runs disagree on ln Z",
    "related_pairs": "the overlap's pairs are relatives",
    "fewer_sweeps": "runs with fewer sweeps give another result",
    "missed_phase": "the runs may have missed a phase of lower energy",
}


@dataclasses.dataclass(frozen=True)
class Doubt:
    """Prints as a sentence.

    Attributes:
        kind: what is wrong; docs/choosing.md lists the kinds.
        remedy: the effort that may cure it, such as "sweeps" or "population"; None if no effort does.
        betas: those of the wanted points that it puts in doubt; empty for all.
        slow_steps: the steps of the runs at which more sweeps help; empty for all.
        wide_steps: the steps that are too long.
        size: how far a check is beyond its limit, where that is known.
    """

    kind: str
    text: str
    remedy: str | None = None
    betas: tuple[float, ...] = ()
    slow_steps: tuple[int, ...] = ()
    wide_steps: tuple[int, ...] = ()
    size: float = np.nan

    def __str__(self) -> str:
        return self.text

    @property
    def reason(self) -> str:
        """The doubt in a few words."""
        return _REASONS.get(self.kind, self.kind.replace("_", " "))

    def of_sample(self, number: int) -> "Doubt":
        return dataclasses.replace(self, text=f"Sample {number}: {self}")


def covered(doubts: Sequence[Doubt], betas: np.ndarray) -> np.ndarray:
    """Which of the wanted points any of them puts in doubt."""
    return np.isin(betas, [beta for doubt in doubts for beta in doubt.betas or betas])


def around(steps: np.ndarray) -> tuple[int, ...]:
    """The numbers of the steps in this mask and of two to either side, since noise blurs where trouble begins."""
    return tuple(np.flatnonzero(np.convolve(steps, np.ones(5))[2:-2]).tolist())


INTERRUPTED = Doubt("interrupted", "It was interrupted, and holds what was finished by then.")
NO_PILOT = Doubt("no_pilot", "The time did not suffice for a pilot of its own, nor for the checks.")
