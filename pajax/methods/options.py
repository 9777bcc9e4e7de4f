"""Check what the user asked for. An option of `anneal` and `ensemble` is declared, explained and checked here."""

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

from pajax._checks import one_of, whole_number
from pajax.annealing.pairing import PAIRINGS
from pajax.annealing.resampling import MAX_POPULATION, RESAMPLINGS
from pajax.annealing.settings import Settings
from pajax.models.base import Model
from pajax.models.identity import system_of
from pajax.run import Run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """
    population: the target size R.
    sweeps: θ, the sweeps at each beta after the first. May be 0.
    resampling: "systematic", "nearest_integer", "stratified", "residual" or "multinomial".
    overlap: record what `pajax.overlap` needs. True means "index_shift"; the other ways to pair
        replicas within the run are "permutation" and "random_permutation".
    overlap_samples: replicas kept at each beta for overlaps across runs.
    moments: the highest central moment that is recorded of each observable.
    energy_bins: the size of the energy histogram that `reweight` uses; 0 records none.
    progress: show a progress bar. By default only long jobs do, in a terminal or notebook.
    """

    population: int
    sweeps: Any
    resampling: str = "systematic"
    overlap: bool | str = False
    overlap_samples: int = 256
    moments: int = 4
    energy_bins: int | None = None
    progress: bool | None = None

    def settings(self, model: Model) -> Settings:
        population = whole_number("population", self.population, 1, MAX_POPULATION)
        return Settings(
            system=dataclasses.replace(system_of(model), pairing=self._pairing(model, population)),
            population=population,
            resampling=one_of("resampling", self.resampling, RESAMPLINGS),
            moments=whole_number("moments", self.moments, 4, 32),
            energy_bins=self._energy_bins(model, population),
            overlap_samples=whole_number("overlap_samples", self.overlap_samples, 1, 2**15),
        )

    def _pairing(self, model: Model, population: int) -> str | None:
        if not self.overlap:
            return None
        if model._kind != "spins":
            raise ValueError("overlap needs a spin model: other models' states have no overlap defined")
        if population < 2:
            raise ValueError("overlap needs a population of 2 or more")
        return one_of("overlap", PAIRINGS[0] if self.overlap is True else self.overlap, PAIRINGS)

    def _energy_bins(self, model: Model, population: int) -> int:
        if self.energy_bins is None:
            return min(model._energy_bins(), max(population, 33))
        bins = whole_number("energy_bins", self.energy_bins, 0, 2**17)
        if bins == 1:
            raise ValueError("energy_bins must be 2 or more, or 0 to record no histogram")
        if bins and not model._linear:
            raise ValueError("energy_bins needs a spin model or Target.from_energy")
        return bins


def takes_options(function: Callable[..., Run]) -> Callable[..., Run]:
    """Spell out the function's `**options` in its signature, and where its docstring says `options`."""
    own = inspect.signature(function)
    parameters = [*list(own.parameters.values())[:-1], *inspect.signature(Options).parameters.values()]
    whole = own.replace(parameters=parameters)

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Run:
        try:
            whole.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{function.__name__}(): {error}") from None
        return function(*arguments, **keywords)

    explained = textwrap.indent(inspect.getdoc(Options) or "", "    ")
    checked.__doc__ = (inspect.getdoc(function) or "").replace("    options\n", f"{explained}\n")
    checked.__signature__ = whole  # type: ignore[attr-defined]
    return checked


def checked_model(model: Any, samples: bool = False) -> Model:
    """`samples` admits a model whose arrays have a leading axis of disorder samples."""
    if not isinstance(model, Model):
        hint = (
            "pass its .model" if hasattr(model, "model") else "make one with ferromagnet, spin_glass, ising or Target"
        )
        raise TypeError(f"model must be a pajax model, got {type(model).__name__}: {hint}")
    if len(model._sample_axes) > samples:
        raise ValueError(
            f"model holds disorder samples along axes {model._sample_axes}: "
            "ensemble takes one such axis, and jax.vmap any others"
        )
    return model._alike([model])[0]
