"""Pool recorded sums into means and central moments, with the replicates that give their errors."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax._checks import one_of, whole_number
from pajax.analysis.inputs import namespace, real
from pajax.analysis.jackknife import block_error, jackknife_error, ratio_without_each, trailing
from pajax.analysis.measurement import Measurement
from pajax.analysis.weighting import accumulated_log_z, first_log_z, relative_log_z, weighted_q
from pajax.run import Run, System

PER_SPIN = ("energy", "magnetization")


def shifted(moments: AnyArray, offset: AnyArray) -> AnyArray:
    """The moments of x + offset from those of x, with orders 0 to P along the last axis."""
    orders = range(moments.shape[-1])
    powers = [1.0, offset]
    for _ in orders[2:]:
        powers.append(powers[-1] * offset)
    terms = [sum(math.comb(p, j) * moments[..., j] * powers[p - j] for j in range(p + 1)) for p in orders]
    xp = namespace((moments, offset))
    return xp.stack(xp.broadcast_arrays(*terms), axis=-1)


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
    _common_log_z: AnyArray
    _own_log_z: AnyArray  # kept apart, since in 32 bits ln Z has no digits to spare for its error
    _mean: AnyArray  # (..., T, K)
    _central: AnyArray  # (..., T, K, P + 1)
    _system: System = dataclasses.field(metadata={"static": True})

    @property
    def log_z(self) -> AnyArray:
        return self._common_log_z + self._own_log_z

    def _column(self, values: AnyArray, name: str, order: int) -> AnyArray:
        columns, shape = self._system.columns[one_of("the observable's name", name, self._system.columns)]
        unit = float(self._system.size if name in PER_SPIN else 1) ** order
        return values[..., columns].reshape(*values.shape[:-1], *shape) / unit

    def _order(self, order: int) -> int:
        recorded = self._central.shape[-1] - 1
        if whole_number("order", order, 0) > recorded:
            raise ValueError(f"moments were recorded up to order {recorded}: anneal with moments={order}")
        return order

    def mean(self, name: str) -> AnyArray:
        """⟨x⟩."""
        return self._column(self._mean, name, 1)

    def central_moment(self, name: str, order: int) -> AnyArray:
        """⟨(x - ⟨x⟩)^order⟩."""
        return self._column(self._central[..., self._order(order)], name, order)

    def moment(self, name: str, order: int) -> AnyArray:
        """⟨x^order⟩."""
        mean = self.mean(name)
        terms = range(self._order(order) + 1)
        return sum(math.comb(order, j) * self.central_moment(name, j) * mean ** (order - j) for j in terms)


def averages_from(
    betas: AnyArray, common_log_z: AnyArray, own_log_z: AnyArray, origin: AnyArray, moments: AnyArray, system: System
) -> Averages:
    """From normalised moments about `origin`."""
    xp = namespace((moments, own_log_z))
    central = shifted(moments, -moments[..., 1])
    # Rounding must not leave an even moment below zero.
    even = xp.broadcast_to(np.arange(central.shape[-1]) % 2 == 0, central.shape)
    betas, common_log_z = (xp.broadcast_to(array, own_log_z.shape) for array in (betas, common_log_z))
    mean = xp.broadcast_to(origin, moments.shape[:-1]) + moments[..., 1]
    return Averages(betas, common_log_z, own_log_z, mean, xp.where(even, xp.maximum(central, 0), central), system)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Replicates:
    """Averages of all the data, if they are pooled, and of its parts along a leading axis."""

    whole: Averages | None  # None: the parts are the runs themselves, for a plain mean
    parts: Averages  # else each leaves out one unit
    shares: AnyArray | None = None  # of the units, where they are unequal blocks

    def measure(self, function: Callable[[Averages], AnyArray]) -> Measurement:
        parts = function(self.parts)
        if self.whole is None:
            return Measurement(parts.mean(0), jackknife_error(parts) / (len(parts) - 1))
        value = function(self.whole)
        error = jackknife_error(parts) if self.shares is None else block_error(value, parts, self.shares)
        return Measurement(value, error)


def _run_moments(runs: Run) -> AnyArray:
    """`(M, T, K, P + 1)`, each run about its own centre."""
    recorded = runs._moments
    sums = power_sums(runs.population_size, recorded.sums.sum(2, dtype=float), recorded.scale)
    return sums / sums[..., :1]


def plain_replicates(runs: Run) -> Replicates:
    xp, betas = namespace(runs), real(runs.betas[0])
    common = first_log_z(runs) + xp.cumsum(real(runs.log_q[0]))
    centre = real(runs._moments.centre)
    return Replicates(None, averages_from(betas, common, relative_log_z(runs), centre, _run_moments(runs), runs._system))


def weighted_replicates(runs: Run, run_weights: AnyArray) -> Replicates:
    """The configurational weighted average of each power, from which the weighted central moments follow."""
    xp, betas, centre = namespace(runs), real(runs.betas[0]), real(runs._moments.centre)
    common_log_q, terms, earlier_weights = weighted_q(runs, run_weights)
    common = first_log_z(runs) + xp.cumsum(common_log_q)
    origin = (trailing(run_weights, centre) * centre).sum(0)
    moments = shifted(_run_moments(runs), centre - origin[None])
    pooled = ratio_without_each(trailing(run_weights, moments) * moments, run_weights)
    whole, parts = (
        averages_from(betas, common, log_z, origin, values, runs._system)
        for log_z, values in zip(accumulated_log_z(terms, earlier_weights), pooled, strict=True)
    )
    infinite = ~xp.isfinite(origin)
    return Replicates(dataclasses.replace(whole, _mean=xp.where(infinite, origin, whole._mean)), parts)


def single_run_replicates(runs: Run) -> Replicates:
    """Leave out one block of families at a time."""
    xp, betas = namespace(runs), real(runs.betas[0])
    recorded = jax.tree.map(lambda leaf: leaf[0], runs._moments)
    counts = real(recorded.counts).T
    sums = xp.swapaxes(power_sums(recorded.counts, recorded.sums, recorded.scale[:, None]), 0, 1)
    shares = counts / counts.sum(0, keepdims=True)
    common = first_log_z(runs) + xp.cumsum(real(runs.log_q[0]))
    log_z = xp.where(shares < 1, -real(recorded.influence).T / (1 - shares), xp.nan)
    origin, (pooled, without_each) = real(recorded.centre), ratio_without_each(sums, counts)
    whole = averages_from(betas, common, xp.zeros_like(common), origin, pooled, runs._system)
    whole = dataclasses.replace(whole, _mean=xp.where(xp.isinf(origin), origin, whole._mean))
    return Replicates(whole, averages_from(betas, common, log_z, origin, without_each, runs._system), shares)
