"""Population annealing as an optimiser."""

import dataclasses
import math

import numpy as np
import scipy.sparse
from jax import Array

from pajax._arrays import ceil_div, standard_promotion
from pajax._checks import checked_betas, key_words, whole_number
from pajax.execution.staging import is_staged
from pajax.kernels.packing import unpack_spins
from pajax.methods.anneal import anneal
from pajax.methods.samples import checked_model
from pajax.models.spins import SpinModel
from pajax.run import Kept, Run, kept_states

_CPU_SECONDS = 2  # that the default population aims at with AVX-512; an old CPU takes ten times as long
_SPINS_AT_ONCE = 2**22


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """The best state found, which no single flip improves.

    Attributes:
        energy: its total energy, evaluated in float64, so exact for integers up to 2⁵³.
        state: ±1.
        families: how many families of the final population have this energy. Many is good evidence of a
            ground state; 1 is a reason to run again with a larger population.
        run: the anneal.
    """

    energy: float
    state: np.ndarray = dataclasses.field(repr=False)
    families: int
    run: Run = dataclasses.field(repr=False)


def _couplings_and_fields(model: SpinModel) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The symmetric matrix J, without the constant self-bonds, and h."""
    proper = model.edges[:, 0] != model.edges[:, 1]
    entries = (np.asarray(model.couplings, float).ravel()[proper], tuple(model.edges[proper].T))
    matrix = scipy.sparse.coo_array(entries, (model.num_spins,) * 2).tocsr()
    return matrix + matrix.T, np.zeros(model.num_spins) if model.fields is None else np.asarray(model.fields, float)


def cooling_schedule(model: SpinModel) -> np.ndarray:
    """Spins freeze around β = 1 / (the typical local field); after that only the weak bonds are left to settle."""
    matrix, fields = _couplings_and_fields(model)
    strengths = np.abs(np.concatenate([matrix.data, fields]))
    strengths = strengths[strengths > 0]
    if len(strengths) == 0:
        return np.array([0.0, 1.0])
    coupled = np.count_nonzero(abs(matrix).sum(1) + np.abs(fields))
    typical = math.sqrt((strengths**2).sum() / coupled)
    coldest = min(max(12 / typical, 4 / np.quantile(strengths, 0.1)), 1e9 / typical)
    tail = 2 + math.ceil(15 * math.log(coldest * typical / 8))
    return np.concatenate(
        [
            np.linspace(0, 0.5 / typical, 25, endpoint=False),
            np.geomspace(0.5 / typical, 8 / typical, 160, endpoint=False),
            np.geomspace(8 / typical, coldest, tail),
        ]
    )


def _descend(model: SpinModel, state: np.ndarray) -> np.ndarray:
    matrix, fields = _couplings_and_fields(model)
    spins, noise = state.ravel().astype(float), 1e-14 * (abs(matrix).sum(1) + np.abs(fields))
    while (gains := -spins * (matrix @ spins + fields) - noise).max() > 0:
        spins[gains.argmax()] *= -1
    return spins.reshape(state.shape).astype(np.int8)


def _candidates(model: SpinModel, kept: Kept) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The family and the exact energy of each final replica, and the best state."""
    matrix, fields = _couplings_and_fields(model)
    distinct, copies = np.unique(np.asarray(kept.states), axis=0, return_inverse=True)

    def energies_of(words: np.ndarray) -> np.ndarray:
        spins = unpack_spins(words, model.num_spins).T.astype(float)
        return -(spins * (matrix @ spins / 2 + fields[:, None])).sum(0)

    batches = np.array_split(distinct, ceil_div(len(distinct) * model.num_spins, _SPINS_AT_ONCE))
    energies = np.concatenate([energies_of(batch) for batch in batches])
    best = unpack_spins(distinct[energies.argmin()], model.num_spins).reshape(model._graph.state_shape)
    families = np.searchsorted(np.asarray(kept.family_ends), np.arange(len(kept.states)), side="right")
    # Measured from the best one, since the matrix leaves out the constant self-bonds.
    return families, model.energy(best) + (energies - energies.min())[copies.ravel()], best


@standard_promotion
def minimize(
    key: Array, model: SpinModel, *, population: int | None = None, sweeps: int = 20, progress: bool | None = None
) -> Minimum:
    """Search for a ground state, with a schedule of about 200 steps chosen from the scale of the couplings.

    Args:
        population: by default between 1024 and 65536, for seconds of work on two cores.

    Example:
        >>> pajax.minimize(jax.random.key(0), pajax.ising([(0, 1), (1, 2), (2, 0)], -1.0)).energy
        -1.0
    """
    checked, words = checked_model(model), key_words(key)
    if not isinstance(checked, SpinModel):
        raise TypeError("minimize needs a spin model with Ising spins; anneal any other to a large beta instead")
    if is_staged(checked, words):
        raise TypeError("minimize evaluates exact energies on the host: call it outside jit and vmap")
    betas, sweeps = checked_betas(cooling_schedule(checked), True), whole_number("sweeps", sweeps, 0)
    if population is None:
        affordable = _CPU_SECONDS / (checked._seconds_per_sweep() * len(betas) * (sweeps + 1))
        population = 1024 * int(np.clip(min(affordable, 64 * checked.num_spins) // 1024, 1, 64))
    run = anneal(
        key, checked, betas, population=population, sweeps=sweeps, energy_bins=0, keep="all", progress=progress
    )

    families, energies, lowest = _candidates(checked, kept_states(run))
    state = min((_descend(checked, start) for start in (lowest, np.asarray(run.best_state))), key=checked.energy)
    energy = float(checked.energy(state))
    found = np.unique(families[energies <= energy + 1e-15 * abs(energy) * math.sqrt(checked.num_spins)])
    return Minimum(energy, state, max(1, len(found)), dataclasses.replace(run, _kept=None))
