import dataclasses

import chex
import jax
import numpy as np
import pytest

import pajax
from experiments.worked_targets import evidence_by_quadrature, squared_parameters
from tests.reference import (
    FALSE_ALARM,
    all_states,
    assert_boltzmann,
    assert_identical,
    boltzmann,
    bound,
    chi_square_p,
    lattice_energies,
)

KEY, OTHER_KEY = jax.random.split(jax.random.key(0))
COUPLINGS = np.random.default_rng(0).choice([-1, 1], (2, 4, 4))
GLASS, BETAS = pajax.spin_glass(COUPLINGS), np.linspace(0, 0.8, 3)
OPTIONS = {"population": 16, "sweeps": 1, "energy_bins": 0}


@pytest.fixture(scope="module")
def runs():
    return jax.device_get(pajax.ensemble(KEY, GLASS, BETAS, runs=30_000, keep="all", **OPTIONS))


def numbers(states):
    return (states.reshape(len(states), 16) < 0) @ (1 << np.arange(16))


def test_the_theorem_holds_for_drawn_states(runs):
    energies = lattice_energies(COUPLINGS, all_states(16))
    probabilities, (_, level) = boltzmann(energies, 0.8), np.unique(energies, return_inverse=True)
    # Few runs give two draws, so the draws are as good as independent.
    drawn, pooled = numbers(pajax.draw(OTHER_KEY, runs, 3000)), numbers(runs.states[:, 3])
    assert_boltzmann(drawn, probabilities)
    assert_boltzmann(level[drawn], np.bincount(level, probabilities))
    assert chi_square_p(level[pooled], np.bincount(level, probabilities)) < FALSE_ALARM


def test_kept_states_are_the_last_population(runs):
    states = runs[:50].states
    chex.assert_shape(states, (50, 16, 4, 4))
    chex.assert_type(states, np.int8)
    np.testing.assert_allclose(GLASS.energy(states).mean(1) / 16, pajax.estimate(runs[:50, None]).energy.value[:, -1])
    np.testing.assert_array_equal(jax.jit(lambda runs: runs.states)(runs[:50]), states)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(runs[0].kept.states)) == 16 * 4


@pytest.mark.slow
def test_some_states_are_evenly_spaced_and_change_nothing_else(runs, tmp_path):
    some = pajax.ensemble(KEY, GLASS, BETAS, runs=40, keep=4, **OPTIONS)
    np.testing.assert_array_equal(some.log_q, runs.log_q[:40])
    offsets = [
        [(few == every[offset::4]).all() for offset in range(4)]
        for few, every in zip(some.states, runs[:40].states, strict=True)
    ]
    assert np.any(offsets, axis=1).all() and np.any(offsets, axis=0).all()

    pajax.save(tmp_path / "runs.npz", pajax.merge(some, runs[40:50]))
    merged = pajax.load(tmp_path / "runs.npz")
    np.testing.assert_array_equal(merged[:40].states, some.states)
    np.testing.assert_array_equal(merged[40:].states, runs[40:50].states)
    assert set(numbers(pajax.draw(KEY, merged, 999))) <= set(numbers(merged.states.reshape(-1, 16)))


def test_samples_are_drawn_apart_and_under_jit(runs):
    halves = runs[np.arange(20).reshape(2, 10)]
    drawn = pajax.draw(KEY, halves, 30)
    chex.assert_shape(drawn, (2, 30, 4, 4))
    assert set(numbers(drawn[1])) <= set(numbers(runs[10:20].states.reshape(-1, 16)))
    assert_identical(jax.jit(lambda runs: pajax.draw(KEY, runs, 30))(halves), drawn)


@pytest.mark.slow
def test_posterior_samples_give_each_mode_its_share():
    data, count = np.array([1.0, 2.0]), 2000
    options = {"runs": 8000, "population": 32, "sweeps": 3, "keep": 4, "energy_bins": 0}
    samples = pajax.draw(
        OTHER_KEY, pajax.ensemble(KEY, squared_parameters(data), np.linspace(0, 1, 16) ** 4, **options), count
    )
    positive = [evidence_by_quadrature(datum, 0) / evidence_by_quadrature(datum) for datum in data]
    shares = np.outer(*([1 - share, share] for share in positive)).ravel()
    found = np.bincount(np.asarray(samples > 0) @ [2, 1]) / count
    assert (abs(found - shares) < bound(4) * np.sqrt(shares * (1 - shares) / count)).all()


def test_errors_say_to_pass_keep(runs):
    without = dataclasses.replace(runs[:2], kept=None)
    for use in (lambda: without.states, lambda: pajax.draw(KEY, pajax.merge(without, runs[2]), 1)):
        with pytest.raises(ValueError, match='pass keep="all"'):
            use()
    for keep, message in ((17, "at most 16"), (True, "number of states"), ("last", "number of states")):
        with pytest.raises(ValueError, match=message):
            pajax.anneal(KEY, GLASS, BETAS, keep=keep, **OPTIONS)


def test_the_memory_check_counts_kept_states():
    with pytest.raises(MemoryError, match="smaller keep"):
        options = {"runs": 10**5, "population": 10**5, "sweeps": 1, "keep": "all"}
        pajax.ensemble(KEY, pajax.ferromagnet((64, 64)), BETAS, **options)


def test_no_state_repeats_unless_its_run_must_give_more_than_it_kept(runs):
    some = dataclasses.replace(runs[:500], log_q=0 * runs.log_q[:500])
    distinct = dataclasses.replace(some.kept, states=np.arange(8000, dtype=np.uint32).reshape(500, 16, 1))
    assert len(set(numbers(pajax.draw(KEY, dataclasses.replace(some, kept=distinct), 7000)))) == 7000
