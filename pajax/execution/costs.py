"""What a sweep costs on this kind of device. These are fixed estimates, so that a plan depends on its key alone."""

import math
from typing import NamedTuple

from pajax._arrays import AnyArray
from pajax._xla import is_accelerator
from pajax.engines.protocol import Engine
from pajax.models.protocol import Model


class Device(NamedTuple):
    launch: float  # seconds to start a kernel
    speedup: float  # over two cores of a CPU, once there are enough replicas


CPU = Device(0, 1)
ACCELERATOR = Device(4e-6, 20)  # from published figures; no card has been timed
_LEAST_SECONDS_A_SWEEP = 1e-12  # even a sweep with nothing to move needs a cost, since plans divide by it
_KERNELS_PER_MEASUREMENT = 80
_SECONDS_PER_MEASUREMENT = 2e-7  # for one replica on a CPU


class Cost(NamedTuple):
    """The seconds that some work takes for a population."""

    fixed: AnyArray  # however few replicas there are
    each: AnyArray

    def of(self, replicas: AnyArray) -> AnyArray:
        return self.fixed + self.each * replicas


def device() -> Device:
    return ACCELERATOR if is_accelerator() else CPU


def sweep_cost(engine: Engine, model: Model) -> Cost:
    seconds = max(engine.seconds_per_sweep(model), _LEAST_SECONDS_A_SWEEP)
    return Cost(device().launch * engine.kernels_per_sweep(model), seconds / device().speedup)


def measurement_cost() -> Cost:
    """What a step costs beside its sweeps: weighing, resampling and measuring."""
    return Cost(device().launch * _KERNELS_PER_MEASUREMENT, _SECONDS_PER_MEASUREMENT / device().speedup)


def replicas_to_fill_the_device(cost: Cost) -> int:
    """The number of replicas whose work takes as long as starting the kernels. Fewer would save little time."""
    return math.ceil(cost.fixed / cost.each)
