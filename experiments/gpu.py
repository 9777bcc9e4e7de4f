"""`make gpu`: check pajax on this device against exact answers, time it, and write a table as the results come.

Nothing starts after seven minutes. With `--size quick` a CPU runs a small version, with a GPU's programs and plans.
"""

import argparse
import functools
import itertools
import math
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import pajax

KEY, BETAS, RUNS, FALSE_ALARM = jax.random.key(0), np.linspace(0, 0.8, 9), 16, 1e-5
JOB: dict[str, Any] = {"runs": RUNS, "population": 1024, "sweeps": 3, "progress": False}
LAST_START = 7 * 60  # seconds


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def _complete(spins: int, times: int = 1) -> Any:
    pairs = np.array(list(itertools.combinations(range(spins), 2)) * times)
    return pajax.ising(pairs, _normal(len(pairs)) / math.sqrt(spins * times))


def _of_bonds(shape: tuple[int, ...], spins: Any, energy: Callable, boundary: str = "periodic") -> Any:
    grid = pajax.lattice(shape, boundary=boundary)
    return pajax.hamiltonian(grid, spins=spins, terms={"bonds": pajax.Term(grid.edges, energy)})


def _clock(shape: tuple[int, ...]) -> Any:
    return _of_bonds(shape, range(5), lambda s, t: -np.cos(2 * np.pi * (s - t) / 5))


def _glass() -> Any:
    return pajax.spin_glass(_normal(2, 4, 3))


def _enumerated(model: Any, values: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, float, float]:
    """All states, and at the last beta their probabilities, ln Z and the energy of a spin."""
    states = np.array(list(itertools.product(values, repeat=math.prod(shape)))).reshape(-1, *shape)
    energies = np.asarray(model.energy(states), float)
    chances = scipy.special.softmax(-BETAS[-1] * energies)
    return states, chances, scipy.special.logsumexp(-BETAS[-1] * energies), chances @ energies / math.prod(shape)


def _verdict(*pairs: tuple[pajax.Measurement, float], runs: int = RUNS) -> str:
    worst = max(float(abs(found.value - exact) / found.error) for found, exact in pairs)
    return f"{'right' if worst < scipy.stats.t.isf(FALSE_ALARM / 2, runs - 1) else 'WRONG'}: {worst:.1f} errors off"


def _thermodynamics(found: pajax.Estimates, log_z: float, energy: float, runs: int = RUNS) -> str:
    return _verdict((found.log_z[-1], log_z), (found.energy[-1], energy), runs=runs)


def discrete(model: Any, values: Any, shape: tuple[int, ...]) -> str:
    found = pajax.estimate(pajax.ensemble(KEY, model, BETAS, **JOB))
    return _thermodynamics(found, *_enumerated(model, values, shape)[2:])


def vector_chain(power: int) -> str:
    """The angles of an open chain's bonds are independent."""
    model = _of_bonds((6,), pajax.unit_vectors(3), lambda s, t: -((s @ t) ** power), "open")
    cosines, weights = np.polynomial.legendre.leggauss(40)
    weights = weights / 2 * np.exp(BETAS[-1] * cosines**power)
    found = pajax.estimate(pajax.ensemble(KEY, model, BETAS, **JOB))
    return _thermodynamics(found, 5 * np.log(weights.sum()), -5 / 6 * np.average(cosines**power, weights=weights))


def ions() -> str:
    grid = pajax.lattice((3, 2, 2))
    model = pajax.hamiltonian(grid, spins=(1, -1), terms={"coulomb": pajax.charges(grid)}, composition=(6, 6))
    states = _enumerated(model, (1, -1), (3, 2, 2))[0]
    energies = model.energy(states[states.sum((1, 2, 3)) == 0])
    log_z, chances = scipy.special.logsumexp(-BETAS[-1] * energies), scipy.special.softmax(-BETAS[-1] * energies)
    return _thermodynamics(pajax.estimate(pajax.ensemble(KEY, model, BETAS, **JOB)), log_z, chances @ energies / 12)


def loops() -> str:
    """Each site of this ring lies in two rows of four."""
    rows = (2 * np.arange(6)[:, None] + np.arange(4)) % 12
    terms = {"rule": pajax.Term(rows, lambda *spins: sum(spins) ** 2 / 4)}
    terms["field"] = pajax.Term(np.arange(12)[:, None], lambda s: s, factors=_normal(12))
    model = pajax.hamiltonian(12, spins=(1, -1), terms=terms, update=["metropolis", pajax.Loop(rows)])
    return discrete(model, (1, -1), (12,))


def ceiling() -> str:
    model = pajax.potts((3, 3), 3)
    found = pajax.reweight(pajax.microcanonical(KEY, model, **JOB), BETAS[-1])
    return _thermodynamics(found, *_enumerated(model, range(3), (3, 3))[2:])


def umbrella() -> str:
    model, held = pajax.potts((3, 3), 3), {"stiffness": 0.05 * (BETAS[-1] > BETAS), "centre": -6 - 10 * BETAS}
    found = pajax.reweight(pajax.ensemble(KEY, model, BETAS, umbrella=held, **JOB), BETAS[-1])
    return _thermodynamics(found, *_enumerated(model, range(3), (3, 3))[2:])


def overlap() -> str:
    states, chances, *_ = _enumerated(_glass(), (1, -1), (4, 3))
    spins = states.reshape(len(states), -1)
    found = pajax.overlap(pajax.ensemble(KEY, _glass(), BETAS, overlap=True, **JOB))
    return _verdict((found.mean_square[-1], np.mean((spins.T @ (chances[:, None] * spins)) ** 2)))


def _simulated(result: Any, log_z: float, energy: float) -> str:
    # An error of few runs comes from 64 blocks of families in each.
    return _thermodynamics(result.estimates, log_z, energy, 64) if result.reached else f"WRONG: {result.verdict}"


def simulate() -> str:
    result = pajax.simulate(KEY, _glass(), BETAS[-1], errors={"energy": 3e-4}, progress=False)
    return _simulated(result, *_enumerated(_glass(), (1, -1), (4, 3))[2:])


def hamiltonian_monte_carlo() -> str:
    target = pajax.Target.from_energy(
        sample=lambda key: jax.random.normal(key, (3,)), log_prior=lambda x: -x @ x / 2, energy=lambda x: 4 * x @ x
    )
    return _simulated(pajax.simulate(KEY, target, errors={"log_z": 0.02}, progress=False), -1.5 * np.log(9), 4 / 3)


def derivative() -> str:
    def log_z(coupling: Any, key: Any) -> Any:
        return pajax.log_partition(
            key, pajax.spin_glass(jnp.full((2, 4, 3), coupling)), BETAS, population=1024, sweeps=3
        )

    slopes = np.asarray(jax.jit(jax.vmap(jax.grad(log_z), (None, 0)))(1.0, jax.random.split(KEY, RUNS)), float)
    exact = -12 * BETAS[-1] * _enumerated(pajax.ferromagnet((4, 3)), (1, -1), (4, 3))[3]
    return _verdict((pajax.Measurement(slopes.mean(), scipy.stats.sem(slopes)), exact))


def resume() -> str:
    """Of a checkpoint that has lost a batch."""
    with tempfile.TemporaryDirectory() as folder:
        job = functools.partial(pajax.ensemble, KEY, _glass(), BETAS, checkpoint=folder, **JOB | {"runs": 2 * RUNS})
        first = job(batch_size=RUNS)
        next(Path(folder).glob("finished-*")).unlink()
        again = job(batch_size=RUNS)
    verdict = _thermodynamics(pajax.estimate(again), *_enumerated(_glass(), (1, -1), (4, 3))[2:], 2 * RUNS)
    return f"{verdict}, with {'the same' if np.array_equal(first.log_q, again.log_q) else 'other'} bits in ln Z"


def full_memory(quick: bool) -> str:
    """With more runs than fit at once."""
    device, (side, population) = jax.devices()[0], (8, 4096) if quick else (64, 2**19)
    memory = 2**25 if quick else (device.memory_stats() or {}).get("bytes_limit", 2**32)
    runs, betas = RUNS if quick else min(4 * memory // (population * side**2), 256), np.linspace(0, 0.02, 3)
    job = {"runs": runs, "population": population, "sweeps": 1, "lean": True} | (
        {"memory_limit": memory} if quick else {}
    )
    found = pajax.estimate(pajax.ensemble(KEY, pajax.ferromagnet((side, side)), betas, **JOB | job))
    # At a high temperature only the smallest loops count.
    log_z = side**2 * (np.log(2 * np.cosh(betas[-1]) ** 2) + np.tanh(betas[-1]) ** 4)
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    return _verdict((found.log_z[-1], log_z), runs=runs) + (f", at {peak / memory:.0%} of it" if peak else "")


def checks(quick: bool) -> dict[str, Callable[[], str]]:
    signs = (1, -1)
    return {
        "counting": lambda: discrete(pajax.spin_glass(np.sign(_normal(2, 4, 3))), signs, (4, 3)),
        "tabulated": lambda: discrete(_glass(), signs, (4, 3)),
        "real": lambda: discrete(_complete(10), signs, (10,)),
        "dense": lambda: discrete(_complete(10, 3), signs, (10,)),
        "levels": lambda: discrete(pajax.potts((3, 3), 3), range(3), (3, 3)),
        "look-up": lambda: discrete(_clock((2, 3)), range(5), (2, 3)),
        "dense charges that swap": ions,
        "loops": loops,
        "vectors": lambda: vector_chain(1),
        "biquadratic vectors": lambda: vector_chain(2),
        "Wolff": lambda: discrete(pajax.ferromagnet((4, 3), update="wolff"), signs, (4, 3)),
        "ceiling": ceiling,
        "umbrella": umbrella,
        "overlap": overlap,
        "simulate": simulate,
        "HMC": hamiltonian_monte_carlo,
        "derivative": derivative,
        "resume": resume,
        "full memory": lambda: full_memory(quick),
    }


# The model, R and M.
TIMED: dict[str, tuple[Callable[[], Any], int, int]] = {
    "ferromagnet, 64×64": (lambda: pajax.ferromagnet((64, 64)), 20_000, 50),
    "Gaussian, 8×8×8": (lambda: pajax.spin_glass(_normal(3, 8, 8, 8)), 4096, 50),
    "Potts, q = 10, 32×32": (lambda: pajax.potts((32, 32), 10), 4096, 50),
    "5-state clock, 32×32": (lambda: _clock((32, 32)), 4096, 16),
    "Heisenberg, 32×32": (lambda: pajax.vector_model((32, 32), 3), 512, 50),
    "dense, N = 512": (lambda: _complete(512), 1024, 16),
}


def timing(build: Callable[[], Any], population: int, runs: int) -> str:
    model, betas = build(), jnp.linspace(0, 0.5, 21)

    def seconds(runs: int, sweeps: int) -> tuple[float, float]:
        """The median of three calls, and what the first took beyond that."""
        ends = [time.perf_counter()]
        for _ in range(4):
            job = {"runs": runs, "population": population, "sweeps": sweeps}
            jax.block_until_ready(pajax.ensemble(KEY, model, betas, **JOB | job))
            ends.append(time.perf_counter())
        first, *later = np.diff(ends)
        return float(np.median(later)), first - np.median(later)

    (one, compiling), (many, _), (no_sweeps, _) = seconds(1, 10), seconds(runs, 10), seconds(runs, 0)
    flips = population * model.num_spins * 10 * 20 / 1e12
    cells = (population, runs, f"{one / flips:.3g}", f"{many / flips / runs:.3g}", f"{compiling:.1f}")
    return " | ".join([*map(str, cells), f"{1 - no_sweeps / many:.0%}"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu", description=__doc__)
    parser.add_argument("--size", choices=("quick", "standard"), default="standard")
    parser.add_argument("--only", nargs="+", metavar="ROW", help="the rows whose names begin so")
    parser.add_argument("--output", type=Path, default=Path("build/gpu.md"))
    options, start, device = parser.parse_args(), time.monotonic(), jax.devices()[0]
    if not (quick := options.size == "quick") and device.platform == "cpu":
        parser.error("JAX has found no GPU. Install it with CUDA, or rehearse on this CPU with --size quick")
    os.environ["PAJAX_AS_GPU"] = "1" * (device.platform == "cpu")
    os.environ["PAJAX_ENGINE"] = "xla"
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text("")

    def write(line: str) -> str:
        print(line, flush=True)
        with options.output.open("a", encoding="utf-8") as file:
            print(line, file=file)
        return line

    def result_of(work: Callable[[], str]) -> str:
        if time.monotonic() - start > LAST_START and not quick:
            return "not run, for lack of time"
        try:
            return work()
        except Exception as error:
            traceback.print_exc()
            return f"FAILED: {error!r:.200}"
        finally:
            jax.clear_caches()

    def table(heading: list[str], rows: dict[str, Any]) -> list[str]:
        write(f"\n| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
        chosen = [name for name in rows if name.startswith(tuple(options.only or [""]))]
        return [write(f"| {name} | {result_of(rows[name])} |") for name in chosen]

    sizes = {"ferromagnet, 8×8": (lambda: pajax.ferromagnet((8, 8)), 512, 4)} if quick else TIMED
    write(f"pajax {pajax.__version__} with JAX {jax.__version__} on {device.device_kind}, at the {options.size} size.")
    lines = table(["check", "result"], checks(quick))
    lines += table(
        ["θ = 10, 20 steps", "R", "M", "ps a flip: one run", "M runs", "compiling, s", "sweeps' share"],
        {name: functools.partial(timing, *job) for name, job in sizes.items()},
    )
    write(f"\nThis took {time.monotonic() - start:.0f} s.")
    sys.exit(any("WRONG" in line or "FAILED" in line for line in lines))


if __name__ == "__main__":
    main()
