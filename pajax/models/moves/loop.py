"""Loops that keep an ice rule (Barkema and Newman, Phys. Rev. E 57, 1155, 1998).

A place is one entry of one row, and its flux is sign · s. A walk that enters a row at one place leaves it at a random
place with the opposite flux, and goes along that site to its other row. Turning the sites of a closed walk keeps the
sum of every row. So it also keeps the number of places that a walk can choose from, and the way back is exactly as
likely, with or without defects.

A short loop closes at the first row that the walk enters twice with the same flux, and the tail before it is dropped.
A long loop closes only where it began, and so it often winds round the lattice.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from pajax._arrays import Constant
from pajax._checks import finite_array
from pajax.models.moves.move import Move, Sites
from pajax.models.spaces import States
from pajax.models.terms import checked_sites

_SITES_A_LOOP = 32  # in a sweep. The loops of dipolar spin ice then take a few times as long as its Metropolis sweep
_LONGEST_ROW = 32  # sites, whose fluxes fill a word
_LONGEST_WALK = 4  # steps for each site, after which a long loop is given up


def _checked_signs(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    signs = finite_array("signs", 1 if given is None else given)
    if given is not None and signs.shape not in (shape, shape[1:]):
        raise ValueError(f"signs must have shape {shape[1:]} or {shape}, got {signs.shape}")
    if (abs(signs) != 1).any():
        raise ValueError(f"each of signs must be 1 or -1, got {signs[abs(signs) != 1].flat[0]:g}")
    return np.broadcast_to(signs, shape)


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Loop(Move):
    """A move for `update=`. It turns closed loops of spins, which keeps Σ sign · s on each row, as an ice rule asks.

    All terms of the model accept or reject a loop. Some loops wind round the lattice. No loop makes or moves a defect,
    so list "metropolis" too.

    Args:
        rows: `(rows, k)` sites with two states, such as the tetrahedra of spin ice. Each site is in two rows.
        signs: ±1 for each place of a row, `(k,)` or `(rows, k)`. By default all are 1.

    Example:
        >>> links = pajax.lattice((4, 4), basis=[[0.5, 0], [0, 0.5]])
        >>> pajax.Loop(links.motif([(0, 0, 0), (0, 0, 1), (-1, 0, 0), (0, -1, 1)]), signs=(1, 1, -1, -1))
        Loop(16 rows of 4 sites)
    """

    _rows: Constant
    _signs: Constant

    def __init__(self, rows: Any, signs: Any = None) -> None:
        try:
            sites = checked_sites(rows, 2**31 - 1).astype(np.int32)
            signs, (members, counts) = _checked_signs(signs, sites.shape), np.unique(sites, return_counts=True)
            for site, count in zip(members[counts != 2][:1], counts[counts != 2], strict=False):
                raise ValueError(
                    f"each site must be in two rows, but the site {site} is in {count}. Give the rows at both of its "
                    "ends, such as both families of tetrahedra, on a periodic lattice"
                )
            if not 2 <= sites.shape[1] <= _LONGEST_ROW:
                raise ValueError(f"a row must have from 2 to {_LONGEST_ROW} sites, got {sites.shape[1]}")
        except (TypeError, ValueError) as error:
            raise type(error)(f"Loop: {error}") from None
        object.__setattr__(self, "_rows", Constant(sites))
        object.__setattr__(self, "_signs", Constant(signs, np.int8))

    def __repr__(self) -> str:
        return f"Loop({len(self.rows)} rows of {self.rows.shape[1]} sites)"

    @property
    def rows(self) -> np.ndarray:
        return self._rows.array

    @property
    def negative(self) -> np.ndarray:
        """1 for each place with the sign -1. Its flux is that of the bit `code ^ negative`."""
        return (self._signs.array < 0).astype(np.int8)

    @functools.cached_property
    def partners(self) -> np.ndarray:
        """Each site appears twice in the flattened rows. This gives, for each of its places, the other one."""
        pairs = np.argsort(self.rows, axis=None, kind="stable").reshape(-1, 2)
        found = np.empty(self.rows.size, np.int32)
        found[pairs] = pairs[:, ::-1]
        return found

    @property
    def attempts(self) -> int:
        """The loops that a sweep tries."""
        return 2 + self.rows.size // 2 // _SITES_A_LOOP

    @property
    def longest_walk(self) -> int:
        return _LONGEST_WALK * self.rows.size // 2

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"Loop {self._rows.digest.hex()[:8]}{self._signs.digest.hex()[:4]}"

    @property
    def words(self) -> str:  # type: ignore[override]
        return "loop moves that keep the ice rule"

    def made_for(self, sites: Sites) -> "Loop":
        if self.rows.max() >= sites.count:
            raise ValueError(
                f"{self} has the site {self.rows.max()}, but sites are numbered from 0 to {sites.count - 1}"
            )
        if not isinstance(sites.space, States) or len(sites.space) != 2:
            raise ValueError(f"{self} turns arrows, so it needs spins with two states. For others, write a Proposal")
        return self

    def keeps(self, sites: Sites) -> bool:
        """Whether it keeps the composition.

        With equal signs in each row, a loop has as many spins of one state as of the other.
        """
        assert sites.composition is not None
        one_sublattice = not np.ptp(sites.composition.sublattices.array[self.rows])
        return one_sublattice and sites.occupied is None and not np.ptp(self.negative, axis=1).any()
