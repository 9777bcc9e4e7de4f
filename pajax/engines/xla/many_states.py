"""Metropolis on planes of bits, for terms whose energies are a few levels: the cost is a count for each term."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import is_traced
from pajax._xla import take_rows, unfused
from pajax.engines.circuits import MOST_LEVEL, Levels, levels_of
from pajax.engines.layout import Layout
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.acceptance import (
    bernoulli_bits,
    binary_count,
    by_counts,
    choose,
    propose,
    threshold_planes,
    uniform_planes,
)
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.clusters import cluster_move
from pajax.engines.xla.packing import bit_positions, fill_word
from pajax.engines.xla.plan import Group, Plan, Slots, plan_of_roles
from pajax.engines.xla.sweeps import Sweeper, Swept, sweep_slices
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.observables import flattened
from pajax.records.words import planes_for

_MOST_GATES, _MOST_CHANGES, _MOST_THRESHOLDS = 800, 4096, 64

Changes = tuple[int, ...]  # of the level of each term, when a spin moves
Part = tuple[Levels, Slots]


def _parts(layout: Layout, group: Group) -> list[list[Part]]:
    """The levels and the links of each active term's roles."""
    forms, found = layout.active_forms, {name: list[Part]() for name in layout.active}
    for (name, role), links in zip(layout.roles, group.links, strict=True):
        found[name].append((levels_of(forms[name], role), links))  # type: ignore[arg-type]
    return list(found.values())


def _is_full(group: Group, links: Slots) -> bool:
    return bool(((links.rows >= 0) | (group.sites < 0)[:, None]).all())


def _possible_changes(group: Group, terms: list[list[Part]]) -> set[Changes]:
    def steps(levels: Levels, links: Slots) -> np.ndarray:
        """For each old and new code, the set of what one link can add, as bits."""
        table = levels.table.reshape(len(levels.table), -1).astype(np.int64)
        found = [np.bitwise_or.reduce(1 << (table - old[None] + MOST_LEVEL), axis=1) for old in table]
        return np.ravel(found) | (not _is_full(group, links)) << MOST_LEVEL

    def totals(parts: list[Part], sets: np.ndarray) -> set[int]:
        found = {0}
        for (_, links), bits in zip(parts, sets, strict=True):
            for _ in range(links.width):
                found = {
                    total + step - MOST_LEVEL
                    for total in found
                    for step in range(2 * MOST_LEVEL + 1)
                    if bits >> step & 1
                }
        return found

    ends, found = np.cumsum(list(map(len, terms)))[:-1], set[Changes]()
    for sets in np.unique([steps(*part) for parts in terms for part in parts], axis=1).T:
        found.update(itertools.product(*map(totals, terms, np.split(sets, ends))))
    return found


def _offset(parts: list[Part]) -> int:
    """Old levels are added as their complements, so a count exceeds the change by this."""
    return sum(links.width * (2 ** len(levels.circuit.outputs) - 1) for levels, links in parts)


def _update(
    group: Group,
    terms: list[list[Part]],
    states: int,
    certain: Sequence[Changes],
    uncertain: Sequence[Changes],
    costs: Array,
) -> BlockUpdate:
    thresholds, offsets = threshold_planes(jnp.exp(-costs))[:, None], list(map(_offset, terms))

    def updated(block: Block) -> Array:
        def gathered(levels: Levels, links: Slots) -> tuple[Levels, int, list[Array], Array | None]:
            around = [unfused(lambda other=other: take_rows(block.slices, block.pick(other))) for other in links.others]
            masks = None if _is_full(group, links) else unfused(lambda: block.pick(fill_word(links.rows >= 0)))
            return levels, links.width, around, masks

        def count(parts: list[tuple], old: list[Array], new: list[Array]) -> list[Array]:
            columns: list[list[Array]] = [[] for _ in range(MOST_LEVEL.bit_length())]
            for levels, width, around, masks in parts:
                for link in range(width):
                    others = [jnp.unstack(other[link], axis=1) for other in around]
                    for column, *both in zip(
                        columns, levels.circuit(old, *others), levels.circuit(new, *others), strict=False
                    ):
                        before, after = both if masks is None else (digit & masks[link][:, None] for digit in both)
                        column += [~before, after]
            return binary_count(*columns)

        def accepted() -> Array:
            old, new = list(jnp.unstack(block.own, axis=1)), propose(words[0], words[-1], states)
            uniform = uniform_planes(block.random(2))
            options: dict[Changes, Array | None] = dict.fromkeys(certain)
            options |= {changes: bernoulli_bits(uniform, thresholds[place]) for place, changes in enumerate(uncertain)}
            counted = {tuple(map(sum, zip(changes, offsets, strict=True))): options[changes] for changes in options}
            found = by_counts([count(parts, old, new) for parts in neighbourhoods], counted)
            return ~jnp.zeros_like(old[0]) if found is None else found

        neighbourhoods = [[gathered(*part) for part in parts if part[1].width] for parts in terms]
        # A CPU's kernel has only one result, so the proposal is worked out from these again for each plane.
        words = unfused(lambda: block.random(bit_positions(1 + (states & (states - 1) > 0), 0, 3))[0])
        plane, codes = (
            lax.broadcasted_iota(jnp.int32, block.own.shape, 1),
            propose(words[0][:, None], words[-1][:, None], states),
        )
        new = functools.reduce(lambda rest, p: jnp.where(plane == p, codes[p], rest), range(1, len(codes)), codes[0])
        return choose(unfused(accepted)[:, None], block.own, new)

    return updated


@dataclasses.dataclass(frozen=True)
class LevelKernel:
    layout: Layout
    planes: int
    changes: tuple[tuple[tuple[Changes, ...], tuple[Changes, ...]], ...]  # for each group: the certain, and the rest

    @property
    def plan(self) -> Plan:
        return plan_of_roles(self.layout)

    @property
    def seconds(self) -> float:
        return 3e-11 * (1 + self.planes) * sum(group.slots.size * (2 + group.width) for group in self.plan.groups)

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper:
        units, updates = flattened(_units(model, self.layout)), []
        for group, (certain, uncertain) in zip(self.plan.groups, self.changes, strict=True):
            costs = beta * (np.reshape(uncertain, (-1, len(units))) * units[None]).sum(1)
            states = len(model.structure.space)  # type: ignore[arg-type]
            updates.append(_update(group, _parts(self.layout, group), states, certain, uncertain, costs))

        def sweep(slices: Array, first_lane: Array, sweeps: Sweeps, energy: object) -> Swept:
            afterwards = cluster_move(model, self.layout, self.plan, beta, key, first_lane)
            return sweep_slices(slices, self.plan, updates, sweeps, key, first_lane, afterwards, model.site_shares)

        return sweep


def _units(model: Hamiltonian, layout: Layout) -> list:
    """What a level of each term costs."""
    first_parts = [parts[0] for parts in _parts(layout, plan_of_roles(layout).groups[0])]
    weights = [model.terms[name].weights(np.zeros(1, int))[..., 0] for name in layout.active]
    return [levels.unit * weight for (levels, _), weight in zip(first_parts, weights, strict=True)]


def level_kernel(models: Hamiltonian, layout: Layout, states: int) -> LevelKernel | None:
    """The kernel for energies that are a few levels. None for others, for disorder, and where it would be too long."""
    forms = layout.active_forms
    if not (forms and layout.update.local.always_downhill and all(models.terms[name].uniform for name in forms)):
        return None
    if not all(levels_of(forms[name], role) for name, role in layout.roles):
        return None
    units, found = _units(models, layout), []

    def may_cost(changes: Changes) -> bool:
        paid = [change * unit for change, unit in zip(changes, units, strict=True) if change]
        return is_traced(paid) or bool(np.any(sum(paid) > 0))

    for group in plan_of_roles(layout).groups:
        terms = _parts(layout, group)
        gates = sum(2 * links.width * (4 + len(levels.circuit.gates)) for parts in terms for levels, links in parts)
        if gates > _MOST_GATES or math.prod(2 * _offset(parts) + 1 for parts in terms) > _MOST_CHANGES:
            return None
        changes = sorted(_possible_changes(group, terms))
        found.append((tuple(itertools.filterfalse(may_cost, changes)), tuple(filter(may_cost, changes))))
        if len(found[-1][1]) > _MOST_THRESHOLDS:
            return None
    return LevelKernel(layout, planes_for(states), tuple(found))
