"""The order in which a sweep visits a coloured graph, as index tables built once on the host.

During sweeps each site has a slot, which is its row in the sliced population. Slots form blocks of
sites with one colour, which are updated at once. Sites of similar degree form a group of equal blocks,
so one compiled loop serves a group however many colours it has, and a hub widens only its own table.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, ceil_div
from pajax._xla import take_rows
from pajax.engines.layout import Layout
from pajax.engines.links import Links
from pajax.records.words import WORD

NARROW_DEGREE = 12  # the largest in the first group

_FEW_SITES = 0.05  # a share that gets a group of its own if its degree is half as large again as the others'
# What starting a block costs, counted in site updates.
_BLOCK_OVERHEAD = 16


class Slots(NamedTuple):
    """The links of one kind that a group's sites have, as tables `(blocks, width, size)`.

    Where a site has fewer than `width`, the row is -1, the first other site is the site itself, and the rest the ghost.
    """

    others: tuple[np.ndarray, ...]  # slots
    rows: np.ndarray

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    def of_rows(self, values: Array) -> Array:
        """A value for each link, from one for each row. It is 0 where there is no link."""
        return take_rows(jnp.pad(values, (1, 0)), self.rows + 1)


@dataclasses.dataclass(frozen=True)
class Group:
    slots: np.ndarray  # (blocks, size)
    sites: np.ndarray  # likewise; -1 for padding
    links: tuple[Slots, ...]  # of each kind
    ghost: int

    @property
    def width(self) -> int:
        return sum(links.width for links in self.links)

    @property
    def joined(self) -> Slots:
        """The links of all kinds side by side."""
        most = max(len(links.others) for links in self.links)
        padded = [
            [*links.others, *[np.full_like(links.rows, self.ghost)] * (most - len(links.others)), links.rows]
            for links in self.links
        ]
        *others, rows = (np.concatenate(tables, axis=1) for tables in zip(*padded, strict=True))
        return Slots(tuple(others), rows)

    def of_sites(self, values: Array) -> Array:
        return take_rows(values, np.maximum(self.sites, 0))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Where each site stands during the sweeps. The last slot is a ghost spin with the code 0."""

    groups: tuple[Group, ...]
    site_of_slot: np.ndarray
    slot_of_site: np.ndarray  # padded with the ghost to whole words

    @property
    def slots(self) -> int:
        return len(self.site_of_slot)

    def slots_of(self, sites: np.ndarray) -> np.ndarray:
        """The slots of these sites. The ghost stands for site -1."""
        return np.where(sites < 0, self.slots - 1, self.slot_of_site[sites]).astype(np.int32)

    def on_slots(self, values: AnyArray) -> AnyArray:
        """Moves a value for each site to the site's slot. Padding and the ghost get 0."""
        return values[self.site_of_slot] * (self.slot_of_site[self.site_of_slot] == np.arange(self.slots))


def _split_into_blocks(sites: np.ndarray, colours: np.ndarray, size: int | None) -> np.ndarray:
    """Sites of one colour in each row, `(blocks, size)`, padded with -1. The default size wastes the least."""
    sites = sites[np.argsort(colours[sites], kind="stable")]
    counts = np.unique(colours[sites], return_counts=True)[1]
    sizes = sorted({ceil_div(int(count), parts) for count in counts for parts in range(1, 9)})
    size = size or min(sizes, key=lambda size: (-(-counts // size)).sum() * (size + _BLOCK_OVERHEAD))
    classes = np.split(sites, np.cumsum(counts)[:-1])
    padded = [np.pad(members, (0, -len(members) % size), constant_values=-1) for members in classes]
    return np.concatenate(padded).reshape(-1, size)


def _slots_of(links: Links, sites: np.ndarray, slots: np.ndarray, slot_of_site: np.ndarray) -> Slots:
    degree = np.where(sites < 0, 0, links.degrees[sites])[:, None]
    rank = np.arange(degree.max())[None, :, None]
    link = np.where(rank < degree, links.starts[sites][:, None] + rank, -1)

    def table(values: np.ndarray, absent: np.ndarray | int) -> np.ndarray:
        return np.where(link < 0, absent, np.append(values, [0])[link]).astype(np.int32)

    absent = [slots[:, None], *[slot_of_site[-1]] * links.others.shape[1]]
    others = [table(slot_of_site[column], absent[place]) for place, column in enumerate(links.others.T)]
    return Slots(tuple(others), table(links.rows, -1))


def plan_sweep(kinds: Sequence[Links], colours: np.ndarray, block_size: int | None = None) -> Plan:
    num_spins = len(colours)
    degree = sum((links.degrees for links in kinds if links.others.shape[1]), np.zeros(num_spins, int))
    limits, usual = [NARROW_DEGREE, *(16 * 4 ** np.arange(1, 14))], int(np.quantile(degree, 1 - _FEW_SITES))
    few_are_wider = 0 < 3 * usual <= 2 * degree[degree <= limits[np.searchsorted(limits, usual)]].max()
    bucket = np.searchsorted(sorted([*limits, *[usual] * int(few_are_wider)]), degree)
    layouts = [_split_into_blocks(np.flatnonzero(bucket == b), colours, block_size) for b in np.unique(bucket)]
    site_of_slot = np.concatenate([layout.ravel() for layout in layouts] + [[-1]])
    slot_of_site = np.full(num_spins + WORD, len(site_of_slot) - 1, np.int32)
    used = np.flatnonzero(site_of_slot >= 0)
    slot_of_site[site_of_slot[used]] = used
    groups, first = [], 0
    for layout in layouts:
        slots = (first + np.arange(layout.size, dtype=np.int32)).reshape(layout.shape)
        links = tuple(_slots_of(kind, layout, slots, slot_of_site) for kind in kinds)
        groups.append(Group(slots, layout, links, len(site_of_slot) - 1))
        first += layout.size
    return Plan(
        tuple(groups), np.maximum(site_of_slot, 0).astype(np.int32), slot_of_site[: ceil_div(num_spins, WORD) * WORD]
    )


@functools.lru_cache(maxsize=16)
def plan_of_roles(layout: Layout, block_size: int | None = None) -> Plan:
    """The plan with a kind of link for each of the layout's roles."""
    return plan_sweep(layout.role_links, layout.colours, block_size)
