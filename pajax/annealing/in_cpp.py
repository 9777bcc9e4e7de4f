"""C++ twins of the parts of a step that know no model. They take any size, so a CPU never compiles those parts.

The functions of the same names in this folder say what is computed. They are plain JAX, and the path of a GPU.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from pajax._arrays import float_dtype
from pajax._threefry import random_words
from pajax.annealing.settings import Settings
from pajax.annealing.state import Descent, State, Weights
from pajax.native.calls import array_of, call
from pajax.records.columns import width
from pajax.records.parts import Histogram, Moments
from pajax.records.paths import Costs

Function = TypeVar("Function", bound=Callable)
Summary = tuple[Moments, Histogram | None]


def where_possible(twin: Callable) -> Callable[[Function], Function]:
    """A decorator that calls the twin instead, if the `Settings` in the first argument say so."""

    def decorated(in_jax: Function) -> Any:
        @functools.wraps(in_jax)
        def either(settings: Settings, *arguments: Any) -> Any:
            return (twin if settings.in_cpp else in_jax)(settings, *arguments)

        return either

    return decorated


def _reals(*shape: int) -> jax.ShapeDtypeStruct:
    return array_of(float_dtype(), *shape)


def _integers(*shape: int) -> jax.ShapeDtypeStruct:
    return array_of(np.int32, *shape)


def weigh(settings: Settings, costs: Costs, family_ends: Array) -> Weights:
    results = Weights(_reals(), _reals(settings.slots), _reals(), _reals(settings.blocks), array_of(np.int8))  # type: ignore[arg-type]
    return call("weigh", results, {"factor": costs.factor, "costs": costs.values, "family_ends": family_ends})


def systematic(key: Array, expected: Array, population: int) -> Array:
    arguments = {"offset": random_words(key), "expected": expected, "population": np.int32(population)}
    return call("systematic", {"ends": _integers(len(expected))}, arguments)["ends"]


def descend(settings: Settings, state: State, idle: Array, weights: Weights, copy_ends: Array) -> Descent:
    records = dict.fromkeys(("log_q", "histogram_overlap", "rho_t", "rho_s"), _reals()) | {"status": array_of(np.int8)}
    records |= dict.fromkeys(("population_size", "families", "largest_family"), _integers())
    results = Descent(array_of(bool), copy_ends, state.family_ends, state.influence, records)  # type: ignore[arg-type]
    before = {"family_ends": state.family_ends, "influence": state.influence, "status": state.status}
    return call("descend", results, before | {"idle": idle, "weights": weights, "copy_ends": copy_ends})


def summarise(settings: Settings, key: Array, observables: dict[str, Array], family_ends: Array) -> Summary:
    columns, blocks, bins = width(settings.system.columns), settings.blocks, settings.energy_bins

    def sums(count: int) -> jax.ShapeDtypeStruct:
        return _reals(count, columns, settings.moments)

    results: dict[str, Any] = {
        "moments": Moments(_reals(columns), _reals(columns), _integers(blocks), sums(blocks), None, None)
    }
    arguments = {"family_ends": family_ends, "slots": np.int32(settings.slots)}
    if bins and columns:
        sample = _reals(settings.sampled, columns), array_of(np.int8, settings.sampled)
        results["histogram"] = Histogram(_reals(), _reals(), array_of(bool), _integers(bins), sums(bins), *sample)
        arguments |= {"energy": observables["energy"], "offset": random_words(key)}
    found = call("summarise", results, arguments | {"observables": [observables[n] for n in settings.system.columns]})
    return found["moments"], found.get("histogram")


def with_visit(settings: Settings, total: Summary, new: Summary, number: Array, dwell: Array) -> Summary:
    def named(summary: Summary) -> dict[str, Any]:
        return {"moments": summary[0], "histogram": summary[1]}

    arguments = {"total": named(total), "new": named(new), "number": number, "dwell": dwell}
    energy = {"energy": np.int32(settings.system.columns["energy"][0].start)} if new[1] else {}
    found = call("with_visit", named(new), arguments | energy)
    return found["moments"], found["histogram"]


def drift(settings: Settings, descent: Descent, factor: Array, stays: Array, both: dict[str, list[Array]]) -> Array:
    arguments = {name: getattr(descent, name) for name in ("taken", "parents", "family_ends")}
    arguments |= both | {"factor": factor, "stays": stays}
    return call("drift", {"drift": _reals(settings.blocks, 2)}, arguments)["drift"]


def lowest_replica(settings: Settings, energy: Array, family_ends: Array) -> tuple[Array, Array]:
    results = {"energy": _reals(), "index": _integers(1)}
    found = call("lowest_replica", results, {"energy": energy, "family_ends": family_ends})
    return found["energy"], found["index"]


def mean_of_living(settings: Settings, values: Array, family_ends: Array) -> Array:
    return call("mean_of_living", {"mean": _reals()}, {"values": values, "family_ends": family_ends})["mean"]
