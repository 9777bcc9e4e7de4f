"""Say what `simulate` is about to do, and why."""

import dataclasses
import sys
import time
from collections.abc import Sequence

from pajax._text import duration, printable
from pajax.simulation.doubt import Doubt
from pajax.simulation.protocol import Protocol
from pajax.simulation.request import Request

_ANNOUNCED_SECONDS = 5  # by default, only a call that takes longer says what it does


def _raised(old: Protocol, new: Protocol) -> str:
    if new.umbrella and not old.umbrella:
        return "an umbrella, which leads the replicas from one phase to the other"
    raised = []
    if new.sweeps.size > old.sweeps.size:
        raised.append(f"{new.sweeps.size - 1} steps")
    if new.sweeps.sum() > old.sweeps.sum():
        raised.append(f"{new.sweeps.sum() / old.sweeps.sum():.2g} times the sweeps")
    if new.population > old.population:
        raised.append(f"{new.population:,} replicas a run")
    return " and ".join(raised) or "new runs"


def cure_in_words(request: Request, doubts: Sequence[Doubt], old: Protocol, new: Protocol) -> str:
    if not doubts:
        return f"The errors need larger runs. Trying {_raised(old, new)}"
    warmest = min(doubts[0].betas or request.betas)
    return f"{request.in_words(warmest)} is in doubt: {doubts[0].reason}. Trying {_raised(old, new)}"


@dataclasses.dataclass
class Reporter:
    wanted: bool | None
    start: float  # of the call
    path: str = ""  # its strengths, if the call has several

    def say(self, news: str, seconds: float) -> None:
        """What comes next, and about how long that takes."""
        if self.wanted or (self.wanted is None and time.monotonic() - self.start + seconds > _ANNOUNCED_SECONDS):
            where = f" ({self.path})" * bool(self.path)
            print(printable(f"pajax{where}: {news}, about {duration(seconds)}"), file=sys.stderr, flush=True)
