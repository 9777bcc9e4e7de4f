"""How many runs go in a batch and how many steps in a chunk, and whether the job fits in memory at all."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import jax
import psutil

from pajax._arrays import PyTree, ceil_div, float_dtype
from pajax.annealing.settings import Settings
from pajax.annealing.step import init
from pajax.execution.devices import cpu_cores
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


def host_memory() -> int:
    """Free memory, within the limit of a container or a Slurm job."""
    free = psutil.virtual_memory().available
    try:
        group = Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2]
        folder = Path("/sys/fs/cgroup", group)
        limits = [(place / "memory.max") for place in (folder, *folder.parents)]
        values = [limit.read_text().strip() for limit in limits if limit.exists()]
    except OSError:
        return free
    in_use = psutil.Process().memory_info().rss
    return min([free, *(int(value) - in_use for value in values if value.isdigit())])


def device_memory(device: jax.Device) -> int:
    statistics = device.memory_stats() or {}
    return statistics["bytes_limit"] - statistics["bytes_in_use"] if "bytes_limit" in statistics else host_memory()


@functools.partial(jax.jit, static_argnames="settings")
def _first_replicas(model: Model, settings: Settings) -> PyTree:
    return init(jax.numpy.zeros(2, "uint32"), model, jax.numpy.zeros(1), settings).replicas


def _columns(settings: Settings) -> int:
    return sum(math.prod(shape) for _, shape in settings.system.observables)


def working_bytes(model: Model, settings: Settings, on_cpu: bool) -> int:
    """For one run in progress."""
    population = _bytes(_first_replicas.eval_shape(model, settings))
    numbers_a_replica = 12 + _columns(settings) * (2 + settings.moments)
    copies = _COPIES_ON_CPU if on_cpu else _COPIES_ON_ACCELERATOR
    return copies * population + settings.slots * numbers_a_replica * float_dtype().itemsize


def result_bytes(model: Model, settings: Settings, steps: int) -> int:
    """For one finished run."""
    blocks = min(64, settings.population // 8 + 2)
    numbers = 16 + (blocks + settings.energy_bins) * (2 + _columns(settings) * settings.moments)
    if settings.system.pairing:
        kept = min(settings.overlap_samples, settings.slots)
        numbers += 128 + settings.system.size + kept * ceil_div(settings.system.size, 32)
    graph = settings.system.graph
    return (steps * numbers + (len(graph.edges) + graph.num_spins if graph else 0)) * float_dtype().itemsize


def plan_budget(
    model: Model,
    settings: Settings,
    steps: int,
    sweeps: int,
    runs: int,
    batch_size: int | None,
    devices: tuple[jax.Device, ...],
) -> Budget:
    on_cpu = devices[0].platform == "cpu"
    working, result = working_bytes(model, settings, on_cpu), result_bytes(model, settings, steps)
    memory = _USABLE_SHARE * device_memory(devices[0])
    if working + result > memory:
        raise MemoryError(
            f"one run of population {settings.population} needs about {_readable(working + result)}, and "
            f"{_readable(memory)} are usable: lower population, and combine more runs instead"
        )
    # Results are held twice while they are joined.
    left = min(memory, _USABLE_SHARE * host_memory()) - 2 * runs * result
    if runs > 1 and left < (working if on_cpu else 0):
        raise MemoryError(
            f"the results of {runs} runs need about {_readable(2 * runs * result + working)}, and "
            f"{_readable(left + 2 * runs * result)} are usable: ask for fewer runs at a time, or record less "
            "with energy_bins=0, fewer overlap_samples or fewer betas"
        )
    fitting = max(1, int(left // working if on_cpu else memory // (working + result)))

    # CPU devices share the host's memory, and a CPU does best on batches that stay in its cache.
    used = min(len(devices), runs, batch_size or runs, fitting if on_cpu else runs)
    fitting = fitting // used if on_cpu else fitting
    wanted = batch_size // used if batch_size else max(1, _CACHE_BYTES // working) if on_cpu else runs
    batches = ceil_div(runs, used * min(wanted, fitting))
    each = ceil_div(runs, batches * used)
    threads = min(cpu_cores(), batches, fitting // each) if on_cpu and used == 1 else 1

    seconds = model._seconds_per_sweep() * (sweeps + 1) * settings.slots * each + 1e-7 * settings.slots * each
    longest = max(1, int(_CHUNK_SECONDS / seconds * (1 if on_cpu else _ACCELERATOR_SPEEDUP)))
    return Budget(batch=each * used, devices=used, threads=threads, chunk=ceil_div(steps, ceil_div(steps, longest)))
