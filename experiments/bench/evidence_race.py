"""The time to a Bayesian evidence within ±0.05, with compiling, and the bias that is left."""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import pajax
from experiments.evidences import PROBLEMS, Problem

WANTED_ERROR = 0.05
_PARTICLES, _REPEATS, _MOST_SECONDS = 1000, 6, 20


def _ours(problem: Problem, seed: int) -> tuple[float, pajax.Measurement]:
    start = time.perf_counter()
    result = pajax.simulate(jax.random.key(seed), problem.target(), errors={"log_z": WANTED_ERROR}, progress=False)
    return time.perf_counter() - start if result.reached else np.inf, result.estimates.log_z[0]


def _blackjax(problem: Problem, seed: int) -> tuple[float, pajax.Measurement]:
    """Adaptive tempered SMC with HMC. Its `smc.tuning` takes the mass matrix and the step size from the last step."""
    start = time.perf_counter()
    import blackjax
    from blackjax.smc.tuning.from_particles import particles_stds

    def kernel(particles: Array, step_size: Array) -> Any:
        move = {
            "step_size": step_size,
            "inverse_mass_matrix": particles_stds(particles) ** 2,
            "num_integration_steps": 10,
        }
        return blackjax.adaptive_tempered_smc(
            problem.log_prior, lambda x: problem.log_likelihood(x, jnp), blackjax.hmc.build_kernel(), blackjax.hmc.init,
            blackjax.smc.extend_params(move), blackjax.smc.resampling.systematic, target_ess=0.75, num_mcmc_steps=10,
        )  # fmt: skip

    def step(carry: tuple) -> tuple:
        key, state, step_size, log_z = carry
        key, own = jax.random.split(key)
        state, info = kernel(state.particles, step_size).step(own, state)
        step_size *= jnp.exp(info.update_info.acceptance_rate.mean() - 0.65)
        return key, state, step_size, log_z + info.log_likelihood_increment

    @jax.jit
    def log_z(key: Array) -> Array:
        first, key = jax.random.split(key)
        particles, step_size = jax.vmap(problem.sample)(jax.random.split(first, _PARTICLES)), jnp.float32(0.05)
        start = key, kernel(particles, step_size).init(particles), step_size, jnp.float32(0)
        return lax.while_loop(lambda carry: carry[1].tempering_param < 1, step, start)[-1]

    compiled = log_z.lower(jax.random.key(0)).compile()
    ready = time.perf_counter()
    found = np.array([compiled(jax.random.key(_REPEATS * seed + run)) for run in range(_REPEATS)], float)
    work = (time.perf_counter() - ready) / _REPEATS * max(1, (found.std(ddof=1) / WANTED_ERROR) ** 2)
    return ready - start + work, pajax.Measurement(found.mean(), found.std(ddof=1) / _REPEATS**0.5)


def _dynesty(problem: Problem, seed: int) -> tuple[float, pajax.Measurement] | None:
    """With its defaults, on one core. Its time is halved, since independent runs could share two."""
    import dynesty
    import scipy.special

    start = time.perf_counter()
    functions = (lambda x: problem.log_likelihood(x, np)), (lambda cube: problem.from_cube(cube, scipy.special, np))
    sampler = dynesty.NestedSampler(*functions, problem.size, rstate=np.random.default_rng(seed))
    for _ in sampler.sample(dlogz=0.5):
        if time.perf_counter() - start > _MOST_SECONDS:
            return None
    sampler.add_final_live(print_progress=False)
    found = pajax.Measurement(sampler.results.logz[-1], sampler.results.logzerr[-1])
    return (time.perf_counter() - start) * max(1, (found.error / WANTED_ERROR) ** 2 / 2), found


CODES = {"pajax": _ours, "BlackJAX, tempered SMC": _blackjax, "dynesty": _dynesty}


def time_to_evidence(code: str, name: str, seed: int, cache: str) -> tuple[float, str]:
    """JAX's cache on disk holds what this code has compiled for the other problems."""
    jax.config.update("jax_compilation_cache_dir", str(Path(cache, str(seed))))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    problem = PROBLEMS[name]()
    if (result := CODES[code](problem, seed)) is None:
        return np.inf, f"one run takes over {_MOST_SECONDS} s"
    seconds, found = result
    return seconds, f"off by {pajax.Measurement(found.value - problem.log_z, found.error)}"
