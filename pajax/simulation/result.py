"""What `simulate` returns, and its verdict."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pajax._text import duration, printable
from pajax.analysis.diagnosis import Diagnosis
from pajax.analysis.findings import Finding
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.points import joined_points
from pajax.analysis.thermal.estimates import Estimates
from pajax.records.run import HoldsRuns
from pajax.simulation.doubt import INTERRUPTED, Doubt
from pajax.simulation.protocol import PathProtocols, Protocol, Protocols
from pajax.simulation.request import OF_THE_OVERLAP

_MOST_DOUBTS = 3  # sentences in a verdict


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(HoldsRuns):
    """The result of `simulate`. It prints as a table with its verdict, and goes wherever runs or estimates do.

    Attributes:
        estimates: at the points that were asked for, in their order. For drawn samples, the disorder average.
        overlap: likewise, or None if it was not recorded.
        runs: with all steps, for `reweight`, `overlap`, `draw` or `save`. A tuple if there are several paths, and None
            for drawn samples, whose runs are not kept.
        reached: whether every error is met, `diagnose` passes, and there are no `doubts`.
        protocol: the settings. For a list of samples, or several paths, it holds one for each. In a result that was
            loaded from a file it is the text alone.
        diagnosis: that of `diagnose(runs)`.
        seconds_missing: about how much longer the next round would have taken; 0 if none was cut.
        samples: how many disorder samples there are; with several paths, the most of any.
        doubts: what speaks against the result beside the diagnosis, such as a failed check. Each has a `.kind`.
    """

    estimates: Estimates
    runs: Any
    reached: bool
    protocol: Protocol | Protocols | str
    diagnosis: Diagnosis
    seconds_missing: float
    verdict: str
    asked: tuple[str, ...] = ()
    overlap: Overlap | None = None
    samples: int = 1
    doubts: tuple[Doubt, ...] = ()

    @property
    def aimed_at_the_overlap(self) -> bool:
        return any(name.startswith(OF_THE_OVERLAP) for name in self.asked)

    def interrupted(self) -> "Simulation":
        verdict = f"{'Not reached.' if self.reached else self.verdict} {INTERRUPTED}"
        return dataclasses.replace(self, reached=False, verdict=verdict, doubts=(*self.doubts, INTERRUPTED))

    def __repr__(self) -> str:
        tables = [self.estimates, *["The overlap:", self.overlap] * self.aimed_at_the_overlap]
        return "\n".join([*map(str, tables), printable(self.verdict), str(self.diagnosis)])


def _too_large(ratio: float) -> str:
    return f"{math.ceil(100 * (ratio - 1))}% too large" if ratio < 2 else f"{ratio:.2g} times too large"


def verdict_of(
    shortfalls: list[dict[str, float]], ok: bool, missing: float, doubts: Iterable[Doubt] = ()
) -> tuple[bool, str]:
    worst = {name: max(each[name] for each in shortfalls) for name in shortfalls[0]}
    note = " ".join(list(dict.fromkeys(map(str, doubts)))[:_MOST_DOUBTS])
    short = [
        f"the error of {name} is {'unknown' if math.isinf(ratio) else _too_large(ratio)}"
        for name, ratio in worst.items()
        if ratio > 1
    ] + ["the diagnosis objects"] * (not ok)
    if not (short or note):
        return True, "Reached." if worst else "Reached, with no error asked for."
    rest = f" The rest would take about {duration(missing)} more." * bool(missing)
    return False, f"Not reached{': ' * bool(short)}{', and '.join(short)}.{rest} {note}".strip()


def in_doubt(result: Any, doubtful: Any) -> Any:
    """The `Estimates` or `Overlap` with another mask of doubtful points. None passes through."""
    return result and dataclasses.replace(result, doubtful=np.broadcast_to(doubtful, result.betas.shape))


def of_all_paths(paths: Sequence[Simulation], names: Sequence[str], order: np.ndarray) -> Simulation:
    """Joins the results of paths. `names` says where each path lies, and `order` where each point is among all."""
    if len(paths) == 1:
        return paths[0]

    def there(finding: Finding, name: str) -> Finding:
        placed = Finding(f"With {name}: {finding}")
        vars(placed).update(vars(finding))
        return placed

    named, passed = list(zip(paths, names, strict=True)), sum(path.diagnosis.ok for path in paths)
    findings = tuple(there(finding, name) for path, name in named for finding in path.diagnosis.findings)
    samples = tuple(sorted({sample for path in paths for sample in path.diagnosis.doubtful_samples}))
    short = [f"With {name}: {path.verdict}" for path, name in named if not path.reached]
    verdict = " ".join([f"Not reached on {len(short)} of {len(paths)} paths.", *short[:_MOST_DOUBTS]])
    return Simulation(
        joined_points([path.estimates for path in paths], order),
        paths[0].runs and tuple(path.runs for path in paths),
        not short,
        PathProtocols(path.protocol for path in paths),  # type: ignore[misc]
        Diagnosis(findings, f"{passed} of {len(paths)} paths pass.", samples),
        sum(path.seconds_missing for path in paths),
        verdict if short else paths[0].verdict,
        paths[0].asked,
        paths[0].overlap and joined_points([path.overlap for path in paths], order),
        max(path.samples for path in paths),
        tuple(
            dataclasses.replace(doubt, text=f"With {name}: {doubt}") for path, name in named for doubt in path.doubts
        ),
    )
