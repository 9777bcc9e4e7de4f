"""Compiled codes, on the same temperatures and with a thread on every core. None of them resamples."""

import contextlib
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments.bench.timing import Timing, schedule, timed

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
BETAS = schedule(20)[1:]


def _printed_by(compiler: list[str], source: str, *arguments: str) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        program, flags = Path(folder, "program"), ["-O3", "-march=native", "-fopenmp", "-Wno-psabi"]
        flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
        subprocess.run([*compiler, *flags, Path(__file__).with_name(source), "-o", program, "-lm"], check=True)
        return Timing(float(subprocess.check_output([program, *arguments]).split()[0]), np.nan, np.nan, np.nan)


def yardstick() -> Timing:
    return _printed_by(["gcc"], "yardstick.c")


def lanes(line: str) -> Timing:
    return _printed_by(["g++", "-std=c++17"], "lanes.cc", line)


def matrix_product(count: int, side: int = 4000) -> Timing:
    """For `count` multiply-adds of a large one."""
    matrix = np.ones((2, side, side), np.float32)
    return timed(lambda: matrix[0] @ matrix[1], side**3 // count)


def dwave_energies(edges: np.ndarray, couplings: np.ndarray, reads: int, seed: int, **options: Any) -> np.ndarray:
    """Of `reads` anneals on each core. The sampler lets go of the interpreter, so threads suffice."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    problem = dimod.BQM.from_numpy_vectors(np.zeros(edges.max() + 1), (*edges.T, -couplings.ravel()), 0, dimod.SPIN)

    def on_one_core(core: int) -> np.ndarray:
        return SimulatedAnnealingSampler().sample(problem, num_reads=reads, seed=seed + core, **options).record.energy

    with ThreadPoolExecutor(CORES) as pool:
        return np.concatenate(list(pool.map(on_one_core, range(CORES))))


def dwave(shape: tuple[int, ...] = (64, 64), gaussian: bool = False, sweeps: int = 10) -> Timing:
    sites = np.arange(np.prod(shape)).reshape(shape)
    edges = np.concatenate([np.c_[sites.ravel(), np.roll(sites, -1, axis).ravel()] for axis in range(len(shape))])
    couplings = np.random.default_rng(0).normal(size=len(edges)) if gaussian else np.ones(len(edges))
    options: dict[str, Any] = {"beta_schedule_type": "custom", "beta_schedule": BETAS, "num_sweeps_per_beta": sweeps}
    reads = 2**17 // sites.size
    flips = CORES * reads * sites.size * sweeps * len(BETAS)
    return timed(lambda: dwave_energies(edges, couplings, reads, 0, **options), flips)


def peapods(sweeps: int = 1000) -> Timing:
    from peapods import Ising

    model = Ising((64, 64), temperatures=1 / BETAS)
    return timed(lambda: model.sample(sweeps, warmup_ratio=0.99), 64**2 * sweeps * len(BETAS))


def mcising(sweeps: int = 1000) -> Timing:
    from mcising._core import run_independent_temperatures

    job = (64, 1.0, 0.0, 0.0, 0.0, 0, "metropolis", "square", (1 / BETAS).tolist(), sweeps - 1, 1, 1)
    return timed(lambda: run_independent_temperatures(*job), 64**2 * sweeps * len(BETAS))


def spirit(side: int = 10, steps: int = 1000) -> Timing:
    """A cube of dipoles with exchange. Spirit's Monte Carlo leaves dipoles out, so this is its thermal spin dynamics.

    The fields come from an FFT, and a step of time counts as an update of each spin, although it moves them far less.
    """
    from spirit import configuration, geometry, hamiltonian, parameters, simulation, state

    def on_one_core(own: Any) -> None:
        simulation.start(own, simulation.METHOD_LLG, simulation.SOLVER_DEPONDT, n_iterations=steps)

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(CORES) as pool:
        states = [stack.enter_context(state.State("", quiet=True)) for _ in range(CORES)]
        for own in states:
            geometry.set_n_cells(own, [side] * 3)
            hamiltonian.set_boundary_conditions(own, [False] * 3)
            hamiltonian.set_dmi(own, 0, [])
            hamiltonian.set_ddi(own, hamiltonian.DDI_METHOD_FFT)
            parameters.llg.set_output_general(own, any=False)
            parameters.llg.set_convergence(own, 0)
            parameters.llg.set_temperature(own, 10)
            configuration.random(own)
        return timed(lambda: list(pool.map(on_one_core, states)), CORES * steps * side**3)


def alps(side: int = 32, sweeps: int = 60_000) -> Timing:
    """The Heisenberg ferromagnet with `spinmc`, in a process on each core. Only its last sweeps are measured."""
    import pyalps

    model = {"LATTICE": "square lattice", "L": side, "MODEL": "Heisenberg", "J": 1, "UPDATE": "local"}
    model |= {"THERMALIZATION": sweeps - 10, "SWEEPS": 10}

    def at(beta: float) -> None:
        with tempfile.TemporaryDirectory() as folder:
            job = pyalps.writeInputFiles(f"{folder}/job", [model | {"T": 1 / beta}])
            subprocess.run(
                [Path(sys.executable).with_name("spinmc"), "--Tmin", "1", job], check=True, capture_output=True
            )

    def work() -> None:
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(at, BETAS[-CORES:]))

    return timed(work, side**2 * sweeps * CORES)
