"""Population annealing as a dimod sampler (the `dimod` extra)."""

import dataclasses
import math
import secrets
from typing import Any

import jax
import numpy as np

from pajax._arrays import tracing_defaults
from pajax._checks import finite_array, key_words, whole_number
from pajax.analysis.averaging.measurement import optional_module
from pajax.analysis.thermal.at_steps import estimate
from pajax.methods.ensemble import ensemble
from pajax.methods.samples import checked_model
from pajax.optimisation.discrete_search import Search, typical_field
from pajax.optimisation.instances import Instance
from pajax.optimisation.objects import as_instance

__all__ = ["PopulationAnnealingSampler"]

dimod = optional_module("dimod", "dimod")
_LEAST_RUNS = 16  # for the error of ln Z
_SECONDS = 4  # that the default populations of all reads aim at


def _search(key: jax.Array, model: Any) -> Search:
    return Search(key_words(key), checked_model(model), False)  # type: ignore[arg-type]


def _affordable(search: Search, runs: int, sweeps: int, least: int) -> int:
    """A population for each of so many runs, with so many sweeps in all."""
    replicas = _SECONDS / (runs * (sweeps + 1) * (search.seconds_per_sweep + 1e-8))
    return 2 ** int(np.clip(math.log2(replicas), math.log2(least), 10))


def _lowest(
    key: jax.Array, instance: Instance, reads: int, total: int | None, population: int | None
) -> tuple[np.ndarray, dict]:
    search = _search(key, instance.model)
    sweeps, info = (
        20 if total is None else math.ceil(total / len(search.betas)),
        {"beta_range": [0.0, float(search.betas[-1])]},
    )
    if reads == 1:
        search.once(population, sweeps)
        return search.minimum().state[None], info
    population = population or _affordable(search, reads, sweeps * len(search.betas), 32)
    return search.independent(reads, population, sweeps), info


def _thermal(
    key: jax.Array, instance: Instance, reads: int, total: int | None, population: int | None, beta: float
) -> tuple[np.ndarray, dict]:
    # Metropolis in a fixed order is not ergodic on every graph.
    model = dataclasses.replace(instance.model, update="heat_bath")  # type: ignore[call-arg]
    search = _search(key, model)
    # Equal steps until the spins freeze, and equal ratios from there on.
    unit = 1 / typical_field(search.landscape)
    span = math.asinh(beta / unit)
    betas = unit * np.sinh(np.linspace(0, span, 2 + math.ceil(span * max(10, 2 * math.sqrt(model.num_spins)))))
    sweeps, count = 10 if total is None else math.ceil(total / len(betas)), max(reads, _LEAST_RUNS)
    population = population or _affordable(search, count, sweeps * len(betas), 128)
    options: dict[str, Any] = {"runs": count, "population": population, "sweeps": sweeps, "keep": 1, "lean": True}
    runs = ensemble(key, model, betas, progress=False, **options)
    found = estimate(runs)
    return np.asarray(runs.states[:reads, 0]), {
        "beta_range": [0.0, beta],
        "log_z": float(found.log_z.value[-1] - beta * instance.objective(0)),
        "log_z_error": float(found.log_z.error[-1]),
        "doubtful": bool(found.doubtful[-1]),
    }


class PopulationAnnealingSampler(dimod.Sampler):  # type: ignore[name-defined]
    """Stands in for dwave-samplers' `SimulatedAnnealingSampler`, with `sample`, `sample_ising` and `sample_qubo`."""

    @property
    def parameters(self) -> dict[str, list]:
        return {name: [] for name in ("num_reads", "seed", "beta_range", "num_sweeps", "population")}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    @tracing_defaults
    def sample(
        self,
        bqm: Any,
        beta_range: Any = None,
        num_reads: int | None = None,
        num_sweeps: int | None = None,
        *,
        seed: int | None = None,
        population: int | None = None,
        **unknown: Any,
    ) -> Any:
        """A `SampleSet` with the model's labels and vartype.

        Args:
            beta_range: its second entry is the final β; the anneal always starts at 0. With it the reads are
                Boltzmann samples, and `info` has "log_z", "log_z_error" and "doubtful". Without it each read is
                the lowest state of a search.
            num_reads: by default 1. Each read comes from a run of its own, so reads are independent.
            population: of each run. By default it shrinks as the reads get more.
            num_sweeps: of each replica, over the whole schedule.
        """
        self.remove_unknown_kwargs(**unknown)
        reads = 1 if num_reads is None else whole_number("num_reads", num_reads, 1)
        total = None if num_sweeps is None else whole_number("num_sweeps", num_sweeps, 0)
        population = None if population is None else whole_number("population", population, 1)
        key = jax.random.key(secrets.randbits(32) if seed is None else whole_number("seed", seed, 0, 2**32 - 1))
        ends = None if beta_range is None else finite_array("beta_range", beta_range)
        if ends is not None and (ends.shape != (2,) or not 0 <= ends[0] <= ends[1]):
            raise ValueError(f"beta_range must be two inverse temperatures from 0, the lower first; got {beta_range}")
        if not bqm.num_variables:
            info = (
                {} if ends is None else {"log_z": float(-ends[1] * bqm.offset), "log_z_error": 0.0, "doubtful": False}
            )
            return dimod.SampleSet.from_samples_bqm((np.zeros((reads, 0), np.int8), []), bqm, info=info)

        instance = as_instance(bqm)
        job = (key, instance, reads, total, population)
        spins, info = _lowest(*job) if ends is None else _thermal(*job, float(ends[1]))
        values = (spins + 1) // 2 if bqm.vartype is dimod.BINARY else spins
        return dimod.SampleSet.from_samples_bqm((values, instance.labels), bqm, info=info)
