"""What `update=` can be: the moves that a sweep makes in turn."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pajax._checks import one_of
from pajax.models.moves.local import HeatBath, Local, Metropolis
from pajax.models.moves.move import Move
from pajax.models.moves.wolff import Wolff
from pajax.models.spaces import Space, States
from pajax.models.terms import Interaction


@dataclasses.dataclass(frozen=True)
class Update:
    name: str
    local: Local
    further: tuple[Move, ...] = ()

    @property
    def code(self) -> int:
        return UPDATES.index(self)

    @property
    def clusters(self) -> bool:
        return Wolff() in self.further

    @property
    def proposals(self) -> tuple[Move, ...]:
        """The moves that have no kernel."""
        return tuple(move for move in self.further if move != Wolff())

    @property
    def ergodic(self) -> "Update":
        """What "metropolis" means wherever the paper's fixed order is not promised."""
        return LAZY if self == FIXED_ORDER else self

    def objection(self, terms: Mapping[str, Interaction], space: Space, num_spins: int) -> str | None:
        each = (move.objection(terms, space, num_spins) for move in (self.local, *self.further))
        return next(filter(None, each), None)

    def words(self, space: Space) -> str:
        further = " and ".join(move.words for move in self.further)
        return (
            self.local.words
            + " of rotations" * (not isinstance(space, States))
            + f", each with {further}," * bool(further)
        )


# A run names its update by its position here, so a new one goes at the end.
UPDATES = (
    FIXED_ORDER := Update("metropolis", Metropolis()),
    HEAT_BATH := Update("heat_bath", HeatBath()),
    CLUSTERS := Update("wolff", Metropolis(lazy=True), (Wolff(),)),
    LAZY := Update("lazy_metropolis", Metropolis(lazy=True)),
)
UPDATE_NAMES = tuple(update.name for update in UPDATES)
CHOICES = tuple(update.name for update in UPDATES if update != LAZY)  # for users


def update_named(name: Any, choices: tuple[str, ...] = CHOICES) -> Update:
    return UPDATES[UPDATE_NAMES.index(one_of("update", name, choices))]
