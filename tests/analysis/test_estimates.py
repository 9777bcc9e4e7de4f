import dataclasses
import functools

import jax
import numpy as np
import pytest
import scipy.special

import pajax
from tests.reference import all_states, assert_agrees, assert_thermodynamics, boltzmann, deviations, lattice_energies

KEY = jax.random.key(0)
MODEL = pajax.ferromagnet((4, 4))
BETAS = np.linspace(0, 0.3, 7)


@functools.cache
def tiny_runs(sweeps, resampling):
    options = {"runs": 40_000, "population": 16, "sweeps": sweeps, "resampling": resampling, "energy_bins": 0}
    return jax.device_get(pajax.ensemble(KEY, MODEL, BETAS, **options))


@pytest.fixture(scope="module")
def runs():
    """A few runs of fluctuating size, with unequal weights."""
    return tiny_runs(1, "nearest_integer")[:12]


@pytest.mark.parametrize("resampling", ["systematic", "nearest_integer"])
@pytest.mark.parametrize("sweeps", [0, 1])
def test_the_theorem_weighting_removes_the_bias_of_a_tiny_population(sweeps, resampling):
    runs, exact = tiny_runs(sweeps, resampling), pajax.exact.solve(MODEL, BETAS)
    assert_thermodynamics(pajax.estimate(runs), exact, 40_000)
    plain = pajax.estimate(runs, weights="equal")
    for name in ("log_z", "energy", "heat_capacity"):
        assert abs(deviations(getattr(plain, name), getattr(exact, name))[-1]) > 8


def test_magnetic_quantities_and_higher_moments_match_enumeration():
    estimates, states = pajax.estimate(tiny_runs(1, "nearest_integer")), all_states(16)
    energy, size = lattice_energies(np.ones((2, 4, 4)), states) / 16, np.abs(states.mean(1))
    p = boltzmann(16 * energy, 0.3)
    for measured, exact in (
        (estimates.magnetization, p @ size),
        (estimates.susceptibility, 0.3 * 16 * p @ (size - p @ size) ** 2),
        (estimates.binder, 1 - p @ size**4 / (3 * (p @ size**2) ** 2)),
        (estimates.entropy, -p @ np.log(p) / 16),
        (estimates.free_energy, -scipy.special.logsumexp(-4.8 * energy) / 4.8),
        (estimates.central_moment("energy", 3), p @ (energy - p @ energy) ** 3),
        (estimates.derive(lambda a: a.moment("energy", 4) / a.mean("magnetization")), p @ energy**4 / (p @ size)),
    ):
        assert_agrees(measured[-1], exact, 40_000)
    with pytest.raises(ValueError, match="moments=5"):
        estimates.central_moment("energy", 5)


def test_weights_follow_the_papers_formulas(runs):
    size, z = runs.population_size.astype(float), np.exp(np.cumsum(runs.log_q.astype(float), axis=1))
    earlier = np.cumprod(np.hstack([np.ones((12, 1)), size[:, :-1] / 16]), axis=1)
    for kind, raw in (("free_energy", size * earlier * z), ("simplified", size * z), ("equal", np.ones_like(z))):
        np.testing.assert_allclose(pajax.weights(runs, kind), raw / raw.sum(0), rtol=1e-12)
    weights, estimates = pajax.weights(runs), pajax.estimate(runs)
    log_q = np.log((weights[:, :-1] * np.exp(runs.log_q[:, 1:].astype(float))).sum(0))
    np.testing.assert_allclose(estimates.log_z.value[1:], 16 * np.log(2) + np.cumsum(log_q), rtol=1e-12)
    variance = np.log(z).var(0, ddof=1)
    np.testing.assert_allclose(estimates.effective_runs, 1 / (weights**2).sum(0))
    np.testing.assert_allclose(estimates.predicted_weight_variance, np.expm1(variance) / 144, atol=1e-15)
    np.testing.assert_allclose(estimates.rho_f, 16 * variance, atol=1e-15)


def test_machtas_form_of_the_weighted_free_energy():
    runs = tiny_runs(1, "systematic")[:12]
    own = 16 * np.log(2) + np.cumsum(runs.log_q.astype(float), axis=1)
    np.testing.assert_allclose(pajax.estimate(runs).log_z.value, scipy.special.logsumexp(own, axis=0) - np.log(12))


def test_the_weighted_variance_adds_the_spread_between_runs(runs):
    alone, weights, pooled = pajax.estimate(runs[:, None]), pajax.weights(runs), pajax.estimate(runs)
    configurational = (weights * alone.heat_capacity.value).sum(0)
    between = runs.betas[0] ** 2 * 16 * (weights * (alone.energy.value - pooled.energy.value) ** 2).sum(0)
    np.testing.assert_allclose(pooled.heat_capacity.value, configurational + between, rtol=1e-6)
    assert (pooled.heat_capacity.value[1:] > configurational[1:]).all()
    plain = pajax.estimate(runs, weights="equal").heat_capacity
    np.testing.assert_allclose(plain.value, alone.heat_capacity.value.mean(0), rtol=1e-6)
    np.testing.assert_allclose(plain.error, alone.heat_capacity.value.std(0, ddof=1) / np.sqrt(12), rtol=1e-5)


def test_the_jackknife_is_the_slow_one(runs):
    without = [pajax.estimate(runs[np.arange(12) != left]) for left in range(12)]
    for name in ("log_z", "energy", "heat_capacity", "binder", "entropy"):
        slow = np.sqrt(11) * np.std([getattr(estimates, name).value for estimates in without], axis=0)
        np.testing.assert_allclose(getattr(pajax.estimate(runs), name).error, slow, rtol=1e-8, atol=1e-13)


def test_the_predicted_variance_of_the_weights():
    estimates = pajax.estimate(tiny_runs(1, "systematic"))
    np.testing.assert_allclose(estimates.weight_variance[1], estimates.predicted_weight_variance[1], rtol=0.05)


def test_an_error_that_cannot_be_estimated_is_nan(runs):
    dominated = dataclasses.replace(runs, log_q=runs.log_q + 900 * np.outer(np.arange(12) == 3, np.arange(7) == 4))
    estimates = pajax.estimate(dominated)
    assert np.isfinite(estimates.energy.value).all() and np.isfinite(estimates.log_z.value).all()
    assert np.isnan(estimates.energy.error[4:]).all() and (estimates.energy.error[:4] > 0).all()
    assert np.isnan(estimates.log_z.error[5:]).all()

    pool = tiny_runs(0, "systematic")
    lonely = pajax.estimate(pool[np.flatnonzero(pool.families[:, -1] == 1)[0]])
    assert np.isnan([lonely.energy.error[-1], lonely.log_z.error[-1]]).all() and lonely.energy.error[0] > 0


def test_estimates_under_jit_and_vmap(runs):
    halves = runs[np.arange(12).reshape(2, 6)]
    for kind in ("free_energy", "equal"):
        traced = jax.jit(jax.vmap(functools.partial(pajax.estimate, weights=kind)))(halves)
        for name in ("log_z", "energy", "heat_capacity", "binder"):
            ours, exact = getattr(traced, name), getattr(pajax.estimate(halves, weights=kind), name)
            np.testing.assert_allclose(ours.value, exact.value, rtol=1e-4, atol=1e-5)
            np.testing.assert_allclose(ours.error, exact.error, rtol=1e-3, atol=1e-5)


def test_weights_of_a_large_lattice_keep_their_digits():
    model = pajax.ferromagnet((128, 128))
    runs = pajax.ensemble(KEY, model, np.linspace(0, 0.3, 201), runs=4, population=256, sweeps=1)
    totals = np.cumsum(np.asarray(runs.log_q, float), axis=1)
    exact = scipy.special.softmax(totals, axis=0)
    assert runs.log_q.dtype == np.float32 and totals.max() > 1500 and np.sort(exact[:, -1])[-2] > 0.01
    np.testing.assert_allclose(pajax.weights(runs), exact, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(pajax.weights)(runs), exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.00123, "1.2346(12)"),
        (-0.5, 0.0996, "-0.50(10)"),
        (15218.26, 1.44, "15218.3(1.4)"),
        (15218.26, 144, "15220(140)"),
        (4.381e-7, 1.2e-8, "4.38(12)e-07"),
        (0.25, 0.0, "0.25"),
        (0.25, np.nan, "0.25(?)"),
        (-np.inf, np.nan, "-inf"),
    ],
)
def test_values_are_rounded_to_their_error(value, error, text):
    assert repr(pajax.Measurement(value, error)) == text


def test_tables(runs):
    estimates = pajax.estimate(runs)
    assert repr(estimates.energy[-1]) in str(estimates).splitlines()[-1]
    assert len(estimates.table(3).splitlines()) == 5
    np.testing.assert_array_equal(estimates.to_pandas()["energy_error"], estimates.energy.error)
    assert estimates.to_xarray().binder.sel(beta=0.3, method="nearest") == estimates.binder.value[-1]


def test_bad_arguments(runs):
    with pytest.raises(ValueError, match="weights must be one of"):
        pajax.estimate(runs, weights="plain")
    with pytest.raises(TypeError, match=r"pajax\.merge"):
        pajax.estimate([runs, runs])
    with pytest.raises(ValueError, match="empty"):
        pajax.estimate(runs[:0])
