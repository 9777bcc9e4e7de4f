"""Jobs inside the caller's own `jit` or `vmap`: one program on one device."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import PyTree, ceil_div, is_traced, under_jit
from pajax._xla import jit_for
from pajax.annealing.scan import whole_anneal
from pajax.annealing.state import State
from pajax.execution.job import Job
from pajax.records.run import Run


def is_staged(*arguments: PyTree) -> bool:
    """Whether a JAX transformation is at work."""
    return under_jit() or is_traced(arguments)


def _in_batches(function: Callable, arguments: PyTree, count: int, batch: int) -> PyTree:
    """`lax.map` with a batch size fails on empty arrays, and compiles a second program for the remainder."""
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], arguments)))
    if batch == 1:
        return lax.map(function, arguments)
    members = np.resize(np.arange(count), (ceil_div(count, batch), batch))
    results = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[members], arguments))
    return jax.tree.map(lambda leaf: leaf.reshape(members.size, *leaf.shape[2:])[:count], results)


def run_staged(job: Job, batch: int, result: Callable[[Run, State], PyTree] = lambda run, state: run) -> PyTree:
    """The compiler drops whatever the `result` of a run does not need."""

    def one_run(arguments: tuple[PyTree, Array]) -> PyTree:
        start, sample = arguments
        model = jax.tree.map(lambda leaf: jnp.asarray(leaf)[sample], job.models) if job.samples.any() else job.model
        return result(*jit_for(whole_anneal, model, settings=settings)(start, model, job.schedule))

    # A traced program is shared by all tunings, so it must carry none.
    settings = dataclasses.replace(job.settings, system=dataclasses.replace(job.settings.system, tuning=None))
    return _in_batches(one_run, (job.earlier or job.keys, job.samples), job.count, batch)
