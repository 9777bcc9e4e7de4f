import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import pajax
from tests.reference import bound

KEY = jax.random.key(0)


@pytest.mark.parametrize("wanted", [0.85, 0.6])
def test_the_exact_histograms_overlap_as_asked(wanted):
    population = 20_000
    model = pajax.ferromagnet((8, 8))
    betas = np.asarray(
        pajax.adaptive_schedule(KEY, model, 0.7, population=population, sweeps=10, histogram_overlap=wanted)
    )
    assert betas[0] == 0 and betas[-1] == np.float32(0.7) and (np.diff(betas) > 0).all()
    energies, counts = np.array(list(pajax.exact.density_of_states((8, 8)).items()), float).T
    histograms = scipy.special.softmax(np.log(counts) - np.outer(betas, energies), axis=1)
    achieved = np.minimum(histograms[1:], histograms[:-1]).sum(1)
    # min(τ, 1) lies between 0 and 1, so its spread is below 1/2.
    tolerance = bound(len(achieved)) * 0.5 / np.sqrt(population)
    assert np.abs(achieved[:-1] - wanted).max() < tolerance and achieved[-1] > wanted - tolerance


def _energy(scale, forbidden, x):
    return jnp.where(x > forbidden, jnp.inf, scale * x**2)


def _redraw(scale, forbidden, key, x, beta):
    proposal = jax.random.normal(key) / jnp.sqrt(1 + 2 * beta * scale)
    return jnp.where(proposal > forbidden, x, proposal)


def oscillator(scale, forbidden=np.inf):
    functions = [jax.tree_util.Partial(f, np.float32(scale), np.float32(forbidden)) for f in (_energy, _redraw)]
    return pajax.Target.from_energy(sample=jax.random.normal, energy=functions[0], move=functions[1])


@pytest.mark.parametrize(("scale", "forbidden"), [(1e14, np.inf), (1.0, 0.0), (1e-9, np.inf)])
def test_it_advances_for_huge_infinite_and_tiny_energies(scale, forbidden):
    betas = np.asarray(pajax.adaptive_schedule(KEY, oscillator(scale, forbidden), 1.0, population=500, sweeps=1))
    assert betas[-1] == 1 and (np.diff(betas) > 0).all()
    assert len(betas) < 5 + 2.5 * np.log1p(2 * scale)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (oscillator(1.0, -np.inf), {}, "no weight is left"),
        (oscillator(np.nan), {}, "NaN"),
        (oscillator(1e14), {"max_steps": 5}, "raise max_steps"),
    ],
)
def test_it_raises_where_it_cannot_advance(target, options, message):
    with pytest.raises(pajax.AnnealError, match=message):
        pajax.adaptive_schedule(KEY, target, 1.0, population=500, sweeps=1, **options)


def test_bad_arguments():
    for beta_max, options, message in (
        (0, {}, "beta_max"),
        (np.inf, {}, "beta_max"),
        (1, {"histogram_overlap": 1}, "between"),
    ):
        with pytest.raises(ValueError, match=message):
            pajax.adaptive_schedule(KEY, oscillator(1.0), beta_max, population=500, sweeps=1, **options)


def test_temperatures_end_a_schedule_from_zero():
    temperatures = np.linspace(1, 1.6, 31)
    betas = pajax.temperature_schedule(temperatures)
    np.testing.assert_allclose(1 / betas[-31:], temperatures[::-1])
    np.testing.assert_allclose(np.diff(betas[:-30]), np.diff(betas[-31:]).mean())
    assert betas[0] == 0 and len(pajax.temperature_schedule(2.0)) == 21
    for bad in ([], [1, 0], [[1, 2]]):
        with pytest.raises(ValueError, match="positive numbers"):
            pajax.temperature_schedule(bad)
