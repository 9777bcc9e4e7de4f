"""What `minimize` returns."""

import dataclasses
import functools
from collections.abc import Callable

from pajax._arrays import PyTree
from pajax.records.run import Run


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """The best state found. No change of a single discrete spin improves it; at a fixed composition, no likely swap.

    Attributes:
        energy: its total energy. That of a spin model is evaluated in float64, so exact for integers up to 2⁵³.
        state: its spins, or the state of a `Target`.
        families: how many families of the final population, walks of tabu search or independent anneals have this
            energy. Many is good evidence of a ground state; 1 is a reason to run again with a larger population.
    """

    energy: float
    state: PyTree = dataclasses.field(repr=False)
    families: int
    _anneal: Run | Callable[[], Run] = dataclasses.field(repr=False)

    @functools.cached_property
    def run(self) -> Run:
        """The anneal that came lowest. If the search ended without one, it is made now."""
        return self._anneal if isinstance(self._anneal, Run) else self._anneal()
