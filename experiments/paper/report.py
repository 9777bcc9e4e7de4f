"""What a script finds, and the rules that give each finding its verdict."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pajax import Measurement

AGREES, DIFFERS, UNRESOLVED = "agrees", "differs", "not resolved"
BETA = r"$\beta$"


class Finding(NamedTuple):
    quantity: str
    paper: str
    ours: str
    verdict: str


class Report(NamedTuple):
    figure: Figure
    size: str
    findings: list[Finding]

    def markdown(self, picture: str) -> str:
        rows = [("", "paper", "pajax", "verdict"), ("---",) * 4, *self.findings]
        table = "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
        return f"![]({picture})\n\n{self.size}\n\n{table}"


def _unresolved(error: float, needed: float) -> str:
    """With the work that would bring the error down to the needed one."""
    if not (error > 0 and needed > 0):
        return UNRESOLVED
    return f"{UNRESOLVED}; needs {float(f'{(error / needed) ** 2:.2g}'):g} times the work"


def number(quantity: str, ours: Measurement, paper: float, resolution: float, paper_error: float = 0) -> Finding:
    """Against a number. Agreement counts only if we have an error, and it is at most `resolution`."""
    differs = abs(ours.value - paper) > 3 * np.hypot(ours.error, paper_error)
    verdict = DIFFERS if differs else AGREES if 0 < ours.error <= resolution else _unresolved(ours.error, resolution)
    return Finding(quantity, repr(Measurement(paper, paper_error)), repr(ours), verdict)


def above(quantity: str, ours: Measurement, threshold: float, statement: str, expected: float | None = None) -> Finding:
    """Against a statement which implies that the quantity exceeds a threshold.

    The cost of an open row assumes that the true value is the `expected` one, or else the measured one.
    """
    margin = ours.value - threshold
    open_row = _unresolved(ours.error, (margin if expected is None else expected - threshold) / 2)
    verdict = AGREES if margin > 2 * ours.error else DIFFERS if margin < -3 * ours.error else open_row
    return Finding(quantity, statement, repr(ours), verdict)


def below(quantity: str, ours: Measurement, threshold: float, statement: str) -> Finding:
    return above(quantity, Measurement(-ours.value, ours.error), -threshold, statement)._replace(ours=repr(ours))


def note(quantity: str, ours: Measurement | str, paper: str = "") -> Finding:
    """A number that the paper makes no comparable claim about."""
    return Finding(quantity, paper, str(ours), "")


def difference(first: Measurement, second: Measurement) -> Measurement:
    """Of independent measurements."""
    return Measurement(first.value - second.value, np.hypot(first.error, second.error))


def pooled(parts: list[Measurement]) -> Measurement:
    """The mean of independent measurements, without their differences in its error."""
    errors = np.sqrt(sum(part.error**2 for part in parts))
    return Measurement(sum(part.value for part in parts) / len(parts), errors / len(parts))


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(5.5, 4.2 * columns), 0.6 + 2.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def band(ax: Any, x: np.ndarray, y: Measurement, label: str, **style: Any) -> Any:
    """A curve with one error on either side. Returns its colour."""
    (line,) = ax.plot(x, y.value, label=label, lw=1.2, **style)
    ax.fill_between(x, y.value - y.error, y.value + y.error, color=line.get_color(), alpha=0.2, lw=0)
    return line.get_color()


def finish(ax: Any, xlabel: str, ylabel: str, title: str = "") -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    ax.legend(frameon=False, fontsize=8)
