"""Which engine a model gets, and why."""

import dataclasses

import jax
import numpy as np

from pajax.engines.layout import Layout
from pajax.engines.native import discrete, vectors
from pajax.engines.protocol import Engine
from pajax.engines.spins import Backend, SpinEngine
from pajax.engines.xla.discrete import xla_discrete
from pajax.engines.xla.targets import TargetEngine
from pajax.engines.xla.vectors import XlaVectors
from pajax.measurements.meter import Summed
from pajax.measurements.meters import summed_meters
from pajax.measurements.overlaps import of_overlaps
from pajax.measurements.reading import terms_of
from pajax.models.dense import Lowerings, blank, lowerings_of
from pajax.models.expansion import Bases, bases_of
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local
from pajax.models.moves.move import Move
from pajax.models.moves.updates import LAZY, Update
from pajax.models.protocol import Model
from pajax.models.spaces import States
from pajax.native.library import Unavailable, library, warn_if_missing
from pajax.records.system import System


def native_backend(models: Model, system: System) -> Backend:
    """The C++ kernels for these models. Raises `Unavailable` if there are none."""
    if not isinstance(models, Hamiltonian):
        raise Unavailable("a Target is moved by its own JAX functions")
    if not isinstance(models.structure.space, States):
        return vectors.native_vectors(models, lambda: library("vectors"))
    backend = discrete.native_discrete(models, system, Layout.of(models))
    library("discrete")
    return backend


def _backend(models: Hamiltonian, meters: tuple[Summed, ...], system: System, population: int) -> Backend:
    try:
        return native_backend(models, system)
    except Unavailable as reason:
        warn_if_missing(reason)
    if isinstance(models.structure.space, States):
        return xla_discrete(models, terms_of(meters, models), system, population)
    return XlaVectors(Layout.of(models))


def _spin_engine(models: Hamiltonian, meters: tuple[Summed, ...], system: System, population: int) -> SpinEngine:
    def backend_for(stage: Update) -> Backend:
        return _backend(models.with_structure(update=stage), meters, system, population)

    def made_by(stage: Update) -> Backend | Move:
        backend = backend_for(stage if isinstance(stage.moves[0], Local) else LAZY)
        if not backend.has_a_kernel_for(stage.moves[0]):
            return stage.moves[0]
        return backend if isinstance(stage.moves[0], Local) else backend_for(stage)

    update = models.structure.update
    stages = tuple(map(made_by, (update.under_a_ceiling if system.under_ceiling else update).stages))
    first = next((stage for stage in stages if not isinstance(stage, Move)), None)
    return SpinEngine(first or backend_for(LAZY), stages, meters, system)


def for_kernels(models: Hamiltonian, system: System) -> tuple[Hamiltonian, Bases, Lowerings]:
    """The models with their terms as kernels want them, and how to make those. Matrices are left empty."""
    # Clusters grow along rows, and a ceiling needs sums that are exact.
    row_by_row = system.under_ceiling or models.structure.update.clusters
    lowerings = () if row_by_row else lowerings_of(models.terms, models.structure.space, models.num_spins)
    bases = bases_of({name: term for name, term in models.terms.items() if name not in dict(lowerings)})
    blanks = {
        name: blank(lowering, models.structure.space, models.sample_axes, models.num_spins)
        for name, lowering in lowerings
    }
    return dataclasses.replace(models, matrices=blanks).expanded(bases, lowerings), bases, lowerings


def _engine(models: Hamiltonian, system: System, population: int) -> SpinEngine:
    models, bases, lowerings = for_kernels(models, system)
    engine = _spin_engine(models, summed_meters(models, system), system, population)
    engine = dataclasses.replace(engine, bases=bases, lowerings=lowerings)
    if not system.pairing or not system.overlap_in_bits:
        return engine
    model, meters = of_overlaps(system)
    overlaps = jax.tree.map(lambda leaf: np.asarray(leaf)[None], model)
    return dataclasses.replace(engine, for_overlaps=_spin_engine(overlaps, meters, system, population))


def engine_for(models: Model, system: System, population: int) -> Engine:
    """`models` has a leading axis of disorder samples. The engine suits them all, at any strengths that move."""
    if not isinstance(models, Hamiltonian):
        return TargetEngine()
    if not system.moving:
        return _engine(models, system, population)
    # A traced number is one that the choice may not look at.
    found: list[Engine] = []
    unknown = dict.fromkeys(system.moving, np.zeros(models.sample_axes))
    jax.eval_shape(lambda strengths: found.append(_engine(models.at(strengths), system, population)), unknown)
    return found[0]
