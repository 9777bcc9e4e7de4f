"""Population annealing with weighted averages, in JAX.

The names in `__all__` are the public interface, with the modules `exact`, `plot`, `dimod`, `icet` and `numpyro`.
"""

import importlib
from typing import TYPE_CHECKING

from pajax._version import __version__
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.averaging.weighting import weights
from pajax.analysis.diagnosis import diagnose
from pajax.analysis.glasses.between import overlap_between
from pajax.analysis.glasses.disorder import disorder_average, hardness
from pajax.analysis.glasses.overlaps import Overlap, overlap
from pajax.analysis.sizes.crossings import crossing
from pajax.analysis.sizes.fits import scaling_fit
from pajax.analysis.sizes.peaks import peak
from pajax.analysis.thermal.at_steps import estimate
from pajax.analysis.thermal.distributions import distribution
from pajax.analysis.thermal.estimates import Estimates
from pajax.analysis.thermal.levels import density_of_states
from pajax.analysis.thermal.reweighting import reweight
from pajax.geometry.lattices import lattice
from pajax.io.merging import merge, stack
from pajax.io.paising import read_paising
from pajax.materials.exchange import read_exchange
from pajax.methods.anneal import anneal
from pajax.methods.derivatives import average, log_partition
from pajax.methods.draw import draw
from pajax.methods.engine import engine
from pajax.methods.ensemble import ensemble
from pajax.methods.extend import extend
from pajax.methods.fitting import fit_ising
from pajax.methods.inference_data import to_arviz
from pajax.methods.microcanonical import microcanonical
from pajax.methods.reanneal import reanneal
from pajax.models.hamiltonians import hamiltonian
from pajax.models.long_range import charges, dipoles
from pajax.models.moves.loop import Loop
from pajax.models.moves.proposal import Proposal
from pajax.models.moves.several import Flip
from pajax.models.named_ising import ferromagnet, ising, random_couplings, spin_glass
from pajax.models.named_others import blume_capel, potts, vector_model
from pajax.models.random_walk import random_walk
from pajax.models.spaces import unit_vectors
from pajax.models.spin_model import SpinModel
from pajax.models.target import Target
from pajax.models.terms import Term
from pajax.optimisation.files.instance_files import read_instance
from pajax.optimisation.minimization import minimize
from pajax.optimisation.objects import as_instance
from pajax.records.run import Run
from pajax.records.status import AnnealError
from pajax.simulation.saving import load, save
from pajax.simulation.simulate import simulate
from pajax.tuning.effort import adaptive_sweeps
from pajax.tuning.schedules import adaptive_schedule, temperature_schedule
from pajax.tuning.tune import tune

if TYPE_CHECKING:
    from pajax import exact, plot
    from pajax import icet as icet

__all__ = [
    "AnnealError",
    "Estimates",
    "Flip",
    "Loop",
    "Measurement",
    "Overlap",
    "Proposal",
    "Run",
    "SpinModel",
    "Target",
    "Term",
    "__version__",
    "adaptive_schedule",
    "adaptive_sweeps",
    "anneal",
    "as_instance",
    "average",
    "blume_capel",
    "charges",
    "crossing",
    "density_of_states",
    "diagnose",
    "dipoles",
    "disorder_average",
    "distribution",
    "draw",
    "engine",
    "ensemble",
    "estimate",
    "exact",
    "extend",
    "ferromagnet",
    "fit_ising",
    "hamiltonian",
    "hardness",
    "ising",
    "lattice",
    "load",
    "log_partition",
    "merge",
    "microcanonical",
    "minimize",
    "overlap",
    "overlap_between",
    "peak",
    "plot",
    "potts",
    "random_couplings",
    "random_walk",
    "read_exchange",
    "read_instance",
    "read_paising",
    "reanneal",
    "reweight",
    "save",
    "scaling_fit",
    "simulate",
    "spin_glass",
    "stack",
    "temperature_schedule",
    "to_arviz",
    "tune",
    "unit_vectors",
    "vector_model",
    "weights",
]


def __getattr__(name: str) -> object:
    if name in ("dimod", "exact", "icet", "numpyro", "plot"):  # imported on first use, with the packages that they need
        return importlib.import_module(f"pajax.{name}")
    raise AttributeError(f"module 'pajax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
