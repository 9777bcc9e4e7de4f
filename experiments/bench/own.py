"""Whole anneals by pajax, with resampling and measurement."""

import functools
import itertools
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pajax
from experiments.bench import unusual
from experiments.bench.timing import Timing, schedule, timed

_README_START = "import jax, jax.numpy as jnp, pajax; key = jax.random.key(0)"


def _written_out(kind: str, shape: tuple[int, ...]) -> Any:
    grid, spins = pajax.lattice(shape, kind="triangular" if kind == "baxter_wu" else "hypercubic"), np.array([-1, 1])
    terms = {"near": pajax.Term(grid.edges, lambda s, t: -(s * t).sum())}
    if kind == "j1_j2":
        terms["far"] = pajax.Term(grid.neighbours(2), lambda s, t: s * t, strength=0.67)
    elif kind == "baxter_wu":
        triangles = np.vstack([grid.motif([(0, 0), (1, 0), (0, 1)]), grid.motif([(1, 1), (1, 0), (0, 1)])])
        terms = {"triangles": pajax.Term(triangles, lambda r, s, t: -r * s * t)}
    elif kind.startswith("clock"):
        angles = np.linspace(0, 2 * np.pi, int(kind.split()[1]), endpoint=False)
        spins = np.column_stack([np.cos(angles), np.sin(angles)])
    return pajax.hamiltonian(grid, spins=spins, terms=terms)


def _dipoles(shape: tuple[int, ...]) -> Any:
    grid = pajax.lattice(shape, boundary="open")
    terms = {"dipolar": pajax.dipoles(grid), "exchange": pajax.Term(grid.edges, lambda s, t: -s @ t)}
    return pajax.hamiltonian(grid, spins=pajax.unit_vectors(3), terms=terms)


def _ions(shape: tuple[int, ...]) -> Any:
    grid = pajax.lattice(shape)
    halves = (grid.num_spins // 2,) * 2
    return pajax.hamiltonian(grid, spins=(-1, 1), terms={"coulomb": pajax.charges(grid)}, composition=halves)


_UNIFORM: dict[str, Callable[[tuple[int, ...]], Any]] = {
    "ferromagnet": pajax.ferromagnet,
    "potts": lambda shape: pajax.potts(shape, 10),
    "potts 128": lambda shape: pajax.potts(shape, 128),
    **{
        kind: functools.partial(_written_out, kind)
        for kind in ("written", "j1_j2", "baxter_wu", "clock 6", "clock 128")
    },
    "wolff": functools.partial(pajax.ferromagnet, update="wolff"),
    "potts wolff": lambda shape: pajax.potts(shape, 3, update="wolff"),
    "xy wolff": lambda shape: pajax.vector_model(shape, 2, update="wolff"),
    "blume_capel": lambda shape: pajax.blume_capel(shape, 1),
    "xy": lambda shape: pajax.vector_model(shape, 2),
    "heisenberg": lambda shape: pajax.vector_model(shape, 3),
    "dipoles": _dipoles,
    "ions": _ions,
    **unusual.MODELS,
}


def readme_example(number: int) -> tuple[float, str]:
    """The whole of a new process, from its start to its end."""
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    example, start = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[number], time.perf_counter()
    subprocess.run([sys.executable, "-c", f"{_README_START}\n{example}"], check=True, capture_output=True)
    return time.perf_counter() - start, ""


def hardware() -> str:
    devices = jax.devices()
    for model in (pajax.ferromagnet((2,)), pajax.vector_model((2,), 2)):  # builds the C++, which few timings include
        pajax.anneal(jax.random.key(0), model, [0], population=1, sweeps=0)
    return f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}"


def model_of(kind: str, shape: tuple[int, ...], seed: int) -> Any:
    generator = np.random.default_rng(seed)
    if kind in _UNIFORM:
        return _UNIFORM[kind](shape)
    if kind in ("dense", "degree 20"):
        pairs = np.array(list(itertools.combinations(range(shape[0]), 2)))
        if kind == "dense":
            return pajax.ising(pairs, generator.normal(size=len(pairs)) / np.sqrt(shape[0]))
        return pajax.ising(generator.choice(pairs, 10 * shape[0], replace=False), -1)
    size = (len(shape), *shape)
    if kind == "gaussian":
        return pajax.spin_glass(generator.normal(size=size))
    model = pajax.spin_glass(generator.choice([-0.7, 0, 0.7] if kind == "diluted" else [-1, 1], size))
    if kind == "field":
        return pajax.ising(model.edges, model.couplings.ravel(), generator.choice([-0.3, 0.3], model.num_spins))
    return model


def anneal(
    kind: str = "ferromagnet",
    shape: tuple[int, ...] = (64, 64),
    population: int = 20_000,
    sweeps: int = 10,
    steps: int = 20,
    runs: int = 1,
    samples: int = 1,
    beta: float = 0.5,
    engine: str = "",
    cache: str | None = None,
    ceiling: bool = False,
    **options: Any,
) -> Timing:
    os.environ["PAJAX_ENGINE"] = engine
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    key, models = jax.random.key(0), [model_of(kind, shape, seed) for seed in range(samples)]
    options |= {"runs": runs, "population": population, "sweeps": sweeps, "progress": False}

    def work() -> pajax.Run:
        if ceiling:
            return jax.block_until_ready(pajax.microcanonical(key, models[0], **options))
        return jax.block_until_ready(pajax.ensemble(key, models, schedule(steps, beta), **options))

    steps = work().betas.shape[-1] - 1 if ceiling else steps
    return timed(work, samples * runs * population * models[0].num_spins * sweeps * steps)


def drawn_links(sweeps: int = 10, steps: int = 20) -> dict[str, list[float]]:
    """For each kind of spin, the ns that a link of each drawn model takes. A row is a link for each of its sites."""
    found: dict[str, list[float]] = {"discrete spins": [], "unit vectors": []}
    for drawn in unusual.drawn_models():
        vectors = isinstance(drawn.spins, int)
        options: dict[str, Any] = {
            "runs": 1,
            "population": 512 if vectors else 4096,
            "sweeps": sweeps,
            "progress": False,
        }
        job = functools.partial(pajax.ensemble, jax.random.key(0), drawn.model(), schedule(steps), **options)
        links = sum(np.size(term.rows) for term in drawn.terms if term.strength)
        timing = timed(lambda job=job: jax.block_until_ready(job()), options["population"] * links * sweeps * steps)  # type: ignore[misc]
        found["unit vectors" if vectors else "discrete spins"].append(timing.ns)
    return found
