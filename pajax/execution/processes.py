"""Share runs among the processes of `jax.distributed`, and gather them again."""

import importlib
import itertools
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pajax._arrays import PyTree, ceil_div

_TEN_YEARS_MS = 10 * 365 * 24 * 3600 * 1000
_meetings = itertools.count()


def share_of_this_process(runs: int) -> np.ndarray:
    """Dealt in turn, so that asking for more runs moves none to another process.

    A process with no run of its own repeats the first, to have arrays of the right shapes to gather.
    """
    share = np.arange(jax.process_index(), runs, jax.process_count())
    return share if len(share) else np.zeros(1, int)


def _barrier() -> Callable[[], None]:
    """A collective gives up on a late process, the first one after 30 s. JAX has no public wait without a limit.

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
    """Along a new first axis. One device speaks for each process, since they may have unequally many."""
    speakers = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([speakers[process] for process in sorted(speakers)]), ("processes",))

    def shared(leaf: np.ndarray) -> jax.Array:
        own = jax.device_put(leaf[None], speakers[jax.process_index()])
        by_process = NamedSharding(mesh, PartitionSpec("processes"))
        return jax.make_array_from_single_device_arrays((len(speakers), *leaf.shape), by_process, [own])

    everywhere = jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), everywhere(jax.tree.map(shared, tree)))


def gathering(runs: int) -> Callable[[PyTree], PyTree]:
    """From a share, with its runs along axis 0, to all runs in order. Ask before the work, to hear of any trouble."""
    processes = jax.process_count()
    if processes == 1:
        return lambda share: share
    longest, wait_for_the_others = ceil_div(runs, processes), _barrier()

    def gather(share: PyTree) -> PyTree:
        padded = jax.tree.map(lambda x: np.pad(x, [(0, longest - len(x))] + [(0, 0)] * (x.ndim - 1)), share)
        wait_for_the_others()
        return jax.tree.map(
            lambda leaf: np.swapaxes(leaf, 0, 1).reshape(longest * processes, *leaf.shape[2:])[:runs],
            _from_all_processes(padded),
        )

    return gather
