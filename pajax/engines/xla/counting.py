"""Flips of ±1 spins whose couplings have a few sizes. The cost depends only on how many of each size are broken."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray
from pajax.engines.xla.acceptance import (
    bernoulli_bits,
    binary_count,
    by_counts,
    threshold_planes,
    tried,
    uniform_planes,
)
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.packing import fill_word
from pajax.engines.xla.plan import Group, Slots
from pajax.models.moves.local import Local

Counts = tuple[int, ...]  # the broken links of each size; a field is one more size


class Counting(NamedTuple):
    uncertain: tuple[Counts, ...]  # with any other counts, the spin is sure to flip
    diluted: bool
    equal_fields: bool


def all_counts(group: Group, in_field: bool) -> list[Counts]:
    return list(itertools.product(*(range(links.width + 1) for links in group.links), *[range(2)] * in_field))


def _present(group: Group, links: Slots, strengths: Array, diluted: bool) -> tuple[list[AnyArray], AnyArray]:
    """The other sites, and the number of links at each site. A site times itself is never broken."""
    if diluted:
        absent: list[AnyArray] = [group.slots[:, None], *[group.ghost] * len(links.others)]
        others = [jnp.where(strengths == 0, absent[place], table) for place, table in enumerate(links.others)]
        return others, (strengths != 0).sum(1)
    degrees = (links.rows >= 0).sum(1)
    return list(links.others), degrees[:1, :1] if np.ptp(degrees[group.sites >= 0]) == 0 else degrees


def counting_update(
    group: Group, couplings: Array, fields: Array | None, beta: Array, move: Local, method: Counting
) -> BlockUpdate:
    broken = np.array(method.uncertain, int).reshape(len(method.uncertain), len(group.links) + (fields is not None))
    broken, cost, sizes = broken.T[:, None, None], jnp.zeros((1, 1, len(broken)), beta.dtype), []
    for links, count in zip(group.links, broken, strict=False):
        strengths = links.of_rows(couplings)
        others, degrees = _present(group, links, strengths, method.diluted)
        sizes.append((others, fill_word(strengths < 0)))
        cost += jnp.abs(strengths).max(initial=0) * (degrees[..., None] - 2 * count)
    if fields is not None:
        own_fields = group.of_sites(fields)
        cost += jnp.abs(own_fields[:1, :1] if method.equal_fields else own_fields)[..., None] * (1 - 2 * broken[-1])
        field_signs = fill_word(own_fields < 0)
    planes = threshold_planes(move.chance(2 * beta * cost))

    def updated(block: Block) -> Array:
        def count(others: list[AnyArray], signs: Array) -> list[Array]:
            links = zip(block.products(others), block.pick(signs), strict=True) if signs.size else []
            return binary_count([block.own ^ other ^ sign[:, None] for other, sign in links])

        counts = [count(*size) for size in sizes]
        counts += [] if fields is None else [[block.own ^ block.pick(field_signs)[:, None]]]
        uniform, own_planes = uniform_planes(block.random()), block.pick(planes) if len(planes) > 1 else planes[0]
        options: dict[Counts, Array | None] = dict.fromkeys(all_counts(group, fields is not None))
        options |= {key: bernoulli_bits(uniform, own_planes[:, place]) for place, key in enumerate(method.uncertain)}
        flips = by_counts(counts, options)
        return block.own ^ tried(~jnp.zeros_like(block.own) if flips is None else flips, uniform, move)

    return updated
