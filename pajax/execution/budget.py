"""How many runs go in a batch and how many steps in a chunk, and whether the job fits in memory at all."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from pajax._arrays import PyTree, ceil_div, float_dtype, is_traced
from pajax.annealing.genealogy import block_count
from pajax.annealing.settings import Settings
from pajax.execution.devices import cpu_cores
from pajax.execution.job import Job
from pajax.execution.memory import device_memory, host_memory
from pajax.models.base import Model

_CHUNK_SECONDS = 1.0
_ACCELERATOR_SPEEDUP = 30  # a guess, which only sets how often progress is reported
_CACHE_BYTES = 2**21
_USABLE_SHARE = 0.8

# In populations: the old one, the new one and a copy; without tiles, also the sliced bonds and sites.
_COPIES_ON_CPU = 3
_COPIES_ON_ACCELERATOR = 10


class Budget(NamedTuple):
    batch: int  # runs in one call, on all devices together
    devices: int
    threads: int
    chunk: int  # steps in one call


def _bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.1f} MB"


@functools.partial(jax.jit, static_argnames="count")
def _first_replicas(model: Model, count: int) -> tuple[PyTree, PyTree]:
    """A population, and one stored replica."""
    replicas = model._initial(jax.random.key(0), count)
    return replicas, model._take(replicas, jax.numpy.zeros(1, "int32"))


def _columns(settings: Settings) -> int:
    return sum(math.prod(shape) for _, shape in settings.system.observables)


def working_bytes(model: Model, settings: Settings, on_cpu: bool) -> int:
    """For one run in progress."""
    population = _bytes(_first_replicas.eval_shape(model, settings.slots)[0])
    numbers_a_replica = 12 + _columns(settings) * (2 + settings.moments)
    copies = _COPIES_ON_CPU if on_cpu else _COPIES_ON_ACCELERATOR
    return copies * population + settings.slots * numbers_a_replica * float_dtype().itemsize


def result_bytes(model: Model, settings: Settings, steps: int) -> int:
    """For one finished run."""
    blocks = block_count(settings.population)
    numbers = 16 + (blocks + settings.energy_bins) * (4 + _columns(settings) * settings.moments)
    if settings.system.pairing:
        kept = min(settings.overlap_samples, settings.slots)
        numbers += 128 + settings.system.size + kept * ceil_div(settings.system.size, 32)
    graph = settings.system.graph
    records = (steps * numbers + (len(graph.edges) + graph.num_spins if graph else 0)) * float_dtype().itemsize
    return records + settings.kept_slots * (4 + _bytes(_first_replicas.eval_shape(model, settings.slots)[1]))


def plan_budget(job: Job, runs: int, batch_size: int | None, devices: tuple[jax.Device, ...]) -> Budget:
    model, settings, steps = job.model, job.settings, len(job.schedule.betas)
    on_cpu = devices[0].platform == "cpu"
    working, result = working_bytes(model, settings, on_cpu), result_bytes(model, settings, steps)
    memory = _USABLE_SHARE * device_memory(devices[0])
    if working + result > memory:
        lower = "population or keep" if settings.keep else "population"
        raise MemoryError(
            f"one run of population {settings.population} needs about {_readable(working + result)}, and "
            f"{_readable(memory)} are usable: lower {lower}, and combine more runs instead"
        )
    # Results are held twice while they are joined.
    left = min(memory, _USABLE_SHARE * host_memory()) - 2 * runs * result
    if runs > 1 and left < (working if on_cpu else 0):
        raise MemoryError(
            f"the results of {runs} runs need about {_readable(2 * runs * result + working)}, and "
            f"{_readable(left + 2 * runs * result)} are usable: ask for fewer runs at a time, or record less "
            f"with {'a smaller keep, ' if settings.keep else ''}energy_bins=0, fewer overlap_samples or fewer betas"
        )
    fitting = max(1, int(left // working if on_cpu else memory // (working + result)))

    # CPU devices share the host's memory, and a CPU does best on batches that stay in its cache.
    used = min(len(devices), runs, batch_size or runs, fitting if on_cpu else runs)
    fitting = fitting // used if on_cpu else fitting
    wanted = batch_size // used if batch_size else max(1, _CACHE_BYTES // working) if on_cpu else runs
    batches = ceil_div(runs, used * min(wanted, fitting))
    each = ceil_div(runs, batches * used)
    threads = min(cpu_cores(), batches, fitting // each) if on_cpu and used == 1 else 1
    if jax.config.values["jax_disable_jit"]:
        threads = 1  # the setting would not reach another thread, and neither would a debugger

    sweeps = 10 if is_traced(job.schedule.sweeps) else np.mean(job.schedule.sweeps[1:] if steps > 1 else 0)
    seconds = model._seconds_per_sweep() * (sweeps + 1) * settings.slots * each + 1e-7 * settings.slots * each
    longest = max(1, int(_CHUNK_SECONDS / seconds * (1 if on_cpu else _ACCELERATOR_SPEEDUP)))
    return Budget(batch=each * used, devices=used, threads=threads, chunk=ceil_div(steps, ceil_div(steps, longest)))
