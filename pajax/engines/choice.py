"""Which engine a model gets."""

import jax
import numpy as np

from pajax.engines.protocol import Engine
from pajax.engines.xla.discrete import discrete_engine
from pajax.engines.xla.targets import TargetEngine
from pajax.engines.xla.vectors import vector_engine
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.models.spaces import States
from pajax.records.system import System


def engine_for(models: Model, system: System, population: int) -> Engine:
    """`models` has a leading axis of disorder samples. The engine suits them all, at any strengths that move."""
    if not system.moving:
        return _engine(models, system, population)
    # A traced number is one that the choice may not look at.
    found: list[Engine] = []
    unknown = dict.fromkeys(system.moving, np.zeros(models.sample_axes))
    jax.eval_shape(lambda strengths: found.append(_engine(models.at(strengths), system, population)), unknown)
    return found[0]


def _engine(models: Model, system: System, population: int) -> Engine:
    if not isinstance(models, Hamiltonian):
        return TargetEngine()
    if isinstance(models.structure.space, States):
        return discrete_engine(models, system, population)
    return vector_engine(models, system)
