"""The memory that one run needs, as far as that is known without compiling it."""

import functools
from typing import NamedTuple

import jax

from pajax._arrays import PyTree, float_dtype
from pajax.annealing.settings import Settings
from pajax.models.protocol import Model
from pajax.records.columns import width


class Footprint(NamedTuple):
    """The bytes that one run needs while it works, at the least, and for its result."""

    least_working: int
    result: int


def _bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@functools.partial(jax.jit, static_argnames="settings")
def _first_replicas(model: Model, settings: Settings) -> tuple[PyTree, PyTree]:
    """A population, and one stored replica."""
    replicas = settings.engine.initial(model, jax.random.key(0), settings.slots)
    return replicas, settings.engine.take(replicas, jax.numpy.zeros(1, "int32"))


@jax.jit
def _identity(model: Model) -> PyTree:
    return model.identity()


def footprint(model: Model, settings: Settings, steps: int) -> Footprint:
    population, replica = map(_bytes, _first_replicas.eval_shape(model, settings))
    # A run in progress holds the old population and the new one, and some numbers for each replica.
    working = 2 * population + settings.slots * (4 + width(settings.system.columns)) * float_dtype().itemsize
    return Footprint(working, _result_bytes(model, settings, steps, replica))


def _result_bytes(model: Model, settings: Settings, steps: int, replica: int) -> int:
    numbers = 16 + (settings.blocks + settings.energy_bins) * (4 + width(settings.system.columns) * settings.moments)
    numbers += len(settings.system.terms) + settings.sampled * (1 + width(settings.system.columns))
    numbers += 16 * (1 + width(settings.system.sampled_columns))
    if settings.system.pairing:
        sampled = min(settings.overlap_samples, settings.slots) * replica // float_dtype().itemsize
        numbers += 32 * width(settings.system.pair_columns) + settings.system.size + sampled
    graph, identity = settings.system.graph, _identity.eval_shape(model)
    records = (steps * numbers + (len(graph.edges) + graph.num_spins if graph else 0)) * float_dtype().itemsize
    records += _bytes((identity.tables, identity.functions))
    return records + (settings.kept_slots + steps * settings.kept_per_step) * (4 + replica)
