"""Sweep and measure several times in one step, and add the measurements up as they come.

Nothing is resampled in between. So a replica stays in its family, whose spread shows the correlation in time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pajax._checks import as_key
from pajax._loops import if_active, repeat, traced_once
from pajax._threefry import random_words
from pajax.annealing import in_cpp
from pajax.annealing.in_cpp import Summary
from pajax.annealing.measuring import binned
from pajax.annealing.settings import Settings
from pajax.annealing.state import Records, State
from pajax.records.parts import Histogram, Moments, Pairs

Visit = Callable[[State, Array, Array], tuple[State, Records]]  # it takes the state, a key and the parents to copy


def _common_units(total: Moments, new: Moments) -> Moments:
    """The total with a scale that spans both. Where all replicas agree, their scale of 1 stands for no spread."""
    spreads = [jnp.where((part.sums[..., 1] > 0).any(0), part.scale, 0) for part in (total, new)]
    scale = functools.reduce(jnp.maximum, spreads, abs(new.centre - total.centre))
    return total._replace(scale=jnp.where(scale > 0, scale, 1))


def _converted(part: Moments | Histogram, own: Moments, units: Moments) -> Array:
    """The part's sums, about another centre and on another scale."""
    ratio = jnp.where((own.sums[..., 1] > 0).any(0), own.scale / units.scale, 0)[None]
    offset = ((own.centre - units.centre) / units.scale)[None]
    sums = [part.counts[:, None].astype(ratio.dtype), *jnp.unstack(part.sums, axis=-1)]
    terms = [
        sum(math.comb(p, j) * sums[j] * ratio**j * offset ** (p - j) for j in range(p + 1)) for p in range(1, len(sums))
    ]
    return jnp.stack(terms, axis=-1)


def _spread_over_visits(total: Array, new: Array, number: Array, dwell: Array) -> Array:
    """Single replicas cannot be averaged, so each place in a sample takes its replica at another visit."""
    now = (number == 0) | ((dwell - 1 - jnp.arange(len(new))) % dwell == number)
    return jnp.where(now.reshape(-1, *[1] * (new.ndim - 1)), new, total)


def _histograms(total: Summary, new: Summary, units: Moments, column: int) -> Histogram:
    def energies(part: Histogram, own: Moments) -> Array:
        mean = own.centre[column] + own.scale[column] * part.sums[:, column, 0] / jnp.maximum(part.counts, 1)
        return jnp.where(part.resolved, part.lowest + jnp.arange(len(mean)) * part.width, mean)

    parts: list[Any] = [(histogram, moments) for moments, histogram in (total, new)]
    (earlier, _), (latest, _) = parts
    merged = binned(
        jnp.concatenate([energies(*part) for part in parts]),
        jnp.concatenate([histogram.counts for histogram, _ in parts]),
        jnp.concatenate([_converted(histogram, own, units) for histogram, own in parts]),
        len(latest.counts),
    )
    merged["resolved"] &= earlier.resolved & latest.resolved
    return latest._replace(**merged)


@in_cpp.where_possible(in_cpp.with_visit)
def with_visit(settings: Settings, total: Summary, new: Summary, number: Array, dwell: Array) -> Summary:
    """The total with one more visit. Moments are means over the visits, and a histogram is a sum over them."""
    units, histogram = _common_units(total[0], new[0]), None
    mean, latest = (_converted(moments, moments, units) for moments, _ in (total, new))
    if total[1] and new[1]:
        histogram = _histograms(total, new, units, settings.system.columns["energy"][0].start)
        histogram = histogram._replace(sample=_spread_over_visits(total[1].sample, new[1].sample, number, dwell))
    merged = units._replace(sums=mean + (latest - mean) / (number + 1)), histogram
    return jax.tree.map(functools.partial(jnp.where, number == 0), new, merged)


def _all_with_visit(total: Records, new: Records, number: Array, dwell: Array, settings: Settings) -> Records:
    """All records with one more visit. Pairs and correlations are sums over the visits."""
    before, now = ((each["moments"], each["histogram"]) for each in (total, new))
    moments, histogram = with_visit(settings, before, now, number, dwell)
    if pairs := new["pairs"]:
        sample = _spread_over_visits(total["pairs"].sample, pairs.sample, number, dwell)
        pairs = Pairs(*map(jnp.add, total["pairs"][:3], pairs[:3]), sample, pairs.sample_size)  # type: ignore[call-arg]
    correlations = jax.tree.map(jnp.add, total["correlations"], new["correlations"])
    return {"moments": moments, "histogram": histogram, "pairs": pairs, "correlations": correlations}


def over_visits(
    visit: Visit, state: State, key: Array, parents: Array, dwell: Array, settings: Settings
) -> tuple[State, Records]:
    """Makes `dwell` visits. The first one copies the parents, and is the same as in a step that does not dwell."""
    if not settings.dwells:
        return visit(state, key, parents)
    once = traced_once(visit)

    def once_more(number: Array, active: Array | bool, carry: tuple[State, Records]) -> tuple[State, Records]:
        words = jnp.where(number == 0, jax.random.key_data(key), random_words(key, 2, stream=number))
        copied = jnp.where(number == 0, parents, jnp.arange(len(parents), dtype=parents.dtype))
        swept, records = once(carry[0], as_key(words), copied)
        return if_active(active, (swept, _all_with_visit(carry[1], records, number, dwell, settings)), carry)

    nothing = jax.tree.map(jnp.zeros_like, once.eval_shape(state, key, parents)[1])
    return repeat(dwell, settings.strides.visits if settings.strides else None, once_more, (state, nothing))
