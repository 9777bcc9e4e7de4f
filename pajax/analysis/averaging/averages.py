"""Pool recorded sums into means and central moments, with the replicates that give their errors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from pajax._arrays import AnyArray, namespace
from pajax._checks import one_of, whole_number
from pajax.analysis.averaging.inputs import over_leading_axes, real
from pajax.analysis.averaging.jackknife import (
    FEW_RUNS,
    LEAST_WEIGHT_LEFT,
    as_units,
    at_least,
    block_error,
    fewer_blocks,
    jackknife_error,
    ratio_without_each,
    trailing,
)
from pajax.analysis.averaging.measurement import Measurement, of_samples
from pajax.analysis.averaging.weighting import accumulated_log_z, first_log_z, relative_log_z, weighted_q
from pajax.records.columns import from_columns
from pajax.records.paths import THERMAL
from pajax.records.run import Run
from pajax.records.system import System

PER_SPIN = ("energy", "magnetization")
REPLICAS_A_STATE = 14  # with so many replicas for each state, a given state is missed once in a million times
_ROUNDING = 1e-12
Source = TypeVar("Source")


def shifted(moments: AnyArray, offset: AnyArray) -> AnyArray:
    """The moments of x + offset from those of x, with orders 0 to P along the last axis."""
    xp, orders = namespace((moments, offset)), range(moments.shape[-1])
    powers = [1.0, offset]
    for _ in orders[2:]:
        powers.append(powers[-1] * offset)
    terms = [sum(math.comb(p, j) * moments[..., j] * powers[p - j] for j in range(p + 1)) for p in orders]
    # With no offset, an unknown order (PAising records no |m|³) does not spoil the higher ones.
    return xp.stack([xp.where(offset == 0, moments[..., p], terms[p]) for p in orders], axis=-1)


def power_sums(counts: AnyArray, sums: AnyArray, scale: AnyArray) -> AnyArray:
    """Recorded sums in the observables' own units, with the counts put in front as order 0."""
    xp = namespace(sums)
    zeroth = xp.broadcast_to(trailing(real(counts), sums), (*sums.shape[:-1], 1))
    factors = xp.stack([real(scale) ** order for order in range(1, sums.shape[-1] + 1)], axis=-1)
    return xp.concatenate([zeroth, real(sums) * xp.broadcast_to(factors, sums.shape)], axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Averages:
    """What a function given to `Estimates.derive` sees. Energy and magnetization are per spin.

    Arrays are `(..., T)`, or `(..., T, *shape)` for an array observable, so index from the right.
    """

    betas: AnyArray
    common_log_z: AnyArray
    own_log_z: AnyArray  # kept apart, since in 32 bits ln Z has no digits to spare for its error
    raw: AnyArray  # (..., T, K, P + 1)
    central: AnyArray
    system: System = dataclasses.field(metadata={"static": True})

    @property
    def log_z(self) -> AnyArray:
        return self.common_log_z + self.own_log_z

    def _column(self, values: AnyArray, name: str, order: int) -> AnyArray:
        found = from_columns(values, self.system.columns, one_of("the observable's name", name, self.system.columns))
        return found / float(self.system.size if name in PER_SPIN else 1) ** order

    def _order(self, order: int) -> int:
        recorded = self.central.shape[-1] - 1
        if whole_number("order", order, 0) > recorded:
            raise ValueError(f"moments were recorded up to order {recorded}: anneal with moments={order}")
        return order

    def mean(self, name: str) -> AnyArray:
        """⟨x⟩."""
        return self.moment(name, 1)

    def central_moment(self, name: str, order: int) -> AnyArray:
        """⟨(x - ⟨x⟩)^order⟩."""
        return self._column(self.central[..., self._order(order)], name, order)

    def moment(self, name: str, order: int) -> AnyArray:
        """⟨x^order⟩."""
        return self._column(self.raw[..., self._order(order)], name, order)


def averages_from(
    betas: AnyArray, common_log_z: AnyArray, own_log_z: AnyArray, raw: AnyArray, centred: AnyArray, system: System
) -> Averages:
    """Averages from normalised moments: `raw` ones about zero, and `centred` ones about some point near the mean."""
    xp = namespace((centred, own_log_z))
    central = shifted(centred, -centred[..., 1])
    # Rounding must not leave an even moment below zero.
    even = xp.broadcast_to(np.arange(central.shape[-1]) % 2 == 0, central.shape)
    betas, common_log_z = (xp.broadcast_to(array, own_log_z.shape) for array in (betas, common_log_z))
    return Averages(betas, common_log_z, own_log_z, raw, xp.where(even, xp.maximum(central, 0), central), system)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Replicates:
    """Averages of all the data, and the jackknife's versions of them along a leading axis, which give the errors."""

    whole: Any  # `Averages` or `PairAverages`. None: the parts are the runs themselves, for a plain mean
    parts: Any  # else each leaves out one unit
    shares: AnyArray | None = None  # of the units, where they are unequal blocks
    floor: "Replicates | None" = None  # another source of errors, which counts where it gives larger ones
    unseen: Any = None  # the averages with a change that no part shows, such as a replica unlike all so far

    @property
    def centre(self) -> Any:
        return jax.tree.map(lambda leaf: leaf.mean(0), self.parts) if self.whole is None else self.whole

    def measure(self, function: Callable[[Any], AnyArray]) -> Measurement:
        parts = function(self.parts)
        if self.whole is None:
            value, error = parts.mean(0), jackknife_error(parts) / (len(parts) - 1)
        else:
            value = function(self.whole)
            error = jackknife_error(parts) if self.shares is None else block_error(value, parts, self.shares)
        if self.floor is not None:
            error = at_least(error, self.floor.measure(function).error)
        if self.unseen is not None:
            change = abs(function(self.unseen) - function(self.centre))
            xp = namespace((error, change))
            error = xp.where(xp.isnan(change) & (error <= _ROUNDING * abs(value)), xp.nan, at_least(error, change))
        return Measurement(value, error)


def error_sources(runs: int, by_runs: Callable[[], Source], by_blocks: Callable[[], Source]) -> list[Source]:
    """The rule for every error: leave out runs if there are several, and blocks of families unless there are many."""
    return [source() for source, counts in ((by_runs, runs > 1), (by_blocks, runs <= FEW_RUNS)) if counts]


def largest_of(sources: list[Replicates]) -> Replicates:
    return dataclasses.replace(sources[0], floor=sources[1]) if len(sources) > 1 else sources[0]


def derived(function: Callable[[Any], AnyArray], replicates: Replicates, sample_axes: int) -> Measurement:
    return of_samples(over_leading_axes(lambda one: one.measure(function), replicates, sample_axes), sample_axes)


def _about_zero(moments: AnyArray, centre: AnyArray) -> AnyArray:
    """Moments about zero, from those about the centre. An infinite mean, as of forbidden states at β = 0, stays so."""
    xp = namespace((moments, centre))
    centre = xp.broadcast_to(centre, moments.shape[:-1])
    first_order = xp.broadcast_to(np.arange(moments.shape[-1]) == 1, moments.shape)
    return xp.where(first_order & xp.isinf(centre)[..., None], centre[..., None], shifted(moments, centre))


def _run_moments(runs: Run) -> AnyArray:
    """The moments of each run about its own centre, as `(M, T, K, P + 1)`."""
    recorded = runs.moments
    sums = power_sums(runs.population_size, real(recorded.sums).sum(2), recorded.scale)
    return sums / sums[..., :1]


def _log_z_of_first_run(runs: Run) -> AnyArray:
    return first_log_z(runs) + namespace(runs).cumsum(real(runs.log_q[0]))


def plain_replicates(runs: Run) -> Replicates:
    betas, moments = real(runs.betas[0]), _run_moments(runs)
    raw = _about_zero(moments, real(runs.moments.centre))
    return Replicates(
        None, averages_from(betas, _log_z_of_first_run(runs), relative_log_z(runs), raw, moments, runs.system)
    )


def weighted_replicates(runs: Run, run_weights: AnyArray) -> Replicates:
    """The configurational weighted average of each power, from which the weighted central moments follow."""
    common_log_q, terms, earlier_weights = weighted_q(runs, run_weights)
    common = first_log_z(runs) + namespace(runs).cumsum(common_log_q)
    moments, centre = _run_moments(runs), real(runs.moments.centre)
    mean_centre = (trailing(run_weights, centre) * centre).sum(0, keepdims=True)
    raw, centred = (
        ratio_without_each(trailing(run_weights, values) * values, run_weights)
        for values in (_about_zero(moments, centre), shifted(moments, centre - mean_centre))
    )
    whole, parts = (
        averages_from(real(runs.betas[0]), common, *pooled, runs.system)
        for pooled in zip(accumulated_log_z(terms, earlier_weights), raw, centred, strict=True)
    )
    return Replicates(whole, parts)


def block_replicates(runs: Run, run_weights: AnyArray) -> Replicates:
    """Treat the runs as one weighted population, and leave out one block of families at a time."""
    xp, recorded = namespace(runs), runs.moments
    centre, per_replica = real(recorded.centre), run_weights / real(runs.population_size)
    mean_centre = (trailing(run_weights, centre) * centre).sum(0)
    sums = power_sums(fewer_blocks(recorded.counts), fewer_blocks(recorded.sums), recorded.scale[:, :, None])
    if len(runs) > 1:
        sums = shifted(sums, xp.broadcast_to((centre - mean_centre[None])[:, :, None], sums.shape[:-1]))
    shares, common = as_units(recorded.counts, per_replica), _log_z_of_first_run(runs)
    influence = as_units(recorded.influence, run_weights)
    log_z = (xp.zeros_like(common), xp.where(shares < 1 - LEAST_WEIGHT_LEFT, -influence / (1 - shares), xp.nan))
    whole, parts = (
        averages_from(real(runs.betas[0]), common, own, _about_zero(moments, mean_centre), moments, runs.system)
        for own, moments in zip(log_z, ratio_without_each(as_units(sums, per_replica), shares), strict=True)
    )
    return Replicates(whole, parts, shares)


def _with_unseen_replica(runs: Run, run_weights: AnyArray, seen: Averages) -> Averages:
    """The averages with one more replica that differs, at the steps where all replicas agree.

    Such a step has no spread, yet a rarer state may matter: at a low temperature it is all of c. The added replica
    differs by the last spread that was seen, or by NaN if there never was one. But if the first replicas were so many
    that they held every state, what they agreed on is exact.
    """
    xp, recorded = namespace(runs), runs.moments
    spread = xp.where((recorded.sums[..., 1] > 0).any(2), real(recorded.scale), 0).max(0)
    frozen = (spread == 0) & xp.isfinite(recorded.centre).all(0)
    last = xp.maximum.accumulate(xp.where(spread > 0, xp.arange(len(spread))[:, None], -1), axis=0)
    gap = xp.where(last >= 0, xp.take_along_axis(spread, last, 0), spread.max(0, keepdims=True))
    first_count = real(runs.population_size[:, 0]).sum()
    all_seen = runs.system.in_bits & (first_log_z(runs) <= xp.log(first_count / REPLICAS_A_STATE))
    gap = xp.where(gap > 0, gap, xp.where(all_seen & frozen[:1], 0, xp.nan))
    if runs.system.path == THERMAL and not runs.system.moving:
        # Cooling by Δβ since then has thinned a state at δ above by exp(-Δβ δ), so none adds more to c than at 2 / Δβ.
        betas, column = real(runs.betas[0]), runs.system.columns["energy"][0].start
        cooled = xp.where(last[:, column] >= 0, betas - betas[last[:, column]], 0)
        is_energy = xp.arange(gap.shape[1])[None] == column
        gap = xp.where(is_energy & (cooled[:, None] * gap > 2), 2 / cooled[:, None], gap)
    share = (run_weights**2 / real(runs.population_size)).sum(0)[:, None, None]

    def mixed(moments: AnyArray, value: AnyArray) -> AnyArray:
        powers = xp.stack([value**order for order in range(moments.shape[-1])], axis=-1)
        return xp.where(frozen[..., None], moments + share * (powers - moments), moments)

    # If no step has told the replicas apart, ln Z has no error to show, and yet is not known.
    blind = (xp.cumsum((runs.histogram_overlap != 1).any(0)) == 0) & (runs.betas[0] != runs.betas[0, 0]) & ~all_seen
    return dataclasses.replace(
        seen,
        own_log_z=xp.where(blind, xp.nan, seen.own_log_z),
        raw=mixed(seen.raw, seen.raw[..., 1] + gap),
        central=mixed(seen.central, gap),
    )


def replicates_of(runs: Run, run_weights: AnyArray, plain: bool) -> Replicates:
    def by_runs() -> Replicates:
        return plain_replicates(runs) if plain else weighted_replicates(runs, run_weights)

    found = largest_of(error_sources(len(runs), by_runs, lambda: block_replicates(runs, run_weights)))
    return dataclasses.replace(found, unseen=_with_unseen_replica(runs, run_weights, found.centre))
