"""A fixed number of sites in each state, on each sublattice that is not free."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import scipy

from pajax._arrays import AnyArray, Constant, is_traced, namespace
from pajax._checks import finite_array
from pajax.models.spaces import Space, States


def _ways(counts: np.ndarray) -> int:
    return math.prod(map(math.comb, counts.cumsum().tolist(), counts.tolist()))


@dataclasses.dataclass(frozen=True)
class Composition:
    """Disorder samples with different empty sites share it. So it works on the sites in the order of `members`."""

    sublattices: Constant  # (N,): the number of each site's own
    counts: Constant  # (sublattices, q), by code. Of a free sublattice, 1 for each state that its sites may take
    sizes: tuple[int, ...]  # the occupied sites of each
    free: tuple[bool, ...]

    def members(self, occupied: AnyArray | None) -> AnyArray:
        """The occupied sites, one sublattice after another, and then the empty ones."""
        xp, own = namespace(occupied), self.sublattices.array
        return xp.argsort(own if occupied is None else xp.where(occupied, own, len(self.sizes)), stable=True)

    @property
    def of_members(self) -> np.ndarray:
        """The sublattice of each occupied one."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def _each(self) -> Iterator[tuple[range, np.ndarray, bool]]:
        """Each sublattice's places among the members, its counts, and whether it is free."""
        places = itertools.starmap(range, itertools.pairwise(np.cumsum([0, *self.sizes])))
        return zip(places, self.counts.array, self.free, strict=True)

    @property
    def log_states(self) -> float:
        def of_sublattice(places: range, counts: np.ndarray, free: bool) -> float:
            if free:
                return len(places) * math.log(counts.sum())
            return math.lgamma(len(places) + 1) - scipy.special.gammaln(counts + 1).sum()

        return float(sum(itertools.starmap(of_sublattice, self._each())))

    @property
    def states(self) -> int:
        return math.prod(int(counts.sum()) ** len(at) if free else _ways(counts) for at, counts, free in self._each())

    def holds_for(self, codes: AnyArray, occupied: AnyArray | None) -> AnyArray:
        """Whether each of the states `(n, N)`, given as codes, has this composition."""
        xp = namespace((codes, occupied))
        codes, holds = xp.asarray(codes)[:, self.members(occupied)], []
        for places, counts, free in self._each():
            own, in_order = codes[:, places.start : places.stop], np.repeat(np.arange(len(counts)), counts)
            holds.append(xp.isin(own, in_order) if free else xp.sort(own, axis=1) == in_order[None])
        return xp.concatenate(holds, axis=1).all(1)

    def shuffled(self, generator: Any, count: int, occupied: np.ndarray | None) -> np.ndarray:
        """The codes `(count, N)` of uniformly drawn states."""
        codes, members = np.zeros((count, len(self.sublattices.array)), np.int8), self.members(occupied)
        for places, counts, free in self._each():
            in_order, uniform = np.repeat(np.arange(len(counts)), counts), generator.random((count, len(places)))
            codes[:, members[places]] = in_order[(uniform * len(in_order)).astype(int) if free else uniform.argsort(1)]
        return codes

    def numbered(self, numbers: np.ndarray, occupied: np.ndarray | None) -> np.ndarray:
        """The codes of the states with these places in the list of all, which must be shorter than 2⁴⁰."""
        codes, members = np.zeros((len(numbers), len(self.sublattices.array)), np.int8), self.members(occupied)
        each = np.arange(len(numbers))
        for places, counts, free in self._each():
            if free:
                for site in members[places]:
                    numbers, digit = np.divmod(numbers, counts.sum())
                    codes[:, site] = np.flatnonzero(counts)[digit]
                continue
            ways = np.full(len(each), _ways(counts))
            (numbers, place), left = np.divmod(numbers, ways), np.tile(counts, (len(each), 1))
            for done, site in enumerate(members[places]):
                with_each = ways[:, None] * left // (counts.sum() - done)
                ends = with_each.cumsum(1)
                codes[:, site] = code = (ends <= place[:, None]).sum(1)
                ways, place = with_each[each, code], place - (ends - with_each)[each, code]
                left[each, code] -= 1
        return codes


def _whole_numbers(name: str, given: Any) -> np.ndarray:
    values = finite_array(name, given)
    if (values % 1).any() or (values < 0).any():
        raise ValueError(f"{name} must be whole numbers from 0 up, and not shares; got {values}")
    return values.astype(np.int64)


def _is_a_sublattice(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2 and hasattr(entry[1], "__len__")


def _checked_counts(name: str, given: Any, spins: Any, space: States, size: int) -> np.ndarray:
    """The number of sites with each code.

    The user counts in the order of `spins`, or lists the states of a free sublattice.
    """
    codes = space.by_site(finite_array("spins", spins))
    if isinstance(given, Set):
        if not given:
            raise ValueError(f"{name} allows its sites no state")
        return np.isin(np.arange(len(space)), space.by_site(finite_array(name, list(given)))).astype(int)
    counts = _whole_numbers(name, given)
    if counts.shape != (len(space),):
        raise ValueError(f"{name} must have a count for each of the {len(space)} states, got shape {counts.shape}")
    if counts.sum() != size:
        raise ValueError(f"the counts of {name} add up to {counts.sum()}, but it has {size} sites with a spin")
    return counts[np.argsort(codes)]


def checked_composition(
    given: Any, spins: Any, space: Space, num_spins: int, occupied: AnyArray | None
) -> Composition | None:
    if given is None:
        return None
    if not isinstance(space, States):
        raise ValueError("composition counts the sites in each state, so it needs spins with a few states")
    if is_traced(given) or isinstance(given, Mapping):
        raise TypeError("composition must list plain numbers in the order of spins, which fix the program")
    if is_traced(occupied):
        raise TypeError("with a composition, occupied cannot be traced: pass a list of models for several samples")
    several = isinstance(given, tuple | list) and any(map(_is_a_sublattice, given))
    if several and not all(map(_is_a_sublattice, given)):
        raise ValueError("composition must be counts, or a list in which each entry is (sites, counts)")
    entries = given if several else [(range(num_spins), given)]
    sublattices, rows, sizes = np.full(num_spins, -1), list[np.ndarray](), list[int]()
    for number, (sites, counts) in enumerate(entries):
        name = f"composition[{number}]" if several else "composition"
        if np.asarray(sites).dtype == bool and np.size(sites) == num_spins:
            sites = np.flatnonzero(sites)
        sites = _whole_numbers(f"the sites of {name}", sites).ravel()
        if sites.max(initial=0) >= num_spins:
            raise ValueError(f"{name} has the site {sites.max()}, but sites are numbered from 0 to {num_spins - 1}")
        sizes.append(len(sites) if occupied is None else int(occupied[sites].sum()))
        rows.append(_checked_counts(name, counts, spins, space, sizes[-1]))
        for site in np.flatnonzero(np.bincount(sites, minlength=num_spins) + (sublattices >= 0) > 1)[:1]:
            raise ValueError(f"composition has the site {site} twice, but each belongs to one sublattice")
        sublattices[sites] = number
    for site in np.flatnonzero((sublattices < 0) & (True if occupied is None else occupied))[:1]:
        raise ValueError(f"composition leaves out the site {site}. Sites that never change are a sublattice too")
    free = tuple(isinstance(counts, Set) for _, counts in entries)
    return Composition(Constant(sublattices.clip(0), np.int32), Constant(rows, np.int32), tuple(sizes), free)
