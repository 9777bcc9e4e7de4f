"""What every job reports, and how it is timed."""

import resource
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_REPEATS = 9
_ENOUGH_SECONDS = 1


class Timing(NamedTuple):
    ns: float  # per attempted flip
    compile_seconds: float
    peak_megabytes: float
    busy_cores: float


def schedule(steps: int, beta: float = 0.5) -> np.ndarray:
    return np.linspace(0, beta, steps + 1)


def seconds_of(work: Callable[[], object]) -> tuple[float, float]:
    """On the clock, and on all cores together."""
    clock, cores = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - clock, time.process_time() - cores


def timed(work: Callable[[], object], flips: int) -> Timing:
    """The median of a few calls. What the call before them takes on top is the time to compile."""
    first, repeats = seconds_of(work)[0], [seconds_of(work)]
    while len(repeats) < _MOST_REPEATS and sum(clock for clock, _ in repeats) < _ENOUGH_SECONDS:
        repeats.append(seconds_of(work))
    clock, cores = np.median(repeats, axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Timing(clock / flips * 1e9, max(0, first - clock), peak, cores / clock)
