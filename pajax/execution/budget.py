"""How many runs go in a batch and how many steps in a chunk, and whether the job fits in memory at all."""

from typing import NamedTuple

import jax
import numpy as np

from pajax._arrays import ceil_div, is_traced
from pajax._memory import device_memory, readable, recent_host_memory
from pajax._xla import cpu_cores, is_accelerator
from pajax.execution.costs import ACCELERATOR
from pajax.execution.devices import Programs, programs
from pajax.execution.job import Job

_CHUNK_SECONDS = 1.0
STEPS_PER_CPU_CALL = 16  # steps that a CPU's program can take in a call, whatever the schedule
_CACHE_BYTES = 2**20
_USABLE_SHARE = 0.8
# Until XLA has said, a run on an accelerator may need so many times its lower bound. A logistic Target needs 37.
_UNMEASURED = 64


class Budget(NamedTuple):
    batch: int  # runs in one call, on all devices together
    devices: int
    threads: int
    chunk: int  # steps in one call
    room: int  # the steps that the program is compiled for, of which a call may use fewer


def plan_budget(
    job: Job, runs: int, batch_size: int | None, devices: tuple[jax.Device, ...], measured: int = 0
) -> Budget:
    """`measured` is the memory that XLA needs for one run, once that is known."""
    model, settings, steps = job.model, job.settings, len(job.schedule.betas)
    on_cpu = not is_accelerator(devices[0])
    least, result = job.footprint
    working, memory = measured or least, job.memory_limit or _USABLE_SHARE * device_memory(devices[0])
    if working + result > memory:
        lower = "population or keep" if settings.keep else "population"
        raise MemoryError(
            f"one run of population {settings.population} needs about {readable(working + result)}, and "
            f"{readable(memory)} are usable: lower {lower}, and combine more runs instead, or set memory_limit"
        )
    # Results are held twice while they are joined.
    left = min(memory, job.memory_limit or _USABLE_SHARE * recent_host_memory()) - 2 * runs * result
    if runs > 1 and left < (working if on_cpu else 0):
        raise MemoryError(
            f"the results of {runs} runs need about {readable(2 * runs * result + working)}, and "
            f"{readable(left + 2 * runs * result)} are usable: ask for fewer runs at a time, or record less "
            f"with {'a smaller keep, ' if settings.keep else ''}lean=True or fewer betas"
        )
    runs = job.batch or runs
    on_a_card = memory / ((measured or _UNMEASURED * least) + result)
    fitting = max(1, int(min(left / working if on_cpu else on_a_card, runs * len(devices))))

    # CPU devices share the host's memory, and a CPU does best on batches that stay in its cache.
    used = min(len(devices), runs, batch_size or runs, fitting if on_cpu else runs)
    fitting = fitting // used if on_cpu else fitting
    wanted = batch_size // used if batch_size else max(1, _CACHE_BYTES // least) if on_cpu else runs
    batches = ceil_div(runs, used * min(wanted, fitting))
    each = ceil_div(runs, batches * used)
    threads = min(cpu_cores(), batches, fitting // each) if on_cpu and used == 1 else 1
    if jax.config.values["jax_disable_jit"]:
        threads = 1  # the setting would not reach another thread, and neither would a debugger

    effort = (job.schedule.sweeps, job.schedule.dwell)
    sweeps, dwell = (10, 1) if is_traced(effort) or steps == 1 else (part[1:].astype(float) for part in effort)
    per_replica = np.mean((settings.engine.seconds_per_sweep(model) * (sweeps + 1) + 1e-7) * dwell)
    seconds = per_replica * settings.slots * each
    longest = max(1, int(_CHUNK_SECONDS / seconds * (1 if on_cpu else ACCELERATOR.speedup)))
    chunk = room = job.chunk or ceil_div(steps, ceil_div(steps, longest))
    if on_cpu and not settings.strides:
        chunk, room = min(chunk, longest, STEPS_PER_CPU_CALL), STEPS_PER_CPU_CALL
    return Budget(batch=each * used, devices=used, threads=threads, chunk=chunk, room=room)


def fitted_program(
    job: Job, runs: int, batch_size: int | None, devices: tuple[jax.Device, ...]
) -> tuple[Budget, Programs]:
    """Compile the job, and plan again with the memory that XLA then asks for, until the batch fits.

    An accelerator's compiler itself takes memory for the batch. So one run is measured first, unless all surely fit.
    """
    budget, measured = plan_budget(job, runs, batch_size, devices), 0
    if is_accelerator(devices[0]) and budget.batch < plan_budget(job, runs, batch_size, devices, 1).batch:
        measured = programs(job.settings, devices[:1]).compiled_for(job, 1, budget.room)[1]
        budget = plan_budget(job, runs, batch_size, devices, measured)
    while True:
        chosen = programs(job.settings, devices[: budget.devices])
        if jax.config.values["jax_disable_jit"]:
            return budget, chosen
        chosen, needed = chosen.compiled_for(job, budget.batch, budget.room)
        measured = max(measured, ceil_div(needed * budget.devices, budget.batch))
        revised = plan_budget(job, runs, batch_size, devices, measured)
        if revised.batch >= budget.batch:
            return budget._replace(threads=min(budget.threads, revised.threads)), chosen
        budget = revised
