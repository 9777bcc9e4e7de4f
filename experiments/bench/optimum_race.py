"""The time to the optimum of a problem, with compiling, and with every core at work."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import pajax
from experiments import problems
from experiments.bench.native_peers import CORES

# The best known cuts; for the other problems the target is the best that any code finds.
GSET = {"G14": 3064, "G22": 13359}
PROBLEMS = (*GSET, "Gaussian glass, 10×10×10", "dense QUBO, N = 500", "assignment, 10×10, P = 1000")

# Each code's defaults, and a long attempt: in seconds, sweeps and milliseconds.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "pajax": [{}, {"seconds": 15}],
    "dwave-samplers, annealing": [{}, {"num_sweeps": 50_000}],
    "dwave-samplers, tabu": [{}, {"timeout": 2500}],
}
_SECONDS = (2, 12)


class Attempts(NamedTuple):
    energies: list[float]
    seconds: float


def instance_of(problem: str, folder: Path) -> Any:
    generator = np.random.default_rng(0)
    if problem in GSET:
        return pajax.read_instance(folder / f"{problem}.txt", "maxcut")
    if problem.startswith("Gaussian"):
        edges = pajax.lattice((10, 10, 10)).edges.tolist()
        return pajax.as_instance(dict(zip(map(tuple, edges), generator.normal(size=len(edges)), strict=True)), "ising")
    dense = np.triu(generator.integers(-100, 101, (500, 500)))
    return pajax.as_instance(dense if problem.startswith("dense") else problems.assignment(10, 1000)[0], "qubo")


def attempts(code: str, problem: str, folder: Path) -> list[Attempts]:
    model = instance_of(problem, folder).model

    def ours(seed: int, setting: dict[str, Any]) -> list[float]:
        return [pajax.minimize(jax.random.key(seed), model, progress=False, **setting).energy]

    def theirs(seed: int, setting: dict[str, Any]) -> list[float]:
        def on_one_core(core: int) -> float:
            return sampler.sample(bqm, seed=CORES * seed + core, **setting).first.energy

        with ThreadPoolExecutor(CORES) as pool:
            return list(pool.map(on_one_core, range(CORES)))

    if code != "pajax":
        import dimod
        from dwave import samplers

        fields = np.zeros(model.num_spins) if model.fields is None else model.fields
        bqm = dimod.BQM.from_numpy_vectors(-fields, (*model.edges.T, -model.couplings), 0, dimod.SPIN)
        sampler = samplers.TabuSampler() if code.endswith("tabu") else samplers.SimulatedAnnealingSampler()

    found = []
    for setting, seconds in zip(SETTINGS[code], _SECONDS, strict=True):
        start, energies = time.perf_counter(), list[float]()
        while time.perf_counter() - start < seconds:
            energies += (ours if code == "pajax" else theirs)(1 + len(energies), setting)
        found.append(Attempts(energies, time.perf_counter() - start))
    return found


def verdicts(problem: str, folder: Path, results: list[list[Attempts] | str]) -> list[str]:
    """For each code, the time for one hit with its better setting, or how near it came."""
    finished = [one for result in results if not isinstance(result, str) for one in result]
    if not finished:
        return list(map(str, results))
    instance, target = instance_of(problem, folder), min(min(one.energies) for one in finished)
    if problem in GSET:
        target = 2 * (instance.objective(0) - GSET[problem])

    def verdict(result: list[Attempts]) -> str:
        hits = [(one.seconds, np.count_nonzero(np.array(one.energies) <= target + 1e-6)) for one in result]
        if times := [(seconds / count, count) for seconds, count in hits if count]:
            seconds, count = min(times)
            return f"{seconds:.2g} s ({count} hit{'s' * int(count > 1)})"
        lowest = min(min(one.energies) for one in result)
        return f"misses by {abs(instance.objective(lowest) - instance.objective(target)):.3g}"

    return [result if isinstance(result, str) else verdict(result) for result in results]
