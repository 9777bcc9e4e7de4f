"""Runs under an umbrella that is set by hand, against enumeration and quadrature."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import pajax
from tests.reference import assert_agrees, assert_boltzmann, assert_identical, boltzmann

KEY, slow, COUPLING = jax.random.key(0), pytest.mark.slow, 2**0.5
GRID, WAVE = pajax.lattice((3, 3)), np.array([[2 * np.pi / 3, 0]])
# From step 8 on, the betas only say where results are wanted. No step is canonical there, not even the last.
BETAS, POINTS = np.linspace(0, 0.9, 36), np.array([0.1, 0.5, 0.77, 0.9])
UMBRELLA = {
    "stiffness": np.interp(np.arange(36), [7, 10, 32, 35], [0, 0.08, 0.08, 0]),
    "centre": np.interp(np.arange(36), [8, 33], [-8, -28]),
    "tilt": np.interp(np.arange(36), [7, 20, 35], [0, 0.2, 0.3]),
}
JOB = {"population": 1024, "sweeps": 6, "umbrella": UMBRELLA, "wavevectors": WAVE, "keep": "all"}


def potts(coupling=COUPLING):
    terms = {"bonds": pajax.Term(GRID.edges, lambda s, t: -1 * (s == t), strength=coupling)}
    terms["field"] = pajax.Term([[0]], lambda s: s == 1, strength=0.25)
    return pajax.hamiltonian(GRID, spins=range(4), terms=terms, observables={"corner": lambda s: s[0, 0] == s[1, 1]})


@functools.cache
def enumerated():
    states = np.array(list(itertools.product(range(4), repeat=9)))
    bonds = -(states[:, GRID.edges[:, 0]] == states[:, GRID.edges[:, 1]]).sum(1)
    phases = np.exp(1j * GRID.positions @ WAVE[0])
    # Two Potts spins count 1 if they are equal, and -1/3 if not. The constant drops out of a wave.
    scattering = 4 / 3 * sum(abs((states == code) @ phases) ** 2 for code in range(4)) / 9
    return COUPLING * bonds + 0.25 * (states[:, 0] == 1), bonds / 9, states[:, 0] == states[:, 4], scattering


@pytest.fixture(scope="module")
def runs():
    return pajax.ensemble(KEY, potts(), BETAS, runs=24, **JOB)


def assert_exact(found, betas, freedom):
    energies, bonds, corner, scattering = enumerated()
    chances = np.array([boltzmann(energies, beta) for beta in betas])
    assert_agrees(found.log_z, scipy.special.logsumexp(-np.outer(betas, energies), axis=1), freedom)
    assert_agrees(found.energy, chances @ energies / 9, freedom)
    assert_agrees(found.heat_capacity, betas**2 * (chances @ energies**2 - (chances @ energies) ** 2) / 9, freedom)
    assert_agrees(found.terms["bonds"], chances @ bonds, freedom)
    assert_agrees(found.observables["corner"], chances @ corner, freedom)
    assert_agrees(found.scattering[:, 0], chances @ scattering, freedom)
    assert not found.doubtful.any()


@pytest.mark.parametrize(("count", "freedom"), [(1, 32), (3, 32), (24, 24)])
def test_every_result_is_exact_at_any_beta(runs, count, freedom):
    assert_exact(pajax.reweight(runs[:count], POINTS), POINTS, freedom)


def test_the_errors_of_one_run_are_the_scatter_of_many(runs):
    each = [pajax.reweight(run, POINTS[2]) for run in runs]
    for name in ("log_z", "energy", "heat_capacity", "scattering"):
        values, errors = np.reshape([(getattr(one, name).value, getattr(one, name).error) for one in each], (-1, 2)).T
        # 23 degrees of freedom give these limits once in 10⁴ times. The error of S(q) is an upper bound.
        assert name == "scattering" or values.std(ddof=1) > 0.48 * errors.mean(), name
        assert values.std(ddof=1) < 1.61 * errors.mean(), name


def test_estimate_peak_and_distribution_are_canonical(runs):
    energies = enumerated()[0]
    np.testing.assert_allclose(pajax.estimate(runs).energy.value[-1], pajax.reweight(runs, 0.9).energy.value, 1e-6)
    levels, counts = np.unique(energies.round(6), return_counts=True)
    betas = np.linspace(0.5, 0.9, 2001)
    chances = scipy.special.softmax(np.log(counts) - np.outer(betas, levels), axis=1)
    assert_agrees(
        pajax.peak(runs).beta, betas[np.argmax(betas**2 * (chances @ levels**2 - (chances @ levels) ** 2))], 24
    )
    found = pajax.distribution(runs, "bonds", 0.77)
    exact = np.array([boltzmann(energies, 0.77)[np.isclose(enumerated()[1], each)].sum() for each in found.values])
    assert_agrees(found.probability[exact > 1e-3], exact[exact > 1e-3], 24)


def test_draws_come_from_all_steps(runs):
    energies, (levels, place) = enumerated()[0], np.unique(enumerated()[0].round(4), return_inverse=True)
    drawn = potts().energy(pajax.draw(KEY, runs, 1000))
    assert_boltzmann(abs(drawn[:, None] - levels).argmin(1), np.bincount(place, boltzmann(energies, 0.9)))
    with pytest.raises(ValueError, match="end under an umbrella"):
        runs.states  # noqa: B018


def test_it_is_saved_merged_resumed_and_extended(runs, tmp_path):
    pajax.save(tmp_path / "runs.npz", runs[:2])
    assert_identical(pajax.merge(pajax.load(tmp_path / "runs.npz"), runs[2:]), jax.device_get(runs))
    for count in (1, 2):
        again = pajax.ensemble(KEY, potts(), BETAS, runs=count, checkpoint=tmp_path / "work", **JOB)
    np.testing.assert_allclose(again.log_q, runs.log_q[:2], atol=1e-4)
    other = JOB | {"umbrella": UMBRELLA | {"tilt": 0}}
    with pytest.raises(ValueError, match="different umbrella"):
        pajax.ensemble(KEY, potts(), BETAS, runs=2, checkpoint=tmp_path / "work", **other)
    with pytest.raises(ValueError, match="different umbrella"):
        pajax.merge(runs, pajax.ensemble(jax.random.key(1), potts(), BETAS, runs=2, **other))
    colder = pajax.extend(runs, potts(), [1.25, 1.4], sweeps=6)
    assert_exact(pajax.reweight(colder, [0.77, 1.3]), np.array([0.77, 1.3]), 24)


def test_an_umbrella_that_stops_short_is_doubted():
    short = {"stiffness": 0.5, "centre": -6.0}
    found = pajax.estimate(pajax.ensemble(KEY, potts(), BETAS, runs=2, **JOB | {"umbrella": short}))
    assert found.doubtful[-1] and not found.doubtful[0]


@slow
def test_under_jit_with_a_traced_umbrella_and_in_64_bits(engine, x64):
    def annealed(stiffness):
        return pajax.ensemble(KEY, potts(), BETAS, runs=12, **JOB | {"umbrella": UMBRELLA | {"stiffness": stiffness}})

    assert_exact(pajax.reweight(jax.jit(annealed)(UMBRELLA["stiffness"]), POINTS), POINTS, 12)


@slow
def test_whole_energies_give_the_density_of_states():
    model = potts(1.0)
    umbrella = {"stiffness": 2 * UMBRELLA["stiffness"], "centre": UMBRELLA["centre"] / COUPLING}
    found = pajax.density_of_states(
        pajax.ensemble(KEY, model, COUPLING * BETAS, runs=16, **JOB | {"umbrella": umbrella})
    )
    energies, bonds, *_ = enumerated()
    levels, counts = np.unique((energies + (1 - COUPLING) * 9 * bonds).round(4), return_counts=True)
    wanted = levels < -2
    np.testing.assert_array_equal(found.energies[found.energies < -2], levels[wanted])
    assert_agrees(found.log_states[found.energies < -2], np.log(counts[wanted]), 16)


def walled(**move):
    """The energy is infinite on half of the prior."""
    return pajax.Target.from_energy(
        sample=lambda key: jax.random.uniform(key, (3,), minval=-1),
        log_prior=lambda x: jnp.where((abs(x) < 1).all(), 0, -jnp.inf),
        energy=lambda x: jnp.where(x[0] > 0, 8 * abs(x).sum(), jnp.inf),
        **move,
    )


@pytest.mark.parametrize("tuned", [False, pytest.param(True, marks=slow)])
def test_a_target_with_walls(tuned):
    betas, steps = np.linspace(0, 0.5, 31), np.arange(31)
    target = pajax.tune(KEY, walled(), betas, population=256) if tuned else walled(step_size=0.2)
    umbrella = {"stiffness": np.interp(steps, [3, 6], [0, 0.15]), "centre": np.interp(steps, [3, 30], [16, 0])}
    found = pajax.reweight(
        pajax.ensemble(KEY, target, betas, runs=12, population=1024, sweeps=8, umbrella=umbrella), 0.4
    )
    assert_agrees(found.log_z, 3 * np.log(-np.expm1(-3.2) / 3.2) - np.log(2), 12)
    assert_agrees(found.energy, 3 / 0.4 - 24 / np.expm1(3.2), 12)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"umbrella": 0.1}, "must be a dict"),
        ({"umbrella": UMBRELLA | {"center": 1}}, "each name in umbrella"),
        ({"umbrella": UMBRELLA | {"stiffness": -1}}, "stiffness must not be negative"),
        ({"umbrella": UMBRELLA | {"tilt": -1}}, "tilt must not be negative"),
        ({"umbrella": UMBRELLA | {"centre": [1, 2]}}, "one for each beta"),
        ({"umbrella": UMBRELLA | {"centre": np.nan}}, "finite"),
        ({"umbrella": UMBRELLA | {"block": 0}}, "block"),
        ({"overlap": True}, "gives no overlap"),
        ({"strengths": {"field": BETAS}}, "strengths that stay"),
        ({"energy_bins": 0}, "histograms"),
        ({"measure_at": [0.5]}, "every step"),
        ({"model": walled(move=lambda key, x, beta: x), "wavevectors": None}, "reversible"),
    ],
)
def test_what_an_umbrella_cannot_do_is_refused(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pajax.anneal(**{"key": KEY, "model": potts(), "betas": BETAS} | JOB | changes)
