"""What `update=` can be: the moves that a sweep makes in turn."""

import dataclasses
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from pajax._checks import one_of
from pajax.models.moves.local import HeatBath, Local, Metropolis
from pajax.models.moves.move import Move, Sites
from pajax.models.moves.several import SeveralSites, Swap
from pajax.models.moves.wolff import Wolff
from pajax.models.terms import Interaction

_LISTED_CODES = 2**23  # so that 32 bits hold each as a float


@dataclasses.dataclass(frozen=True)
class Update:
    name: str
    moves: tuple[Move, ...]

    @property
    def code(self) -> int:
        if self.name in UPDATE_NAMES:
            return UPDATE_NAMES.index(self.name)
        return _LISTED_CODES + zlib.crc32(self.name.encode()) % _LISTED_CODES

    @property
    def stages(self) -> list["Update"]:
        """What an engine does in one go: any one move, with the cluster move that follows it."""
        found: list[Update] = []
        for move in self.moves:
            found.append(Update("", (*(found.pop().moves if move == Wolff() else ()), move)))
        return found

    @property
    def local(self) -> Local:
        """The rule by which a stage accepts."""
        return self.moves[0] if isinstance(self.moves[0], Local) else Metropolis(lazy=True)

    @property
    def several(self) -> SeveralSites | None:
        """The move of a stage, if it changes several sites at once."""
        return self.moves[0] if isinstance(self.moves[0], SeveralSites) else None

    @property
    def clusters(self) -> bool:
        return Wolff() in self.moves

    @property
    def single_sites(self) -> bool:
        return all(isinstance(move, Local) for move in self.moves)

    @property
    def ergodic(self) -> "Update":
        """What "metropolis" means wherever the paper's fixed order is not promised."""
        return LAZY if self == FIXED_ORDER else self

    @property
    def under_a_ceiling(self) -> "Update":
        """This update without its clusters, which would ignore an energy ceiling."""
        moves = [Metropolis(lazy=True) if isinstance(move, Local) else move for move in self.moves if move != Wolff()]
        return _listed(moves)

    def made_for(self, sites: Sites) -> "Update":
        def made(move: Move) -> Move:
            return (
                Swap(sites.composition) if sites.composition and isinstance(move, Metropolis) else move.made_for(sites)
            )

        moves = tuple(map(made, self.moves))
        return Update(self.name, moves) if self.name else _listed(moves)

    def objection(self, terms: Mapping[str, Interaction], sites: Sites) -> str | None:
        for move in self.moves:
            if sites.composition and not (isinstance(move, Metropolis) or move.keeps(sites)):
                return f"breaks the composition, which {move.words} would change"
            if objection := move.objection(terms, sites.space, sites.count):
                return objection
        return None

    def words(self, of_a_spin: str = "") -> str:
        """The update in words that follow a number of sweeps. `of_a_spin` says what a visit does to a unit vector."""
        first, *further = self.moves
        if not isinstance(first, Local | Swap):
            return f"sweeps of {' and '.join(move.words for move in self.moves)}"
        return first.words + of_a_spin + f", each followed by {' and '.join(m.words for m in further)}" * bool(further)


# A run names its update by its position here, so a new one goes at the end.
UPDATES = (
    FIXED_ORDER := Update("metropolis", (Metropolis(),)),
    HEAT_BATH := Update("heat_bath", (HeatBath(),)),
    CLUSTERS := Update("wolff", (Metropolis(lazy=True), Wolff())),
    LAZY := Update("lazy_metropolis", (Metropolis(lazy=True),)),
)
UPDATE_NAMES = tuple(update.name for update in UPDATES)
CHOICES = tuple(update.name for update in UPDATES if update != LAZY)  # for users


def _listed(moves: Sequence[Move]) -> Update:
    named = [update for update in UPDATES if update.moves == tuple(moves)]
    only_swaps = len(moves) == 1 and isinstance(moves[0], Swap)
    name = LAZY.name if only_swaps else named[0].name if named else " + ".join(move.name for move in moves)
    return Update(name, tuple(moves))


def update_named(name: Any, choices: tuple[str, ...] = CHOICES) -> Update:
    return UPDATES[UPDATE_NAMES.index(one_of("update", name, choices))]


def as_update(given: Any) -> Update:
    """The update for a name, a move, or a list of those. A list gets its name when it is made for a model."""
    if isinstance(given, Update):
        return given
    if not isinstance(given, Move | list | tuple):
        return update_named(given).ergodic
    each = [given] if isinstance(given, Move) else given
    if not each or not all(isinstance(entry, Move | str) for entry in each):
        raise TypeError(
            f"update must list one or more of {', '.join(CHOICES)}, a Flip, a Loop or a Proposal; got {given!r:.80}"
        )
    moves = [(entry,) if isinstance(entry, Move) else as_update(entry).moves for entry in each]
    return Update("", tuple(move for some in moves for move in some))
