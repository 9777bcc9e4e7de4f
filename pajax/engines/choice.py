"""Which engine a model gets."""

from pajax.engines.protocol import Engine
from pajax.engines.xla.discrete import discrete_engine
from pajax.engines.xla.targets import TargetEngine
from pajax.engines.xla.vectors import vector_engine
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.models.spaces import States
from pajax.records.system import System


def engine_for(models: Model, system: System, population: int) -> Engine:
    """`models` has a leading axis of disorder samples, and the engine suits them all."""
    if not isinstance(models, Hamiltonian):
        return TargetEngine()
    if isinstance(models.structure.space, States):
        return discrete_engine(models, system, population)
    return vector_engine(models, system)
