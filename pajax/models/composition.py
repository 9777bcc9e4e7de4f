"""A fixed number of sites in each state, on each sublattice."""

import dataclasses
import functools
import math
from collections.abc import Mapping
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
    sublattices: Constant  # (N,): the number of each site's own
    counts: Constant  # (sublattices, q), by code

    @functools.cached_property
    def members(self) -> np.ndarray:
        """The sites, one sublattice after another."""
        return np.argsort(self.sublattices.array, kind="stable")

    @property
    def sizes(self) -> np.ndarray:
        return self.counts.array.sum(1)

    @property
    def log_states(self) -> float:
        return float(scipy.special.gammaln(self.sizes + 1).sum() - scipy.special.gammaln(self.counts.array + 1).sum())

    @property
    def states(self) -> int:
        return math.prod(map(_ways, self.counts.array))

    def holds_for(self, codes: AnyArray) -> AnyArray:
        """Of codes `(n, N)`."""
        xp, cell = namespace(codes), self.sublattices.array[None] * self.counts.array.shape[1] + codes
        return (
            xp.sort(cell, axis=1) == np.repeat(np.arange(self.counts.array.size), self.counts.array.ravel())[None]
        ).all(1)

    def shuffled(self, generator: Any, count: int) -> np.ndarray:
        """The codes `(count, N)` of uniformly drawn states."""
        codes = np.empty((count, len(self.members)), np.int8)
        for number, counts in enumerate(self.counts.array):
            in_order, places = np.repeat(np.arange(len(counts)), counts), generator.random((count, counts.sum()))
            codes[:, self.sublattices.array == number] = in_order[places.argsort(1)]
        return codes

    def numbered(self, numbers: np.ndarray) -> np.ndarray:
        """The codes of the states with these places in the list of all, which must be shorter than 2⁴⁰."""
        codes, each = np.empty((len(numbers), len(self.members)), np.int8), np.arange(len(numbers))
        for sublattice, counts in enumerate(self.counts.array):
            ways = np.full(len(each), _ways(counts))
            (numbers, place), left = np.divmod(numbers, ways), np.tile(counts, (len(each), 1))
            for done, site in enumerate(np.flatnonzero(self.sublattices.array == sublattice)):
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


def checked_composition(given: Any, spins: Any, space: Space, num_spins: int) -> Composition | None:
    """The user counts in the order of `spins`, which need not be that of the codes."""
    if given is None:
        return None
    if not isinstance(space, States):
        raise ValueError("composition counts the sites in each state, so it needs spins with a few states")
    if is_traced(given) or isinstance(given, Mapping):
        raise TypeError("composition must list plain numbers in the order of spins, which fix the program")
    several = isinstance(given, tuple | list) and any(map(_is_a_sublattice, given))
    if several and not all(map(_is_a_sublattice, given)):
        raise ValueError("composition must be counts, or a list in which each entry is (sites, counts)")
    sublattices, rows = np.full(num_spins, -1), list[np.ndarray]()
    for number, (sites, counts) in enumerate(given if several else [(range(num_spins), given)]):
        name = f"composition[{number}]" if several else "composition"
        if np.asarray(sites).dtype == bool and np.size(sites) == num_spins:
            sites = np.flatnonzero(sites)
        sites, counts = _whole_numbers(f"the sites of {name}", sites).ravel(), _whole_numbers(name, counts)
        if counts.shape != (len(space),):
            raise ValueError(f"{name} must have a count for each of the {len(space)} states, got shape {counts.shape}")
        if counts.sum() != len(sites):
            raise ValueError(f"the counts of {name} add up to {counts.sum()}, but it has {len(sites)} sites")
        if sites.max(initial=0) >= num_spins:
            raise ValueError(f"{name} has the site {sites.max()}, but sites are numbered from 0 to {num_spins - 1}")
        for site in np.flatnonzero(np.bincount(sites, minlength=num_spins) + (sublattices >= 0) > 1)[:1]:
            raise ValueError(f"composition has the site {site} twice, but each belongs to one sublattice")
        sublattices[sites] = number
        rows.append(counts[np.argsort(space.by_site(finite_array("spins", spins)))])
    for site in np.flatnonzero(sublattices < 0)[:1]:
        raise ValueError(f"composition leaves out the site {site}. Sites that never change are a sublattice too")
    return Composition(Constant(sublattices, np.int32), Constant(rows, np.int32))


def random_codes(generator: Any, count: int, num_spins: int, space: Any, composition: Composition | None) -> np.ndarray:
    """`(count, N)`, as at β = 0."""
    if composition:
        return composition.shuffled(generator, count)
    return generator.choice(len(space), (count, num_spins)).astype(np.int8)
