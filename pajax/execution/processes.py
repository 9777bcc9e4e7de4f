"""Share runs among the processes of `jax.distributed`, and gather them again."""

import itertools

import jax
import numpy as np
from jax.experimental import multihost_utils

from pajax._arrays import PyTree, ceil_div

_TEN_YEARS_MS = 10 * 365 * 24 * 3600 * 1000
_meetings = itertools.count()


def share_of_this_process(runs: int) -> np.ndarray:
    """Dealt in turn, so that asking for more runs moves none to another process.

    A process with no run of its own repeats the first, to have arrays of the right shapes to gather.
    """
    share = np.arange(jax.process_index(), runs, jax.process_count())
    return share if len(share) else np.zeros(1, int)


def _wait_for_the_others() -> None:
    """A collective gives up on a late process, the first one after 30 s. JAX has no public wait without a limit.

    A process that has died still ends the wait, through its missing heartbeat.
    """
    from jax._src.distributed import global_state

    if global_state.client is not None:
        global_state.client.wait_at_barrier(f"pajax-{next(_meetings)}", _TEN_YEARS_MS)


def gather_shares(share: PyTree, runs: int) -> PyTree:
    """All processes' runs in order, on every process. A share has its runs along axis 0."""
    processes = jax.process_count()
    if processes == 1:
        return share
    longest = ceil_div(runs, processes)
    padded = jax.tree.map(lambda leaf: np.pad(leaf, [(0, longest - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), share)
    _wait_for_the_others()
    return jax.tree.map(
        lambda leaf: np.swapaxes(leaf, 0, 1).reshape(longest * processes, *leaf.shape[2:])[:runs],
        multihost_utils.process_allgather(padded),
    )
