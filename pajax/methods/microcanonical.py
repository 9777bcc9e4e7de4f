"""Microcanonical population annealing (Rose and Machta, Phys. Rev. E 100, 063304, 2019)."""

from typing import Any

import numpy as np
from jax import Array

from pajax._arrays import is_traced, tracing_defaults
from pajax.methods.ensemble import ensemble
from pajax.methods.samples import checked_model
from pajax.models.ceiling import UnderCeiling
from pajax.models.discrete import DiscreteModel
from pajax.records.parts import FINEST_LEVEL
from pajax.records.run import Run

_SAMPLED_STATES = 128
_MOST_CEILINGS = 10**5
_SPREAD = 6  # standard deviations of the energy at β = 0, to either side


def _energy_bounds(model: DiscreteModel) -> tuple[float, float]:
    """If each bond and site could take its best or its worst value."""
    (couplings, fields), values = model._strengths(), model._values.astype(float)
    terms = [
        (couplings, 1.0 * model._pair(values[:, None], values)),
        ([] if fields is None else fields, model._single(values)),
    ]
    ends = np.concatenate([-np.outer(strengths, [factors.min(), factors.max()]) for strengths, factors in terms])
    if (ends % FINEST_LEVEL).any():
        raise ValueError(
            "microcanonical needs discrete energies: couplings and fields that are whole numbers, or multiples of "
            "1/16. Rescale or round them, or anneal in beta"
        )
    if abs(ends).max(1, initial=0).sum() > 2**24 * (FINEST_LEVEL if (ends % 1).any() else 1):
        raise ValueError("the energies are too large to be exact in 32 bits: divide the couplings by a common factor")
    return ends.min(1).sum(), ends.max(1).sum()


def _ceilings(model: DiscreteModel) -> tuple[np.ndarray, int]:
    """From one that allows all states, level by level to the lowest conceivable; and the histogram bins needed.

    The levels are read off some fixed states. Any schedule gives right results, so a missed level only costs noise.
    """
    lowest, highest = _energy_bounds(model)
    generator, shape = np.random.RandomState(0), model._graph.state_shape
    energies = np.array([model.energy(generator.choice(model._values, shape)) for _ in range(_SAMPLED_STATES)])
    units = max(1, int(np.gcd.reduce(np.round((energies - energies[0]) / FINEST_LEVEL).astype(int))))
    spacing = units * FINEST_LEVEL if energies.std() else 1
    first = (min(highest, energies.mean() + _SPREAD * energies.std()) - energies[0]) // spacing
    last = -((energies[0] - lowest) // spacing)
    if first - last > _MOST_CEILINGS:
        raise ValueError(f"the model has {first - last:,.0f} energy levels, and each needs a step: anneal in beta")
    # A bin's width is a power of two.
    bins = min(highest - lowest, 2 * (_SPREAD + 1) * energies.std()) / ((units & -units) * FINEST_LEVEL)
    return np.append(highest, energies[0] + spacing * np.arange(first, last - 1, -1)), int(bins) + 16


@tracing_defaults
def microcanonical(key: Array, model: Any, *, runs: int, population: int, sweeps: Any, **options: Any) -> Run:
    """Anneal in an energy ceiling, which crosses first-order transitions, for `density_of_states` and `reweight`.

    All states up to the ceiling have equal weight. Each step lowers it by one level, drops the replicas above it,
    and sweeps. A run that loses all replicas has no weight from then on. `Run.betas` holds minus the ceilings.

    Args:
        model: an Ising, Potts or Blume-Capel model whose couplings and fields are multiples of 1/16.
        sweeps: at each ceiling; or a function that gives them for an array of ceilings, which are total energies.
        runs, population, options: as for `ensemble`. Errors come from the runs, so make ten or more.

    Example:
        >>> runs = pajax.microcanonical(jax.random.key(0), pajax.potts((3, 3), 3), runs=10, population=2000, sweeps=5)
        >>> round(float(jnp.exp(pajax.density_of_states(runs).log_states.value[0])))
        3
    """
    if isinstance(model, list | tuple):
        raise TypeError("microcanonical takes one model, since samples differ in their levels: call it for each")
    checked = checked_model(model)
    if not isinstance(checked, DiscreteModel):
        raise ValueError(
            f"microcanonical needs discrete energies, as of Ising, Potts or Blume-Capel spins; got {model}"
        )
    if is_traced(checked):
        raise TypeError("microcanonical reads its schedule off the model, which therefore cannot be traced")
    ceilings, bins = _ceilings(checked)
    options, sweeps = {"energy_bins": bins} | options, sweeps(ceilings) if callable(sweeps) else sweeps
    return ensemble(
        key, UnderCeiling(checked), 0 - ceilings, runs=runs, population=population, sweeps=sweeps, **options
    )
