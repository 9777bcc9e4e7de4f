"""Microcanonical population annealing (Rose and Machta, Phys. Rev. E 100, 063304, 2019)."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from pajax._arrays import is_traced, stacked, tracing_defaults
from pajax._checks import FOR_DERIVATIVES, key_words, whole_number
from pajax.execution.dispatch import execute
from pajax.execution.job import Job
from pajax.methods.options import Options
from pajax.methods.samples import checked_model
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.noise import without_noise
from pajax.models.spaces import States
from pajax.records.parts import FINEST_LEVEL
from pajax.records.paths import CEILING
from pajax.records.run import Run

_SAMPLED_STATES = 128
_MOST_CEILINGS = 10**5
_SPREAD = 6  # standard deviations of the energy at β = 0, to either side


def _energy_bounds(model: Hamiltonian) -> tuple[float, float]:
    """The lowest and the highest energy, if each row of each term could take its best or its worst value."""
    ends = np.zeros((0, 2))
    for name, term in model.terms.items():
        levels, weights = term.levels, term.weights()
        # Kernels multiply these in 32 bits, and no product may round.
        exact = all(np.array_equal(np.float32(part), part) for part in (term.strength, term.each_factor(), levels))
        if not term.vanishes and (not exact or (np.outer(np.unique(weights), levels) % FINEST_LEVEL).any()):
            raise ValueError(
                f"microcanonical needs discrete energies: whole numbers, or multiples of 1/16. Those of {name!r} are "
                "not: rescale or round them, or anneal in beta"
            )
        ends = np.vstack([ends, np.outer(weights, levels[[0, -1]])])
    if abs(ends).max(1, initial=0).sum() > 2**24 * (FINEST_LEVEL if (ends % 1).any() else 1):
        raise ValueError("the energies are too large to be exact in 32 bits: divide the couplings by a common factor")
    return ends.min(1).sum(), ends.max(1).sum()


def _ceilings(model: Hamiltonian, values: np.ndarray) -> tuple[np.ndarray, int]:
    """The ceilings, from one that allows all states down to the lowest conceivable, and the histogram bins needed.

    The levels are read off some fixed states. Any schedule gives right results, so a missed level only costs noise.
    """
    lowest, highest = _energy_bounds(model)
    generator = np.random.RandomState(0)
    drawn = (model.sites.random_codes(generator, 1) for _ in range(_SAMPLED_STATES))
    energies = np.concatenate([model.energy(values[codes]) for codes in drawn])
    units = max(1, int(np.gcd.reduce(np.round((energies - energies[0]) / FINEST_LEVEL).astype(int))))
    spacing = units * FINEST_LEVEL if energies.std() else 1
    first = (min(highest, energies.mean() + _SPREAD * energies.std()) - energies[0]) // spacing
    last = -((energies[0] - lowest) // spacing)
    if first - last > _MOST_CEILINGS:
        raise ValueError(f"the model has {first - last:,.0f} energy levels, and each needs a step: anneal in beta")
    # A bin's width is a power of two.
    bins = min(highest - lowest, 2 * (_SPREAD + 1) * energies.std()) / ((units & -units) * FINEST_LEVEL)
    return np.append(highest, energies[0] + spacing * np.arange(first, last - 1, -1)), int(bins) + 16


def ceiling_job(key: Array, model: Any, *, runs: int, population: int, sweeps: Any, **options: Any) -> Job:
    if isinstance(model, list | tuple):
        raise TypeError("microcanonical takes one model, since samples differ in their levels: call it for each")
    checked = checked_model(model)
    if not (isinstance(checked, Hamiltonian) and isinstance(space := checked.structure.space, States)):
        raise ValueError(f"microcanonical needs discrete energies, and so spins with a few states; got {model}")
    if is_traced(checked):
        raise TypeError(f"microcanonical reads its schedule off the model, which cannot be traced. {FOR_DERIVATIVES}")
    checked = dataclasses.replace(checked, terms=without_noise(checked.terms, None, {}))
    ceilings, bins = _ceilings(checked, space.values.array)
    options, sweeps = {"energy_bins": bins} | options, sweeps(ceilings) if callable(sweeps) else sweeps
    chosen = Options(population=population, sweeps=sweeps, **options)
    like = dataclasses.replace(checked.system(), path=CEILING)
    return chosen.job(
        (whole_number("runs", runs, 1),), stacked([checked]), CEILING.schedule(ceilings), key_words(key), like
    )


@tracing_defaults
def microcanonical(key: Array, model: Any, *, runs: int, population: int, sweeps: Any, **options: Any) -> Run:
    """Anneal in an energy ceiling, which crosses first-order transitions, for `density_of_states` and `reweight`.

    All states up to the ceiling have equal weight. Each step lowers it by one level, drops the replicas above it,
    and sweeps. A run that loses all replicas has no weight from then on. `Run.betas` holds minus the ceilings.

    Args:
        model: spins with a few states, and terms whose energies are multiples of 1/16.
        sweeps: at each ceiling; or a function that gives them for an array of ceilings, which are total energies.
        runs, population, options: as for `ensemble`. Errors come from the runs, so make ten or more.

    Example:
        >>> runs = pajax.microcanonical(jax.random.key(0), pajax.potts((3, 3), 3), runs=10, population=2000, sweeps=5)
        >>> round(float(jnp.exp(pajax.density_of_states(runs).log_states.value[0])))
        3
    """
    execution = {name: options.pop(name, None) for name in ("batch_size", "checkpoint")}
    job = ceiling_job(key, model, runs=runs, population=population, sweeps=sweeps, **options)
    return execute(job, options.get("progress"), **execution)
