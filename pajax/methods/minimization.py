"""Population annealing as an optimiser."""

import dataclasses
import math

import numpy as np
import scipy.sparse
from jax import Array

from pajax._arrays import ceil_div
from pajax._checks import key_words, schedule, whole_number
from pajax.annealing.scan import is_staged
from pajax.annealing.state import State
from pajax.kernels.packing import WORD, words_by_replica
from pajax.methods.anneal import anneal_in_chunks
from pajax.methods.options import Options, checked_model
from pajax.models.spins import SpinModel
from pajax.run import Run

_CPU_SECONDS = 2  # that the default population aims at with AVX-512; an old CPU takes ten times as long
_BONDS_AT_ONCE = 2**22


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


def _candidates(model: SpinModel, last: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The final replicas that 32-bit energies cannot tell from the lowest: families, exact energies, best state."""
    rough = np.asarray(last.replicas.energy)[0]
    total = np.abs(model.couplings).sum() + (0 if model.fields is None else np.abs(model.fields).sum())
    near = np.flatnonzero(rough <= rough.min() + 4e-6 * total)
    distinct, copies = np.unique(
        words_by_replica(np.asarray(last.replicas.packed)[0])[near], axis=0, return_inverse=True
    )

    def states(words: np.ndarray) -> np.ndarray:
        bits = (words[..., None] >> np.arange(WORD, dtype=np.uint32) & 1).reshape(len(words), -1)[:, : model.num_spins]
        return (1 - 2 * bits.astype(np.int8)).reshape(len(words), *model._graph.state_shape)

    batches = min(len(distinct), ceil_div(len(distinct) * (len(model.edges) + model.num_spins), _BONDS_AT_ONCE))
    energies = np.concatenate([model.energy(states(batch)) for batch in np.array_split(distinct, batches)])
    families = np.searchsorted(np.asarray(last.family_ends)[0], near, side="right")
    return families, energies[copies.ravel()], states(distinct[[energies.argmin()]])[0]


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
        raise TypeError("minimize needs a spin model; anneal a Target to a large beta instead")
    if is_staged(words, checked, 0):
        raise TypeError("minimize evaluates exact energies on the host: call it outside jit and vmap")
    betas, sweeps = schedule(cooling_schedule(checked), True), whole_number("sweeps", sweeps, 0)
    if population is None:
        affordable = _CPU_SECONDS / (checked._seconds_per_sweep() * len(betas) * (sweeps + 1))
        population = 1024 * int(np.clip(min(affordable, 64 * checked.num_spins) // 1024, 1, 64))
    settings = Options(population=population, sweeps=sweeps, energy_bins=0).settings(checked)
    run, last = anneal_in_chunks(words, checked, betas, sweeps, settings, progress)

    families, energies, lowest = _candidates(checked, last)
    state = min((_descend(checked, start) for start in (lowest, np.asarray(run.best_state))), key=checked.energy)
    energy = float(checked.energy(state))
    found = np.unique(families[energies <= energy + 1e-15 * abs(energy) * math.sqrt(checked.num_spins)])
    return Minimum(energy, state, max(1, len(found)), run)
