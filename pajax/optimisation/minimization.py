"""Population annealing as an optimiser."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from pajax._arrays import ceil_div, tracing_defaults
from pajax._checks import as_key, checked_betas, finite_array, key_words, whole_number
from pajax.engines.choice import engine_for
from pajax.execution.devices import cpu_cores
from pajax.execution.dispatch import execute
from pajax.execution.staging import is_staged
from pajax.methods.options import Options
from pajax.methods.samples import checked_model, stacked
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.spin_model import SpinModel
from pajax.optimisation.local_search import Landscape, landscape_of
from pajax.records.run import Run, kept_states
from pajax.records.words import unpack_codes

_CPU_SECONDS = 2  # that the default population aims at with AVX-512; an old CPU takes ten times as long
_SPINS_AT_ONCE = 2**22
_SWEEPS_IN_ALL = 400  # at each beta, that a timed search should afford: more replicas help less than more sweeps
_CHUNK = 16

_WALKS = 64
_SECONDS_A_STEP, _SECONDS_A_SPIN = 4e-5, 4e-9  # of tabu search


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """The best state found, which no change of a single spin improves.

    Attributes:
        energy: its total energy, evaluated in float64, so exact for integers up to 2⁵³.
        state: its spins.
        families: how many families of the final population have this energy. Many is good evidence of a
            ground state; 1 is a reason to run again with a larger population.
        run: the anneal that came lowest.
    """

    energy: float
    state: np.ndarray = dataclasses.field(repr=False)
    families: int
    run: Run = dataclasses.field(repr=False)


def _strengths(landscape: Landscape) -> np.ndarray:
    return landscape.strengths[landscape.strengths > 0]


def typical_field(landscape: Landscape) -> float:
    """Spins freeze around β = 1 / this."""
    return math.sqrt((landscape.strengths**2).sum() / max(landscape.coupled, 1)) or 1.0


def cooling_schedule(landscape: Landscape) -> np.ndarray:
    """Once the spins have frozen, only the weak bonds are left to settle."""
    strengths, typical = _strengths(landscape), typical_field(landscape)
    if len(strengths) == 0:
        return np.array([0.0, 1.0])
    coldest = min(max(12 / typical, 4 / np.quantile(strengths, 0.1)), 1e9 / typical)
    tail = 2 + math.ceil(15 * math.log(coldest * typical / 8))
    return np.concatenate(
        [
            np.linspace(0, 0.5 / typical, 25, endpoint=False),
            np.geomspace(0.5 / typical, 8 / typical, 160, endpoint=False),
            np.geomspace(8 / typical, coldest, tail),
        ]
    )


class Search:
    """Anneals, each followed by local search, and the best state of all so far."""

    def __init__(self, key: Array, model: Hamiltonian, progress: bool | None) -> None:
        self.model, self.landscape, self._key, self._progress = model, landscape_of(model), as_key(key), progress
        self.seconds_per_sweep = engine_for(stacked([model]), model.system(), 1024).seconds_per_sweep(model)
        self.betas = checked_betas(cooling_schedule(self.landscape), True)
        self._generator = np.random.default_rng(np.asarray(key))
        self._best, self._lowest = self.landscape.states_of(np.zeros(model.num_spins, np.int8)), np.inf
        self._family_energies: list[np.ndarray] = []
        self._run: Run | None = None

    def _unpacked(self, stored: np.ndarray) -> np.ndarray:
        return self.landscape.states_of(unpack_codes(stored, self.model.num_spins))

    def _lowest_seen(self, runs: Run) -> np.ndarray:
        space = self.model.structure.space
        codes = space.by_site(runs.best_state.reshape(-1, self.model.num_spins, *space.shape))
        return self.landscape.states_of(codes.astype(np.int8))

    def _judged(self, run: Run) -> np.ndarray:
        """Notes the lowest energy of each family, and gives some states: the lowest, and others from all over."""
        kept, size = kept_states(run), self.model.num_spins
        distinct, copies = np.unique(kept.states, axis=0, return_inverse=True)
        batches = np.array_split(distinct, ceil_div(len(distinct) * size, _SPINS_AT_ONCE))
        energies = np.concatenate([self.landscape.energies(self._unpacked(batch)) for batch in batches])
        self._family_energies.append(
            np.minimum.reduceat(energies[copies.ravel()], np.unique(np.append(0, kept.family_ends))[:-1])
        )
        if energies.min() < self._lowest:
            self._lowest, self._run = energies.min(), dataclasses.replace(run, kept=None)
        chosen = np.argsort(energies)[np.unique(np.geomspace(1, len(energies), _WALKS).astype(int)) - 1]
        return np.vstack([self._unpacked(distinct[chosen]), self._lowest_seen(run)])

    def anneal(self, runs: int, population: int, sweeps: Any, chunk: int | None = None, keep: Any = "all") -> Run:
        self._key, key = jax.random.split(self._key)
        options = Options(population=population, sweeps=sweeps, energy_bins=0, keep=keep)
        job = options.job((runs,), stacked([self.model]), self.betas, key_words(key))
        return jax.device_get(execute(dataclasses.replace(job, chunk=chunk), self._progress))

    def _tabu_steps(self, seconds: float, walks: int) -> int:
        size = self.model.num_spins
        return min(int(seconds / (_SECONDS_A_STEP + _SECONDS_A_SPIN * walks * size)), 20 * size**2)

    def independent(self, count: int, population: int, sweeps: int) -> np.ndarray:
        """The lowest state of each of so many searches, which share nothing."""
        starts, each = (
            self._lowest_seen(self.anneal(count, population, sweeps, keep=None)),
            max(1, _WALKS // count),
        )
        # A walk's tenure follows from its place, so the places are dealt at random.
        places = self._generator.permutation(count * each)
        found = self.landscape.tabu_search(starts[places % count], self._tabu_steps(1, len(places)), self._generator)
        found = found[np.argsort(places)].reshape(each, count, -1)
        lowest = np.argmin([self.landscape.energies(walks) for walks in found], axis=0)
        return np.array([self.landscape.descended(state) for state in found[lowest, np.arange(count)]])

    def improve(self, runs: Run, seconds: float) -> None:
        """With about so many seconds of tabu search, by a fixed estimate of its speed."""
        found, steps = np.vstack([self._judged(run) for run in runs]), self._tabu_steps(seconds, _WALKS)
        starts = found[np.arange(_WALKS) * len(found) // _WALKS]
        found = np.vstack([found, self.landscape.tabu_search(starts, steps, self._generator), self._best])
        found = np.unique(found, axis=0)
        best, *others = found[np.argsort(self.landscape.energies(found), kind="stable")]
        self._best = self.landscape.descended(self.landscape.with_parts_of(best, others))

    def minimum(self) -> Minimum:
        state, lowest = self.landscape.plain(self._best), self.landscape.energies(self._best[None])[0]
        found = np.concatenate(self._family_energies) <= lowest + 1e-15 * abs(lowest) * math.sqrt(self.model.num_spins)
        assert self._run is not None
        return Minimum(float(self.model.energy(state)), state, max(1, int(found.sum())), self._run)

    def once(self, population: int | None, sweeps: int) -> None:
        cost = self.seconds_per_sweep * len(self.betas) * (sweeps + 1)
        if population is None:
            population = 1024 * int(np.clip(min(_CPU_SECONDS / cost, 64 * self.model.num_spins) // 1024, 1, 64))
        self.improve(self.anneal(1, population, sweeps), float(np.clip(cost * population / 4, 0.1, 1)))

    def for_a_time(self, seconds: float, population: int | None, sweeps: int | None) -> None:
        """Restarts with a run on each core. Their sweeps triple until one takes a third of the time."""
        deadline, runs = time.monotonic() + seconds, max(cpu_cores(), jax.local_device_count())
        if population is None:
            affordable = seconds / (self.seconds_per_sweep * len(self.betas) * _SWEEPS_IN_ALL)
            population = 2 ** int(np.clip(math.log2(affordable), 7, 12))
        effort, where, first = 1.0, np.ones(len(self.betas)), True
        while True:
            start = time.monotonic()
            done = self.anneal(runs, population, np.ceil(effort * where) if sweeps is None else sweeps, _CHUNK)
            annealing = time.monotonic() - start
            self.improve(done, min(seconds / 50, 1) if first else annealing / 10)
            spent, left = time.monotonic() - start, deadline - time.monotonic()
            # The first round may have compiled, so its time says little.
            if left < (0 if first else spent / (1 if sweeps else effort) / 2):
                return
            growth = 1 if first else min(3, (left if left < seconds / 2 else seconds / 3) / spent)
            # Sweeps count from where the spins begin to freeze, for as long as the energy still spreads.
            loss = 1 - done.histogram_overlap.mean(0)
            counting = (self.betas * typical_field(self.landscape) > 0.8) & (loss >= 0.15 * loss.max())
            effort, where, first = min(max(1, effort * growth), 1e6), np.where(counting, 1, 0.1), False


def checked_search(key: Array, model: Hamiltonian | SpinModel, progress: bool | None) -> Search:
    checked, words = checked_model(model), key_words(key)
    if not (isinstance(checked, Hamiltonian) and checked.system().in_bits):
        raise TypeError(
            "minimize needs a spin model with a few states a spin; anneal any other to a large beta instead"
        )
    if is_staged(checked, words):
        raise TypeError("minimize evaluates exact energies on the host: call it outside jit and vmap")
    return Search(words, checked, progress)


@tracing_defaults
def minimize(
    key: Array,
    model: Hamiltonian | SpinModel,
    *,
    population: int | None = None,
    sweeps: int | None = None,
    seconds: float | None = None,
    progress: bool | None = None,
) -> Minimum:
    """Search for a ground state, with a schedule of about 200 steps chosen from the scale of the couplings.

    For pairs of spins with two states, tabu search then crosses barriers such as the penalties of constraints, and
    the best state takes over the parts of the others that improve it.

    Args:
        population: by default between 1024 and 65536, for seconds of work on two cores.
        sweeps: by default 20.
        seconds: search for about this long, compiling included, with restarts of more and more sweeps. The result
            then depends on the machine's speed as well as on the key.

    Example:
        >>> pajax.minimize(jax.random.key(0), pajax.ising([(0, 1), (1, 2), (2, 0)], -1.0)).energy
        -1.0
    """
    search = checked_search(key, model, progress if seconds is None else bool(progress))
    population = None if population is None else whole_number("population", population, 1)
    sweeps = None if sweeps is None else whole_number("sweeps", sweeps, 0)
    if seconds is None:
        search.once(population, 20 if sweeps is None else sweeps)
    elif (limit := finite_array("seconds", seconds)).shape or limit <= 0:
        raise ValueError(f"seconds must be one positive number, got {seconds!r}")
    else:
        search.for_a_time(float(limit), population, sweeps)
    return search.minimum()
