import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from tests.reference import all_states, assert_agrees, assert_thermodynamics, boltzmann, lattice_energies

KEY = jax.random.key(0)
BETAS = np.linspace(0, 0.4, 9)
OPTIONS = {"runs": 64, "population": 1000, "sweeps": 4}


@pytest.mark.parametrize("shape", [(33,), (5, 9), (2, 1, 2, 2, 2)])
@pytest.mark.slow
def test_lattices_of_any_shape_agree_with_the_exact_solution(shape):
    model = pajax.spin_glass(pajax.random_couplings(KEY, shape), update="heat_bath")
    runs = pajax.ensemble(KEY, model, BETAS, **OPTIONS)
    assert_thermodynamics(pajax.estimate(runs), pajax.exact.solve(model, BETAS), 64)


@pytest.mark.slow
def test_a_dense_graph_agrees_with_the_curie_weiss_sum():
    spins = 200
    model = pajax.ising(list(itertools.combinations(range(spins), 2)), 1 / spins, 0.05)
    estimates = pajax.estimate(pajax.ensemble(KEY, model, BETAS, runs=16, population=512, sweeps=1, batch_size=1))
    total = np.arange(-spins, spins + 1, 2)
    energies = -(total**2 - spins) / (2 * spins) - 0.05 * total
    ways = np.cumprod(np.append(1.0, np.arange(spins, 0, -1) / np.arange(1, spins + 1)))
    assert_agrees(estimates.log_z[1:], np.log(np.exp(-np.outer(BETAS[1:], energies)) @ ways), 16)


@pytest.mark.slow
def test_own_observables_and_moments():
    observables = {"row": lambda spins: spins[0, 0] * spins[0], "first_bond": lambda spins: spins[0, 0] * spins[1, 0]}
    model = pajax.ferromagnet((3, 4), observables=observables)
    runs = pajax.ensemble(KEY, model, BETAS, moments=6, **OPTIONS)
    estimates, states = pajax.estimate(runs), all_states(12)
    energies = lattice_energies(np.ones((2, 3, 4)), states)
    p = boltzmann(energies, 0.4)
    assert set(estimates.observables) == {"row", "first_bond"} and "row[3]" in estimates.table()
    for result in (estimates, pajax.reweight(runs, [0.4])):
        assert_agrees(result.observables["row"][-1, 1:], p @ (states[:, :1] * states[:, 1:4]), 32)
        assert_agrees(result.observables["first_bond"][-1], p @ (states[:, 0] * states[:, 4]), 32)
        assert_agrees(result.central_moment("energy", 6)[-1], p @ ((energies - p @ energies) / 12) ** 6, 32)


def test_which_models_take_the_packed_path():
    signs = pajax.random_couplings(KEY, (4, 4))
    assert pajax.spin_glass(np.asarray(signs, float)).packed and pajax.ising([(0, 1)], -1, [0, 0]).packed
    assert not pajax.spin_glass(2 * signs).packed and not pajax.ising([(0, 1)], -1, [0, 1]).packed
    assert jax.jit(pajax.spin_glass)(signs).packed and not jax.jit(pajax.spin_glass)(signs * 1.0).packed


def test_couplings_join_a_site_to_the_next():
    couplings, states = np.random.default_rng(0).normal(size=(2, 3, 4)), all_states(12)
    np.testing.assert_allclose(
        pajax.spin_glass(couplings).energy(states.reshape(-1, 3, 4)), lattice_energies(couplings, states)
    )


def test_random_couplings():
    for kind, fourth_moment, spread in (("bimodal", 1, 0), ("gaussian", 3, np.sqrt(96))):
        couplings = np.asarray(pajax.random_couplings(KEY, (100, 50), kind))
        assert couplings.shape == (2, 100, 50)
        assert abs(couplings.mean()) < 4 / 100 and abs((couplings**4).mean() - fourth_moment) <= 4 * spread / 100


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pajax.ferromagnet(8), "shape must list"),
        (lambda: pajax.ferromagnet((4, 0)), "each side of shape must be at least 1"),
        (lambda: pajax.ferromagnet((10**6, 10**6)), "at most 10000000"),
        (lambda: pajax.ferromagnet((4, 4), update="worm"), "update must be one of"),
        (lambda: pajax.ferromagnet((4, 4), observables={"energy": jnp.sum}), "rename it"),
        (lambda: pajax.spin_glass(np.ones((4, 4))), r"couplings must have shape \(d, \*shape\)"),
        (lambda: pajax.spin_glass([[1, np.nan]]), r"couplings\[0, 1\] is nan"),
        (lambda: pajax.random_couplings(KEY, (4, 4), "uniform"), "kind must be one of"),
        (lambda: pajax.ising([(0, 1, 2)], 1), r"edges must have shape \(E, 2\)"),
        (lambda: pajax.ising([(0, -1)], 1), r"edges\[0\].*from 0"),
        (lambda: pajax.ising([(0, 1), (2, 2)], 1), r"edges\[1\].*itself"),
        (lambda: pajax.ising([(0, 1)], [1, 1]), r"couplings must have shape \(1,\)"),
        (lambda: pajax.ising([(0, 2)], 1, [1, 1]), r"fields must have shape \(3,\)"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
