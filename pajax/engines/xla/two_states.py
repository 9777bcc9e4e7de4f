"""The fastest exact kernel for a sum of products of ±1 spins, H = -Σ J Π σ - Σ h σ."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import Constant, is_traced
from pajax.engines.layout import Layout
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.block import BlockUpdate
from pajax.engines.xla.clusters import cluster_move
from pajax.engines.xla.counting import Counting, all_counts, counting_update
from pajax.engines.xla.dense_bonds import coupling_matrix, dense_sweeps
from pajax.engines.xla.plan import Group, Plan, plan_sweep
from pajax.engines.xla.real_bonds import real_update
from pajax.engines.xla.sweeps import Sweeper, Swept, sweep_slices
from pajax.engines.xla.tabulated_bonds import MOST_TERMS, tabulated_update
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local
from pajax.models.products import Named, couplings_and_fields, summed_fields
from pajax.models.terms import Interaction

_MOST_COUNTED, _MOST_COUNTS, _MOST_THRESHOLDS = 64, 1024, 130
_MOST_SIZES, _LEAST_OF_A_SIZE = 4, 8  # among the factors of one term
# A table of thresholds takes up to 2 kB a site, and as long to fill as a sweep of a hundred replicas.
_LEAST_REPLICAS_FOR_TABLES = 256
_MOST_SITES_FOR_TABLES = 2**17
_UNKNOWN = (0.0, 1e200)  # the bounds of a traced size


class _Sizes(NamedTuple):
    """The few values that |J| takes."""

    labels: Constant  # which one each product has; -1 for 0
    bounds: list[tuple[np.ndarray | float, np.ndarray | float]]  # of each, for each sample
    diluted: bool


def _known_sizes(term: Interaction, rows: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """|strength| `(samples,)` and |factors| `(samples, n)`, where they are not traced."""
    if term.form.signs:
        return np.ones(len(term.strength)), np.ones((1, len(term) if rows is None else len(rows)))
    return tuple(None if is_traced(part) else abs(part) for part in (term.strength, term.each_factor(rows)))  # type: ignore[return-value]


def _few_sizes(models: Hamiltonian, several: Named, by_value: bool) -> _Sizes | None:
    """The sizes of the couplings, or None if there are many. `by_value` also tells the factors of one term apart, and
    so compiles again for others.
    """
    numbered: dict[object, int] = {}
    labels, bounds, diluted = [np.zeros(0, int)], list[tuple](), False
    for name, part in several:
        strength, factors = _known_sizes(models.terms[name], part.rows)
        if factors is None:
            return None
        levels, which = factors.max(1, keepdims=True), np.zeros(factors.shape[1], int)
        if ((factors == levels) | (factors == 0)).all():
            diluted |= not factors.all()
        elif by_value and len(np.unique(factors[0])) <= _MOST_SIZES:
            levels, which = np.unique(factors, axis=1, return_inverse=True)
            diluted |= not factors[:, factors.any(0)].all()
        else:
            return None
        if levels.shape[1] > max(1, min(_MOST_SIZES, len(which) // _LEAST_OF_A_SIZE)):
            return None
        own = []
        for level in abs(part.coefficient) * levels.T:
            size = level if strength is None else strength * level
            key = (name * (strength is None), size.tobytes())
            own.append(numbered.setdefault(key, len(numbered)) if level.any() else -1)
            bounds += [_UNKNOWN if strength is None else (size, size)] * (len(numbered) - len(bounds))
        labels.append(np.array(own)[which.ravel()])
    return _Sizes(Constant(np.concatenate(labels), np.int16), bounds, diluted)


@functools.lru_cache(maxsize=16)
def _plan(layout: Layout, labels: Constant | None) -> Plan:
    """The plan with a kind of link for each size of coupling. Its rows count all products."""
    links, count = layout.product_links, len(layout.product_sites)
    size_of = np.zeros(count, int) if labels is None else labels.array
    sizes = np.append(size_of, [-1])[np.minimum(links.rows, count)]  # the kernels add the fields themselves
    return plan_sweep([links.only(sizes == size) for size in range(size_of.max(initial=0) + 1)], layout.colours)


@dataclasses.dataclass(frozen=True)
class SparseKernel:
    """Visits each product of each spin."""

    layout: Layout
    in_field: bool
    labels: Constant | None
    methods: tuple[Counting | str, ...]  # for each group of the plan

    planes = None

    @property
    def plan(self) -> Plan:
        return _plan(self.layout, self.labels)

    @property
    def seconds(self) -> float:
        def nanoseconds(group: Group, method: Counting | str) -> float:
            if isinstance(method, Counting):
                return 0.02 + 0.006 * max(group.width, len(method.uncertain))
            return 0.05 + 2**group.width / 400 if method == "tabulated" else 0.4 + 0.05 * group.width

        each = zip(self.plan.groups, self.methods, strict=True)
        return 1e-9 * sum(
            g.slots.size * (nanoseconds(g, method) + 3 * self.layout.update.clusters) for g, method in each
        )

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper:
        plan, strengths = (
            self.plan,
            couplings_and_fields(model.terms, self.layout.products, model.num_spins, self.in_field),
        )
        local = self.layout.update.local

        def update(group: Group, method: Counting | str) -> BlockUpdate:
            if isinstance(method, Counting):
                return counting_update(group, *strengths, beta, local, method)
            return (tabulated_update if method == "tabulated" else real_update)(group, *strengths, beta, local)

        def sweep(slices: Array, first_lane: Array, sweeps: Sweeps, energy: object) -> Swept:
            afterwards = cluster_move(model, self.layout, plan, beta, key, first_lane)
            return sweep_slices(slices, plan, updates, sweeps, key, first_lane, afterwards, model.site_shares)

        updates = list(map(update, plan.groups, self.methods))
        return sweep


@dataclasses.dataclass(frozen=True)
class DenseKernel:
    """Matrix products, for pairs of a high degree. It needs no colouring."""

    layout: Layout
    in_field: bool

    planes = None

    @property
    def plan(self) -> Plan:
        return plan_sweep([], np.zeros(self.layout.graph.num_spins, int), self.layout.graph.num_spins)

    @property
    def seconds(self) -> float:
        return 1e-9 * self.layout.graph.num_spins * (2 + self.layout.graph.num_spins / 100)

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper:
        couplings, fields = couplings_and_fields(model.terms, self.layout.products, model.num_spins, self.in_field)
        every_field = jnp.zeros(model.num_spins, couplings.dtype) if fields is None else fields
        matrix, count = coupling_matrix(self.layout.product_sites, couplings, model.num_spins), model.num_spins
        for term in (model.terms[name] for name in self.layout.dense):  # whose feature is σ or -σ
            scale = -term.form.dense.metric.array.item() * term.strength  # type: ignore[union-attr]
            matrix += jnp.pad(scale * term.matrix, (0, len(matrix) - count))

        def sweep(slices: Array, first_lane: Array, sweeps: Sweeps, energy: object) -> Swept:
            """The way back is the way there, with the sites numbered from the other end."""

            def renumbered(slices: Array) -> Array:
                return jnp.concatenate([slices[-2::-1], slices[-1:]]) if sweeps.backwards else slices

            strengths, shares = (matrix, every_field), model.site_shares
            if sweeps.backwards:
                strengths = jnp.pad(matrix[:count, :count][::-1, ::-1], (0, len(matrix) - count)), every_field[::-1]
                shares = shares[::-1]
            local = self.layout.update.local
            swept = dense_sweeps(renumbered(slices), *strengths, beta, sweeps, key, first_lane, local, shares)
            return swept._replace(slices=renumbered(swept.slices))

        return sweep


class _FieldSizes(NamedTuple):
    """What is known of the sizes of the fields."""

    bounds: tuple[np.ndarray | float, np.ndarray | float]  # for each sample
    equal: bool  # on all sites


def _known_fields(models: Hamiltonian, single: Named) -> _FieldSizes | None:
    """What is known of the fields, or None if there are none."""
    fields = abs(summed_fields(models.terms, single, models.num_spins))
    if not is_traced(fields):
        return _FieldSizes((fields.min(1), fields.max(1)), not np.ptp(fields, axis=1).any()) if np.any(fields) else None
    everywhere = np.arange(models.num_spins)
    return _FieldSizes(
        _UNKNOWN,
        all(models.terms[name].uniform and np.array_equal(part.sites[:, 0], everywhere) for name, part in single),
    )


def _counting(group: Group, sizes: _Sizes, fields: _FieldSizes | None, move: Local) -> Counting | None:
    in_field = fields is not None
    widths = [*(links.width for links in group.links), *[1] * in_field]
    if group.width > _MOST_COUNTED or math.prod(width + 1 for width in widths) > _MOST_COUNTS:
        return None
    bounds = [*(sizes.bounds or [_UNKNOWN]), fields.bounds if fields else _UNKNOWN]

    def may_cost(counts: tuple[int, ...]) -> bool:
        excess = [width - 2 * count for width, count in zip(widths, counts, strict=True)]
        return bool(np.any(sum(e * ends[e > 0] for e, ends in zip(excess, bounds, strict=False)) > 0))

    uncertain = tuple(counts for counts in all_counts(group, in_field) if not move.always_downhill or may_cost(counts))
    equal_fields = fields is not None and fields.equal
    return Counting(uncertain, sizes.diluted, equal_fields) if len(uncertain) <= _MOST_THRESHOLDS else None


def is_dense(models: Hamiltonian, layout: Layout) -> bool:
    several, count = layout.products[1], models.num_spins
    degree = sum(part.sites.size for _, part in several) / count
    if any(part.order > 2 for _, part in several) or layout.update.clusters:
        return False
    if layout.dense or models.graph.lattice or degree <= max(24, count / 16):
        return bool(layout.dense)
    return degree > _MOST_COUNTED or not (sizes := _few_sizes(models, several, False)) or len(sizes.bounds) != 1


def two_state_kernel(models: Hamiltonian, layout: Layout, population: int) -> SparseKernel | DenseKernel:
    (single, several), count = layout.products, models.num_spins
    fields = _known_fields(models, single)
    in_field = fields is not None
    if is_dense(models, layout):
        return DenseKernel(layout, in_field)
    degree = sum(part.sites.size for _, part in several) / count
    sizes = _few_sizes(models, several, by_value=degree + in_field > MOST_TERMS)

    def method(group: Group) -> Counting | str:
        terms = group.width + in_field
        few = terms <= MOST_TERMS and group.slots.size <= _MOST_SITES_FOR_TABLES
        tables = few and population >= _LEAST_REPLICAS_FOR_TABLES
        counting = sizes and _counting(group, sizes, fields, layout.update.local)
        if counting and not (tables and len(group.links) > 1 and len(counting.uncertain) > 2 ** (terms - 1)):
            return counting
        return "tabulated" if tables else "real"

    labels = sizes and sizes.labels
    return SparseKernel(layout, in_field, labels, tuple(map(method, _plan(layout, labels).groups)))
