"""How `simulate` and `minimize` judge and spend their time."""

import time
from collections.abc import Iterator

from pajax._arrays import stacked
from pajax.engines.choice import engine_for
from pajax.execution.costs import Cost, sweep_cost
from pajax.models.protocol import Model

_USUAL_POPULATION = 1024  # the choice of a kernel depends on it a little
_GROWTH, _MOST_EFFORT = 3, 1e6


def cost_of(model: Model) -> Cost:
    """What one sweep of this model costs, by a fixed estimate."""
    return sweep_cost(engine_for(stacked([model]), model.system(), _USUAL_POPULATION), model)


def growing_efforts(deadline: float) -> Iterator[float]:
    """A factor on the sweeps for each restart of a search, until the deadline.

    It triples until one restart takes a third of all the time. The last ones are sized to fit what is left.
    """
    effort, seconds = 1.0, deadline - time.monotonic()
    while True:
        start = time.monotonic()
        yield effort
        spent, left = time.monotonic() - start, deadline - time.monotonic()
        if left <= 0:
            return
        allowed = 0.9 * left if left < seconds / 2 else seconds / 3
        effort = min(max(1, effort * min(_GROWTH, allowed / spent)), _MOST_EFFORT)
