"""Share runs among the processes of `jax.distributed`, and gather them again."""

import importlib
import itertools
import pickle
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pajax._arrays import PyTree, ceil_div

_TEN_YEARS_MS = 10 * 365 * 24 * 3600 * 1000
Value = TypeVar("Value")
_meetings = itertools.count()


def share_of_this_process(runs: int) -> np.ndarray:
    """The runs that this process makes. They are dealt in turn, so asking for more moves none to another process.

    A process with no run of its own repeats the first, to have arrays of the right shapes to gather.
    """
    share = np.arange(jax.process_index(), runs, jax.process_count())
    return share if len(share) else np.zeros(1, int)


def _barrier() -> Callable[[], None]:
    """A function that waits for all processes with no time limit. JAX's collectives give up, the first after 30 s.

    A process that has died still ends the wait, through its missing heartbeat.
    """
    try:
        wait = importlib.import_module("jax._src.distributed").global_state.client.wait_at_barrier
    except (ImportError, AttributeError):
        warnings.warn(
            f"with JAX {jax.__version__}, pajax cannot wait for a process that finishes much later than the others: "
            "pass checkpoint=, so that no run is lost if the gathering times out",
            stacklevel=2,
        )
        return lambda: None
    return lambda: wait(f"pajax-{next(_meetings)}", _TEN_YEARS_MS)


def _from_all_processes(tree: PyTree) -> PyTree:
    """The arrays of all processes along a new first axis. One device speaks for each, however many it has."""
    speakers = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([speakers[process] for process in sorted(speakers)]), ("processes",))

    def shared(leaf: np.ndarray) -> jax.Array:
        own = jax.device_put(leaf[None], speakers[jax.process_index()])
        by_process = NamedSharding(mesh, PartitionSpec("processes"))
        return jax.make_array_from_single_device_arrays((len(speakers), *leaf.shape), by_process, [own])

    everywhere = jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), everywhere(jax.tree.map(shared, tree)))


def _of_each_process(value: Any, wait_for_the_others: Callable[[], None]) -> list[Any]:
    own = np.frombuffer(pickle.dumps(value), np.uint8)
    wait_for_the_others()
    longest = _from_all_processes(np.array(len(own), np.int32)).max()
    return [pickle.loads(each.tobytes()) for each in _from_all_processes(np.pad(own, (0, longest - len(own))))]


def of_all_processes(value: Value) -> list[Value]:
    return [value] if jax.process_count() == 1 else _of_each_process(value, _barrier())


def broadcast_from_first_process(value: Value) -> Value:
    """Use this for plain data that a clock has shaped, so that all processes act alike on it."""
    return of_all_processes(value)[0]


def gathering(runs: int) -> Callable[[Callable[[], PyTree]], PyTree]:
    """A function that does the work for this process's share of the runs, and returns all runs in order.

    If one process runs out of time or memory, all raise its error.
    """
    processes = jax.process_count()
    if processes == 1:
        return lambda work: work()
    longest, wait_for_the_others = ceil_div(runs, processes), _barrier()

    def gather(work: Callable[[], PyTree]) -> PyTree:
        try:
            share, failure = work(), None
        except (TimeoutError, MemoryError) as error:
            failure = error
        for other in filter(None, _of_each_process(failure, wait_for_the_others)):
            raise other
        padded = jax.tree.map(lambda x: np.pad(x, [(0, longest - len(x))] + [(0, 0)] * (x.ndim - 1)), share)
        return jax.tree.map(
            lambda leaf: np.swapaxes(leaf, 0, 1).reshape(longest * processes, *leaf.shape[2:])[:runs],
            _from_all_processes(padded),
        )

    return gather
