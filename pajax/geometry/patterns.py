"""Weighted sums over the sites, for order parameters and waves. Sites of equal weight are counted together."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pajax._arrays import AnyArray, Constant, ceil_div, is_traced, namespace
from pajax.geometry.lattices import Lattice


class Sums(NamedTuple):
    """Sum a is Σ_g weights[a, g] · (the sum over sites[:, g])."""

    sites: np.ndarray  # (size, groups), padded with -1
    weights: AnyArray  # (sums, groups); traced only if each group is one site

    def one_by_one(self) -> Iterator[tuple[np.ndarray, AnyArray]]:
        """The sites and weights of each sum, in the order of the weights' sizes and without zeros."""
        if is_traced(self.weights):
            yield from ((self.sites[0], weights) for weights in self.weights)
            return
        group, place = np.nonzero(self.sites.T >= 0)
        for weights in self.weights[:, group]:
            order = np.argsort(abs(weights), kind="stable")[np.count_nonzero(weights == 0) :]
            yield self.sites[place, group][order], weights[order]


def plain_sum(num_spins: int) -> Sums:
    return Sums(np.arange(num_spins)[:, None], np.ones((1, 1)))


def site_by_site(weights: AnyArray) -> Sums:
    """The `Sums` for weights `(sums, N)` that are not compiled in, so that equal ones cannot be grouped."""
    return Sums(np.arange(weights.shape[1])[None], weights)


def _grouped(weights: np.ndarray) -> Sums:
    """The `Sums` for weights `(sums, N)`, with equal sites in groups.

    A large group is cut up, so that it pads no other.
    """
    order = np.lexsort(weights)
    first = np.append(True, (np.diff(weights[:, order]) != 0).any(0))
    rank = np.arange(len(order)) - np.flatnonzero(first)[np.cumsum(first) - 1]
    size = ceil_div(len(order), int(first.sum()))
    starts = rank % size == 0
    sites = np.full((size, starts.sum()), -1, np.int32)
    sites[rank % size, np.cumsum(starts) - 1] = order
    return Sums(sites, weights[:, order[starts]])


def flat_patterns(order: AnyArray) -> AnyArray:
    """The patterns of an order as `(n, N)`. A vector on each site gives a pattern for each of its components."""
    return namespace(order).moveaxis(order, 1, -1).reshape(-1, order.shape[1])


def waves_of(lattice: Lattice, patterns: AnyArray) -> list[AnyArray]:
    """For each axis, the real and imaginary parts of its longest wave, times each pattern."""
    xp, phases = namespace(patterns), (2 * np.pi * lattice.in_cells / np.array(lattice.shape)[None]).T
    return [xp.vstack([patterns * part(phase).round(14)[None] for part in (np.cos, np.sin)]) for phase in phases]


@functools.lru_cache(maxsize=32)
def order_sums(order: Constant) -> Sums:
    return _grouped(flat_patterns(order.array))


@functools.lru_cache(maxsize=32)
def wave_sums(lattice: Lattice, order: Constant | None = None) -> list[Sums]:
    patterns = np.ones((1, lattice.num_spins)) if order is None else flat_patterns(order.array)
    return list(map(_grouped, waves_of(lattice, patterns)))
