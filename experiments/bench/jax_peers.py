"""The ferromagnet as one would write it in JAX without pajax: int8 spins and `jax.random.uniform`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from experiments.bench.timing import Timing, schedule, timed


def sweep(key: Array, spins: Array, beta: Array) -> Array:
    parity = np.indices(spins.shape).sum(0) % 2
    for colour, colour_key in enumerate(jax.random.split(key)):
        neighbours = sum(jnp.roll(spins, step, axis) for axis in (0, 1) for step in (-1, 1))
        flip = jax.random.uniform(colour_key, spins.shape) < jnp.exp(-2 * beta * (spins * neighbours))
        spins = jnp.where(flip & (parity == colour), -spins, spins)
    return spins


def textbook(replicas: int = 128, sweeps: int = 10) -> Timing:
    def chain(key: Array) -> Array:
        start, keys = jnp.ones((64, 64), jnp.int8), jax.random.split(key, sweeps)
        return lax.scan(lambda spins, key: (sweep(key, spins, jnp.array(0.44)), None), start, keys)[0]

    chains, keys = jax.jit(jax.vmap(chain)), jax.random.split(jax.random.key(0), replicas)
    return timed(lambda: chains(keys).block_until_ready(), replicas * 64**2 * sweeps)


class _Chain(NamedTuple):
    position: Array


def tempered_smc(side: int, population: int, sweeps: int, betas: np.ndarray) -> Callable[[Array], Array]:
    """From a key to ln Z, by BlackJAX."""
    import blackjax

    def bonds(spins: Array) -> Array:
        return jnp.sum(spins * (jnp.roll(spins, 1, 0) + jnp.roll(spins, 1, 1)), dtype=jnp.float32)

    def move(key: Array, chain: _Chain, log_density: Callable) -> tuple[_Chain, None]:
        beta = log_density(jnp.ones_like(chain.position)) / (2 * side**2)
        return _Chain(sweep(key, chain.position, beta)), None

    smc = blackjax.tempered_smc(
        lambda _: 0.0, bonds, move, lambda spins, _: _Chain(spins), {}, blackjax.smc.resampling.systematic, sweeps
    )

    def step(state: Any, entry: tuple[Array, Array]) -> tuple[Any, Array]:
        state, info = smc.step(entry[0], state, entry[1])
        return state, info.log_likelihood_increment

    @jax.jit
    def log_z(key: Array) -> Array:
        keys = jax.random.split(key, len(betas))
        spins = jax.random.rademacher(keys[0], (population, side, side), jnp.int8)
        return side**2 * np.log(2) + lax.scan(step, smc.init(spins), (keys[1:], jnp.asarray(betas[1:])))[1].sum()

    return log_z


def blackjax_smc(population: int = 64, sweeps: int = 10, steps: int = 5) -> Timing:
    log_z = tempered_smc(64, population, sweeps, schedule(steps))
    return timed(lambda: log_z(jax.random.key(0)).block_until_ready(), population * 64**2 * sweeps * steps)


def thrml(replicas: int = 64, sweeps: int = 20) -> Timing:
    from thrml import Block, SamplingSchedule, SpinNode, sample_states
    from thrml.models import IsingEBM, IsingSamplingProgram

    sites = np.arange(64**2).reshape(64, 64)
    nodes: list[Any] = [SpinNode() for _ in range(sites.size)]
    edges = [(nodes[i], nodes[j]) for axis in (0, 1) for i, j in enumerate(np.roll(sites, -1, axis).ravel())]
    model = IsingEBM(nodes, edges, jnp.zeros(len(nodes)), jnp.ones(len(edges)), jnp.array(0.44))
    parity = np.indices(sites.shape).sum(0) % 2
    blocks: list[Any] = [Block([nodes[i] for i in sites[parity == colour]]) for colour in (0, 1)]
    program, start = IsingSamplingProgram(model, blocks, []), [jnp.ones(len(nodes) // 2, bool)] * 2

    def chain(key: Array) -> Any:
        return sample_states(key, program, SamplingSchedule(sweeps, 1, 1), start, [], blocks)

    chains, keys = jax.jit(jax.vmap(chain)), jax.random.split(jax.random.key(0), replicas)
    return timed(lambda: jax.block_until_ready(chains(keys)), replicas * 64**2 * sweeps)
