"""The heat capacity of 13 Lennard-Jones atoms at its peak: `simulate` against parallel tempering in JAX.

python -m experiments.bench.melting_race [seeds]
"""

import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import pajax

ATOMS, RADIUS, PEAK, ERROR = 13, 2.0, 0.2832, 1.5
FIRST, SECOND = np.triu_indices(ATOMS, 1)
_LADDERS, _SWEEPS_A_CALL, _DISCARDED = 16, 500, 0.2
_TEMPERATURES = PEAK * 1.12 ** np.arange(-2, 6)


def energy(atoms: Array) -> Array:
    inverse = ((atoms[FIRST] - atoms[SECOND]) ** 2).sum(1) ** -3
    return 4 * (inverse**2 - inverse).sum()


def log_prior(atoms: Array) -> Array:
    return jnp.where(((atoms**2).sum(1) < RADIUS**2).all(), 0, -jnp.inf)


def sample(key: Array) -> Array:
    return RADIUS * jax.random.ball(key, 3, shape=(ATOMS,))


def by_pajax(seed: int) -> pajax.Measurement:
    cluster = pajax.Target.from_energy(sample=sample, energy=energy, log_prior=log_prior)
    errors = {"heat_capacity": ERROR}
    result = pajax.simulate(jax.random.key(seed), cluster, temperatures=PEAK, errors=errors, progress=False)
    assert result.reached, result.verdict
    return result.estimates.heat_capacity[0]


def _sweep(key: Array, atoms: Array, temperature: Array) -> Array:
    """Metropolis, atom by atom. Like `simulate`, it knows the energy only as a whole."""

    def visit(carry: tuple[Array, Array], drawn: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (atoms, old), (number, shift, allowance) = carry, drawn
        moved = atoms.at[number].add(0.13 * jnp.sqrt(temperature) * shift)
        accepted = (new := energy(moved) - log_prior(moved)) - old < temperature * allowance
        return (jnp.where(accepted, moved, atoms), jnp.where(accepted, new, old)), None

    first, second = jax.random.split(key)
    drawn = jnp.arange(ATOMS), jax.random.normal(first, atoms.shape), jax.random.exponential(second, (ATOMS,))
    return lax.scan(visit, (atoms, energy(atoms)), drawn)[0][0]


def _ladder(key: Array, states: Array) -> tuple[Array, Array]:
    """After some sweeps, each with exchanges; and the energies at the peak."""
    rungs = np.arange(len(_TEMPERATURES))
    partners, betas = jnp.array([rungs ^ 1, (((rungs + 1) ^ 1) - 1).clip(0, rungs[-1])]), jnp.array(1 / _TEMPERATURES)

    def once(states: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        partner, keys = partners[numbered[0] % 2], jax.random.split(numbered[1], len(rungs) + 1)
        states = jax.vmap(_sweep)(keys[1:], states, 1 / betas)
        energies, allowance = jax.vmap(energy)(states), jax.random.exponential(keys[0], rungs.shape)
        exchanged = (betas - betas[partner]) * (energies[partner] - energies) < allowance[jnp.minimum(rungs, partner)]
        return states[jnp.where(exchanged, partner, rungs)], energies[np.argmin(abs(_TEMPERATURES - PEAK))]

    return lax.scan(once, states, (jnp.arange(_SWEEPS_A_CALL), jax.random.split(key, _SWEEPS_A_CALL)))


def by_tempering(seed: int) -> pajax.Measurement:
    """Until the scatter of independent ladders gives the error, with the margin that `simulate` leaves too."""
    key, ladders, energies = jax.random.key(seed), jax.jit(jax.vmap(_ladder)), list[np.ndarray]()
    states = jax.vmap(jax.vmap(sample))(jax.random.split(key, (_LADDERS, len(_TEMPERATURES))))
    while True:
        states, new = ladders(jax.random.split(jax.random.fold_in(key, len(energies)), _LADDERS), states)
        energies.append(np.asarray(new, float))
        kept = np.hstack(energies[1 + int(_DISCARDED * len(energies)) :] or [np.full((_LADDERS, 1), np.nan)])
        without_each = np.array([np.delete(kept, ladder, 0).var() for ladder in range(_LADDERS)]) / PEAK**2
        error = without_each.std() * (_LADDERS - 1) ** 0.5
        if error * (1 + (2 * _LADDERS - 2) ** -0.5) <= ERROR:
            return pajax.Measurement(kept.var() / PEAK**2, error)


def main() -> None:
    for contestant in (by_pajax, by_tempering):
        seconds = []
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 3):
            jax.clear_caches()
            start, found = time.process_time(), contestant(seed)
            seconds.append(time.process_time() - start)
            print(f"{contestant.__name__}: c = {found} in {seconds[-1]:.0f} CPU s", flush=True)
        print(f"{contestant.__name__}: the median is {statistics.median(seconds):.0f} CPU s")


if __name__ == "__main__":
    main()
