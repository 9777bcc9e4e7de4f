import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats

import pajax
from pajax.records.parts import without_sample
from tests.reference import assert_agrees, assert_thermodynamics, bound, deviations

KEY = jax.random.key(0)
MODEL = pajax.ferromagnet((8, 8))
BETAS = np.linspace(0, 0.6, 13)
BETWEEN = BETAS[:-1] + 0.023


@pytest.fixture(scope="module")
def runs():
    return pajax.ensemble(KEY, MODEL, BETAS, runs=64, population=4000, sweeps=10, resampling="nearest_integer")


def test_it_matches_kaufman_between_the_simulated_betas(runs):
    exact = pajax.exact.solve(MODEL, BETWEEN)
    assert_thermodynamics(pajax.reweight(runs, BETWEEN), exact, 32, slice(None))
    assert_thermodynamics(pajax.reweight(runs[0], BETWEEN), exact, 32, slice(None))


def test_it_agrees_with_estimate_and_has_smaller_errors(runs):
    pooled, direct = pajax.reweight(runs, runs.betas[0]), pajax.estimate(runs)
    for name in ("magnetization", "susceptibility", "binder", "entropy"):
        assert_agrees(getattr(direct, name)[1:], getattr(pooled, name).value[1:], 64)
    assert np.median(pooled.heat_capacity.error[1:] / direct.heat_capacity.error[1:]) < 0.8


def test_the_density_of_states_is_beales(runs):
    found, exact = pajax.density_of_states(runs), pajax.exact.density_of_states((8, 8))
    assert set(found.energies) <= set(exact) and found.energies[0] == -128
    well_visited = found.energies <= 20
    assert_agrees(found.log_states[well_visited], np.log([float(exact[e]) for e in found.energies[well_visited]]), 32)


@pytest.mark.slow
def test_weighted_pooling_removes_the_bias_of_tiny_runs_with_real_couplings():
    model = pajax.spin_glass(pajax.random_couplings(KEY, (3, 4), "gaussian"))
    runs = pajax.ensemble(KEY, model, np.linspace(0, 1, 11), runs=8000, population=16, sweeps=1, energy_bins=64)
    betas = np.array([0.35, 0.65, 0.95])
    assert_thermodynamics(pajax.reweight(runs, betas), pajax.exact.solve(model, betas), 32, slice(None))
    assert deviations(pajax.estimate(runs, weights="equal").log_z[-1], pajax.exact.solve(model, 1.0).log_z) < -bound(1)
    with pytest.raises(ValueError, match="not integers"):
        pajax.density_of_states(runs)


def test_bad_arguments(runs):
    with pytest.raises(ValueError, match=r"between the simulated 0 and 0\.6"):
        pajax.reweight(runs, [0.7])
    coarse = pajax.anneal(KEY, MODEL, BETAS, population=4000, sweeps=5, energy_bins=3)
    assert_agrees(pajax.reweight(coarse, [0.3]).energy, pajax.exact.solve(MODEL, [0.3]).energy, 12)
    older = coarse.histogram._replace(**without_sample(np.asarray(coarse.histogram.sums)))
    with pytest.warns(UserWarning, match="too wide"):
        pajax.reweight(dataclasses.replace(coarse, histogram=older), [0.3])
    with pytest.raises(ValueError, match="energy_bins=3"):
        pajax.density_of_states(coarse)


def test_huge_energies_at_the_first_steps_shift_nothing():
    """The prior is 1000 times as wide as the posterior, and the schedule hurries through its first decades."""

    def move(key, x, beta):
        return jax.random.normal(key) / (1e-6 + beta) ** 0.5

    target = pajax.Target.from_energy(
        sample=lambda key: 1e3 * jax.random.normal(key), energy=lambda x: x**2 / 2, move=move
    )
    betas = np.append(0, np.geomspace(1e-3, 1, 12))
    runs = pajax.ensemble(jax.random.key(0), target, betas, runs=32, population=4096, sweeps=1, batch_size=32)
    for wanted in ([0.02, 0.7], [2e-4]):
        found, precision = pajax.reweight(runs, wanted), 1e-6 + np.array(wanted)
        assert_agrees(found.log_z, -np.log(1e6 * precision) / 2, 32)
        assert_agrees(found.energy, 0.5 / precision, 32)
    found = pajax.distribution(runs, "energy", 0.7)
    edges = np.concatenate([[0], (found.values[1:] + found.values[:-1]) / 2, [np.inf]])
    assert_agrees(found.probability[:12], np.diff(scipy.stats.chi2(1).cdf(2 * (0.7 + 1e-6) * edges))[:12], 32)
