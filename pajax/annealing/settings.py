"""Check what the user asked for, and split it into what is compiled in and what is data."""

import dataclasses
from typing import Any

import numpy as np

from pajax._arrays import is_traced
from pajax._checks import one_of, whole_number
from pajax.annealing.pairing import PAIRINGS
from pajax.annealing.resampling import MAX_POPULATION, RESAMPLINGS, capacity
from pajax.models.protocol import Model
from pajax.models.spins import SpinModel, takes_packed_path
from pajax.models.target import Target
from pajax.run import System


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that the compiled anneal depends on, beside the shapes of its arguments."""

    system: System
    population: int
    resampling: str
    moments: int
    energy_bins: int
    overlap_samples: int

    @property
    def slots(self) -> int:
        return capacity(self.population, self.resampling)


def checked_model(model: Any, samples: bool = False) -> Model:
    """`samples` admits a model whose arrays have a leading axis of disorder samples."""
    if not isinstance(model, SpinModel | Target):
        hint = (
            "pass its .model" if hasattr(model, "model") else "make one with ferromagnet, spin_glass, ising or Target"
        )
        raise TypeError(f"model must be a pajax model, got {type(model).__name__}: {hint}")
    if isinstance(model, SpinModel):
        if len(model._sample_axes) > samples:
            raise ValueError(
                f"model holds disorder samples along axes {model._sample_axes}: "
                "ensemble takes one such axis, and jax.vmap any others"
            )
        # An optimiser may have moved the couplings away from ±1 since the model was made.
        concrete = not is_traced((model.couplings, model.fields))
        if model.packed and concrete and not takes_packed_path(np.asarray(model.couplings), model.fields):
            return dataclasses.replace(model, packed=False)
    return model


def checked_settings(
    model: Model,
    population: Any,
    resampling: Any = "systematic",
    overlap: Any = False,
    overlap_samples: Any = 256,
    moments: Any = 4,
    energy_bins: Any = None,
) -> Settings:
    population = whole_number("population", population, 1, MAX_POPULATION)
    system = model._system()
    if overlap:
        if system.graph is None:
            raise ValueError("overlap needs a spin model: a Target's states have no overlap defined")
        if population < 2:
            raise ValueError("overlap needs a population of 2 or more")
        pairing = one_of("overlap", PAIRINGS[0] if overlap is True else overlap, PAIRINGS)
        system = dataclasses.replace(system, pairing=pairing)
    if energy_bins is None:
        energy_bins = min(model._energy_bins(), max(population, 33))
    energy_bins = whole_number("energy_bins", energy_bins, 0, 2**17)
    if energy_bins == 1:
        raise ValueError("energy_bins must be 2 or more, or 0 to record no histogram")
    if energy_bins and not system.linear:
        raise ValueError("energy_bins needs a spin model or Target.from_energy")
    return Settings(
        system=system,
        population=population,
        resampling=one_of("resampling", resampling, RESAMPLINGS),
        moments=whole_number("moments", moments, 4, 32),
        energy_bins=energy_bins,
        overlap_samples=whole_number("overlap_samples", overlap_samples, 1, 2**15),
    )
