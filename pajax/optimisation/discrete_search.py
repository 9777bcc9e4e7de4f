"""The search for the ground state of discrete spins: anneals, and local search from their results."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

from pajax._arrays import AnyArray, ceil_div, for_another_thread, stacked, tracing_defaults
from pajax._checks import checked_betas
from pajax._loops import Stride
from pajax._xla import cpu_cores, is_accelerator
from pajax.engines.protocol import Strides
from pajax.execution.dispatch import execute
from pajax.methods.options import Options
from pajax.models.hamiltonians import Hamiltonian
from pajax.optimisation.local_search import Landscape, landscape_of
from pajax.optimisation.minimum import Minimum
from pajax.records.paths import Point
from pajax.records.run import Run, kept_states
from pajax.records.words import unpack_codes
from pajax.tuning.effort import sweeps_needed
from pajax.tuning.pilot import Pilot
from pajax.tuning.timing import cost_of, growing_efforts

_CPU_SECONDS = 2  # that the default population aims at with AVX-512; an old CPU takes ten times as long
_SPINS_AT_ONCE = 2**22
_SWEEPS_IN_ALL = 400  # at each beta, that a timed search should afford: more replicas help less than more sweeps
USUAL_SWEEPS, _FIRST_SWEEPS, _CHUNK = 20, 2, 8
_PILOT, _SECONDS_FOR_A_PILOT = 256, 8
Result = TypeVar("Result")

_WALKS = 64
# Walks from random states settle a problem if so many of them agree, within about so many seconds.
_QUICK_WALKS, _AGREEING, _LEAST_STEPS, _QUICK_SECONDS = 32, 8, 5000, 0.15


@tracing_defaults
def _default_anneal(key: np.ndarray, model: Hamiltonian) -> Run:
    search = Search(key, model, False)
    return search.anneal(1, search.default_population(USUAL_SWEEPS), USUAL_SWEEPS, keep=None)[0]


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

    def __init__(self, key: AnyArray, model: Hamiltonian, progress: bool | None) -> None:
        self.model, self.landscape, self._key, self._progress = model, landscape_of(model), np.asarray(key), progress
        self._generator = np.random.default_rng(self._key)
        self._best, self._lowest = self.landscape.first_state(), np.inf
        self._family_energies: list[np.ndarray] = []
        self._run: Run | None = None

    @functools.cached_property
    def seconds_per_sweep(self) -> float:
        return cost_of(self.model).each

    @functools.cached_property
    def betas(self) -> np.ndarray:
        return checked_betas(cooling_schedule(self.landscape), True)

    def _unpacked(self, stored: np.ndarray) -> np.ndarray:
        return self.landscape.states_of(unpack_codes(stored, self.model.num_spins))

    def _as_rows(self, spins: AnyArray) -> np.ndarray:
        codes = self.model.by_site(spins).reshape(-1, self.model.num_spins)
        return self.landscape.states_of(codes.astype(np.int8))

    def _judged(self, run: Run) -> np.ndarray:
        """Notes the lowest energy of each family, and gives some states: the lowest, and others from all over."""
        kept, size = kept_states(run), self.model.num_spins
        distinct, copies = np.unique(kept.states, axis=0, return_inverse=True)
        batches = np.array_split(distinct, ceil_div(len(distinct) * size, _SPINS_AT_ONCE))
        energies = np.concatenate([self.landscape.energies(self._unpacked(batch)) for batch in batches])
        self._family_energies.append(
            np.minimum.reduceat(energies[copies.ravel()], np.unique(np.append([0], kept.family_ends))[:-1])
        )
        if energies.min() < self._lowest:
            self._lowest, self._run = energies.min(), dataclasses.replace(run, kept=None)
        chosen = np.argsort(energies)[np.unique(np.geomspace(1, len(energies), _WALKS).astype(int)) - 1]
        return np.vstack([self._unpacked(distinct[chosen]), self._as_rows(run.best_state)])

    def anneal(self, runs: int, population: int, sweeps: Any, keep: Any = "all", **limits: Any) -> Run:
        options = Options(population=population, sweeps=sweeps, energy_bins=0, keep=keep)
        job = options.job((runs,), stacked([self.model]), self.betas, self._new_key())
        if "chunk" in limits and is_accelerator():  # one program for all restarts
            limits["settings"] = dataclasses.replace(job.settings, strides=Strides(Stride(_FIRST_SWEEPS * 2, False)))
        return jax.device_get(execute(dataclasses.replace(job, thermal_results=False, **limits), self._progress))

    def _new_key(self) -> np.ndarray:
        return self._generator.integers(2**32, size=2, dtype=np.uint32)

    def _tabu_steps(self, seconds: float, walks: int) -> int:
        return min(
            int(seconds / self.landscape.seconds_a_step(walks)), max(20 * self.model.num_spins**2, 3 * _LEAST_STEPS)
        )

    def _walk_from_anywhere(self, walks: int, steps: int) -> None:
        found = self.landscape.tabu_search(self.landscape.anywhere(self._generator, walks), steps, self._generator)
        energies = self.landscape.energies(np.vstack([found, self._best]))
        self._family_energies.append(energies[:-1])
        self._best = self.landscape.descended(
            found[energies[:-1].argmin()] if energies.argmin() < walks else self._best
        )

    def _agreeing(self, rounds: slice = slice(None)) -> int:
        lowest = self.landscape.energies(self._best[None])[0]
        slack = 1e-15 * abs(lowest) * math.sqrt(self.model.num_spins)
        return sum(int((energies <= lowest + slack).sum()) for energies in self._family_energies[rounds])

    def _walks_agree(self) -> bool:
        return self._agreeing() >= _AGREEING and self._agreeing(slice(-1)) > 0

    def settled_by_walks(self) -> bool:
        """Longer and longer walks from random states, until many agree on an energy that longer ones did not lower."""
        steps = max(5 * self.model.num_spins, _LEAST_STEPS)
        while steps <= self._tabu_steps(_QUICK_SECONDS, _QUICK_WALKS):
            self._walk_from_anywhere(_QUICK_WALKS, steps)
            if self._walks_agree():
                return True
            steps *= 3
        return False

    def independent(self, count: int, population: int, sweeps: int) -> np.ndarray:
        """The lowest state of each of so many searches, which share nothing."""
        starts, each = (
            self._as_rows(self.anneal(count, population, sweeps, keep=None).best_state),
            max(1, _WALKS // count),
        )
        # A walk's tenure follows from its place, so the places are dealt at random.
        places = self._generator.permutation(count * each)
        found = self.landscape.tabu_search(starts[places % count], self._tabu_steps(1, len(places)), self._generator)
        found = found[np.argsort(places)].reshape(each, count, -1)
        lowest = np.argmin([self.landscape.energies(walks) for walks in found], axis=0)
        return np.array([self.landscape.descended(state) for state in found[lowest, np.arange(count)]])

    def improve(self, runs: Run, seconds: float) -> None:
        """Improves on the runs' states with about so many seconds of tabu search, by a fixed estimate of its speed."""
        found, steps = np.vstack([self._judged(run) for run in runs]), self._tabu_steps(seconds, _WALKS)
        starts = found[np.arange(_WALKS) * len(found) // _WALKS]
        found = np.vstack([found, self.landscape.tabu_search(starts, steps, self._generator), self._best])
        found = np.unique(found, axis=0)
        best, *others = found[np.argsort(self.landscape.energies(found), kind="stable")]
        self._best = self.landscape.descended(self.landscape.with_parts_of(best, others))

    def improve_on(self, spins: AnyArray, seconds: float) -> None:
        """About so many seconds of tabu search, half from this state and half from random ones."""
        given = self._as_rows(spins)
        starts = np.vstack([given.repeat(_AGREEING, 0), self.landscape.anywhere(self._generator, _AGREEING)])
        starts = self._generator.permutation(starts)  # since a walk's tenure follows from its place
        found = self.landscape.tabu_search(starts, self._tabu_steps(seconds, len(starts)), self._generator)
        found = np.vstack([given, found, self._best])
        self._best = self.landscape.descended(found[self.landscape.energies(found).argmin()])

    def minimum(self) -> Minimum:
        state, run = (
            self.landscape.plain(self._best),
            self._run or functools.partial(_default_anneal, self._key, self.model),
        )
        return Minimum(float(self.model.energy(state)), state, max(1, self._agreeing()), run)

    def default_population(self, sweeps: int) -> int:
        cost = self.seconds_per_sweep * len(self.betas) * (sweeps + 1)
        return 1024 * int(np.clip(min(_CPU_SECONDS / cost, 64 * self.model.num_spins) // 1024, 1, 64))

    def once(self, population: int | None, sweeps: int) -> None:
        population = population or self.default_population(sweeps)
        cost = self.seconds_per_sweep * len(self.betas) * (sweeps + 1) * population
        self.improve(self.anneal(1, population, sweeps), float(np.clip(cost / 4, 0.1, 1)))

    def _while_walking(self, job: Callable[[], Result], deadline: float, a_while: float, needed: bool) -> Result:
        """Does the job in another thread, since compiling cannot be interrupted, and makes tabu walks meanwhile.

        A `needed` job outlasts the deadline, unless the walks agree on the lowest energy.
        """
        pool = ThreadPoolExecutor(1)
        future = pool.submit(for_another_thread(job))
        pool.shutdown(wait=False)
        while True:
            start = time.monotonic()
            self._walk_from_anywhere(_AGREEING, self._tabu_steps(a_while, _AGREEING))
            spent, left = time.monotonic() - start, deadline - time.monotonic()
            if wait([future], min(3 * spent, left) if left > 4 * spent else max(0, left)).done or left <= 4 * spent:
                return future.result(None if needed and not self._walks_agree() else 0)

    def for_a_time(self, deadline: float, population: int | None, sweeps: int | None) -> None:
        """Restarts with a run on each core."""
        seconds, runs = max(deadline - time.monotonic(), 1e-3), max(cpu_cores(), jax.local_device_count())
        # Each process of `jax.distributed` searches by its own clock.
        alike: dict[str, Any] = {"chunk": _CHUNK, "shared": False}
        limits, a_while = alike | {"deadline": deadline}, min(seconds / 100, 0.5)
        apart = Search(self._new_key(), self.model, self._progress)  # for the other thread, which may outlive this call

        def first_anneal() -> tuple[Run, int]:
            affordable = seconds / (apart.seconds_per_sweep * len(apart.betas) * _SWEEPS_IN_ALL)
            size = population or 2 ** int(np.clip(math.log2(affordable), 9, 12))
            return apart.anneal(runs, size, _FIRST_SWEEPS if sweeps is None else sweeps, **alike), size

        with contextlib.suppress(TimeoutError):
            done, size = self._while_walking(first_anneal, deadline, a_while, needed=True)
            shares = np.ones(1)
            self.improve(done, a_while)
            if sweeps is None and deadline - time.monotonic() > _SECONDS_FOR_A_PILOT:
                shares = self._while_walking(apart.shares_of_sweeps, deadline, a_while, needed=False)
            for effort in growing_efforts(deadline):
                start, chosen = time.monotonic(), np.ceil(_FIRST_SWEEPS * effort * shares * np.ones(len(self.betas)))
                done = self.anneal(runs, size, chosen if sweeps is None else sweeps, **limits)
                self.improve(done, min(time.monotonic() - start, deadline - time.monotonic()) / 10)

    def shares_of_sweeps(self) -> np.ndarray:
        """The sweeps that each beta needs, as shares of the most, from a pilot on every fourth beta."""
        coarse = self.betas[::4]
        pilot = Pilot(self._new_key(), self.model, _PILOT, coarse, energy_bins=0)
        need = sweeps_needed(pilot, Point(coarse, {}), 0, 32)
        return np.interp(self.betas, coarse[1:], need / need.max()).clip(0.05) if np.any(need) else np.ones(1)
