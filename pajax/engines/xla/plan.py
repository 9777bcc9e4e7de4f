"""The order in which a sweep visits a coloured graph, as index tables built once on the host.

During sweeps each site has a slot, which is its row in the sliced population. Slots form blocks of
sites with one colour, which are updated at once. Sites of similar degree form a group of equal blocks,
so one compiled loop serves a group however many colours it has, and a hub widens only its own table.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import ceil_div
from pajax._xla import take_rows
from pajax.engines.xla.packing import WORD

NARROW_DEGREE = 12  # the largest in the first group

# What starting a block costs, counted in site updates.
_BLOCK_OVERHEAD = 16


@dataclasses.dataclass(frozen=True)
class Group:
    """Tables are `(blocks, width, size)`. An absent neighbour is the site itself, with bond -1."""

    slots: np.ndarray  # (blocks, size)
    sites: np.ndarray  # likewise; -1 for padding
    neighbours: np.ndarray
    bonds: np.ndarray

    @property
    def degrees(self) -> np.ndarray:
        return (self.bonds >= 0).sum(axis=1)

    def of_bonds(self, values: Array) -> Array:
        """0 for an absent bond."""
        return take_rows(jnp.pad(values, (1, 0)), self.bonds + 1)

    def of_sites(self, values: Array) -> Array:
        return take_rows(values, np.maximum(self.sites, 0))


@dataclasses.dataclass(frozen=True)
class Plan:
    """The last slot is a ghost spin that stays up."""

    groups: tuple[Group, ...]
    site_of_slot: np.ndarray
    slot_of_site: np.ndarray  # padded with the ghost to whole words
    bond_slots: np.ndarray  # (2, bonds)

    @property
    def slots(self) -> int:
        return len(self.site_of_slot)


def _split_into_blocks(sites: np.ndarray, colours: np.ndarray, size: int | None) -> np.ndarray:
    """`(blocks, size)` site numbers, padded with -1, by default with the size that wastes least."""
    sites = sites[np.argsort(colours[sites], kind="stable")]
    counts = np.unique(colours[sites], return_counts=True)[1]
    sizes = sorted({ceil_div(int(count), parts) for count in counts for parts in range(1, 9)})
    size = size or min(sizes, key=lambda size: (-(-counts // size)).sum() * (size + _BLOCK_OVERHEAD))
    classes = np.split(sites, np.cumsum(counts)[:-1])
    padded = [np.pad(members, (0, -len(members) % size), constant_values=-1) for members in classes]
    return np.concatenate(padded).reshape(-1, size)


def plan_sweep(edges: np.ndarray, colours: np.ndarray, block_size: int | None = None) -> Plan:
    num_spins = len(colours)

    # A bond from a site to itself never changes, so the sweep leaves it out.
    source, target = np.concatenate([edges, edges[:, ::-1]]).T
    bond = np.tile(np.arange(len(edges)), 2)
    kept = np.flatnonzero(source != target)
    kept = kept[np.argsort(source[kept], kind="stable")]
    source, target, bond = source[kept], target[kept], bond[kept]
    degree = np.bincount(source, minlength=num_spins)
    rank = np.arange(len(source)) - (np.cumsum(degree) - degree)[source]

    bucket = np.searchsorted([NARROW_DEGREE, *(16 * 4 ** np.arange(1, 14))], degree)
    layouts = [_split_into_blocks(np.flatnonzero(bucket == b), colours, block_size) for b in np.unique(bucket)]
    site_of_slot = np.concatenate([layout.ravel() for layout in layouts] + [[-1]])
    slot_of_site = np.full(num_spins + WORD, len(site_of_slot) - 1, np.int32)
    used = np.flatnonzero(site_of_slot >= 0)
    slot_of_site[site_of_slot[used]] = used

    groups, first = [], 0
    for layout in layouts:
        width = max(1, int(degree[layout[layout >= 0]].max()))
        slots = first + np.arange(layout.size, dtype=np.int32)
        neighbours = np.tile(slots, (width, 1))
        bonds = np.full_like(neighbours, -1)
        local = slot_of_site[source] - first
        here = (local >= 0) & (local < layout.size)
        neighbours[rank[here], local[here]] = slot_of_site[target[here]]
        bonds[rank[here], local[here]] = bond[here]
        tables = [table.reshape(width, *layout.shape).swapaxes(0, 1) for table in (neighbours, bonds)]
        groups.append(Group(slots.reshape(layout.shape), layout, *tables))
        first += layout.size

    return Plan(
        groups=tuple(groups),
        site_of_slot=np.maximum(site_of_slot, 0).astype(np.int32),
        slot_of_site=slot_of_site[: ceil_div(num_spins, WORD) * WORD],
        bond_slots=slot_of_site[edges.T],
    )
