import numpy as np
import pytest
import scipy.special

import pajax
from pajax.exact.fermions import solve_spin_glass
from pajax.exact.kaufman import solve_ferromagnet
from tests.reference import all_states, boltzmann, data_file, graph_energies, lattice_energies

solve = pajax.exact.solve


def totals(energies, beta):
    p = boltzmann(energies, beta)
    return scipy.special.logsumexp(-beta * energies), p @ energies, p @ (energies - p @ energies) ** 2


def transfer_matrix(couplings, beta):
    """ln Z, ⟨E⟩ and var(E), carrying the first two derivatives through the product."""
    rows = all_states(couplings.shape[2])
    value, first, second = np.eye(len(rows)), 0 * np.eye(len(rows)), 0 * np.eye(len(rows))
    log_scale = 0
    for between, along in zip(*couplings, strict=True):
        energy = -((rows * np.roll(rows, -1, 1)) @ along)[:, None] - (rows * between) @ rows.T
        step = np.exp(-beta * energy)
        second = second @ step + 2 * first @ (energy * step) + value @ (energy**2 * step)
        first, value = first @ step + value @ (energy * step), value @ step
        scale = np.trace(value)
        value, first, second, log_scale = value / scale, first / scale, second / scale, log_scale + np.log(scale)
    return log_scale, np.trace(first), np.trace(second) - np.trace(first) ** 2


@pytest.mark.parametrize(("side", "log_z"), [(2, 4.113274), (3, 8.456456), (4, 14.561093)])
def test_known_small_ferromagnets(side, log_z):
    assert solve(pajax.ferromagnet((side, side)), [0.4]).log_z == pytest.approx([log_z], abs=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (4, 1), (2, 2), (3, 3), (2, 5), (5, 3), (4, 4)])
@pytest.mark.parametrize("beta", [-0.3, 0.01, 0.4406867935, 2.5])
def test_kaufman_and_fermions_match_enumeration(shape, beta):
    states, generator = all_states(np.prod(shape)), np.random.default_rng(sum(shape))
    ones = np.ones((2, *shape))
    np.testing.assert_allclose(
        solve_ferromagnet(shape, beta), totals(lattice_energies(ones, states), beta), 1e-9, 1e-12
    )
    for couplings in (ones, generator.normal(size=ones.shape), generator.integers(-1, 2, ones.shape) * 1.0):
        exact = totals(lattice_energies(couplings, states), beta)
        np.testing.assert_allclose(solve_spin_glass(couplings, beta), exact, 1e-9, 1e-12)


def test_enumeration_with_fields_in_several_batches():
    generator = np.random.default_rng(0)
    edges = [(i, j) for i, j in generator.integers(18, size=(50, 2)) if i != j]
    couplings, fields = generator.normal(size=len(edges)), generator.normal(size=18)
    energies, betas = graph_energies(edges, couplings, fields, all_states(18)), np.array([0, 0.5, 40])
    log_z, energy, variance = np.transpose([totals(energies, beta) for beta in betas])
    exact = solve(pajax.ising(edges, couplings, fields), betas)
    np.testing.assert_allclose([exact.log_z, exact.energy], [log_z, energy / 18], atol=1e-10)
    np.testing.assert_allclose(exact.heat_capacity, betas**2 * variance / 18, atol=1e-10)
    np.testing.assert_allclose(exact.free_energy, [-np.inf, *(-log_z[1:] / betas[1:] / 18)])


@pytest.mark.parametrize("shape", [(20, 5), (13, 6), (3, 8)])
def test_frustrated_strips_match_a_transfer_matrix(shape):
    couplings = np.random.default_rng(shape[0]).choice([-1.0, 1.0], (2, *shape))
    exact, spins = solve(pajax.spin_glass(couplings), [0, 0.7, 3]), np.prod(shape)
    for index, beta in enumerate(exact.betas):
        log_z, energy, variance = transfer_matrix(couplings, beta)
        found = (exact.log_z[index], exact.energy[index], exact.heat_capacity[index])
        np.testing.assert_allclose(found, (log_z, energy / spins, beta**2 * variance / spins), atol=1e-9, rtol=0)


@pytest.mark.slow
def test_a_gauge_transformed_large_ferromagnet():
    gauge = np.random.default_rng(0).choice([-1, 1], (32, 32))
    glass = solve(pajax.spin_glass([gauge * np.roll(gauge, -1, axis) for axis in (0, 1)]), [0.44, 3])
    ferromagnet = solve(pajax.ferromagnet((32, 32)), [0.44, 3])
    for name in ("log_z", "energy", "heat_capacity"):
        np.testing.assert_allclose(getattr(glass, name), getattr(ferromagnet, name), rtol=1e-13)


def test_a_ring():
    exact = solve(pajax.ferromagnet((50,)), 0.9)
    assert exact.log_z == pytest.approx(np.log((2 * np.cosh(0.9)) ** 50 + (2 * np.sinh(0.9)) ** 50), rel=1e-14)


def test_todos_table_at_the_critical_point():
    rows = [row for row in np.genfromtxt(data_file("todo_tc_result-p50.dat")) if row[0] <= 1024]
    assert len(rows) > 5
    for side, _, _, _, _, beta, *expected in rows:
        exact = solve(pajax.ferromagnet((int(side),) * 2), beta)
        np.testing.assert_allclose([exact.free_energy, exact.energy, exact.heat_capacity], expected, rtol=1e-12)


def test_middletons_gaussian_sample():
    model = pajax.read_instance(data_file("5x6_gaussian_1"), "spin_glass").model
    assert 30 * solve(model, 1.0).free_energy == pytest.approx(-41.78026361134092, abs=1e-11)


def test_the_published_density_of_states():
    rows = [line.split() for line in data_file("IsingDOS8x8.txt").read_text().splitlines() if line.strip()]
    published = {int(energy): int(count) for energy, count in rows if int(count)}
    assert pajax.exact.density_of_states((8, 8)) == published
    log_z = scipy.special.logsumexp([np.log(float(count)) - 0.5 * energy for energy, count in published.items()])
    assert solve_spin_glass(np.ones((2, 8, 8)), 0.5)[0] == pytest.approx(log_z, abs=1e-12)


def test_the_density_of_states_of_odd_and_large_lattices():
    energies, counts = np.unique(lattice_energies(np.ones((2, 3, 5)), all_states(15)), return_counts=True)
    assert pajax.exact.density_of_states((3, 5)) == dict(zip(energies, counts, strict=True))
    assert sum(pajax.exact.density_of_states((32, 32)).values()) == 2**1024


def test_a_model_with_no_exact_solution():
    with pytest.raises(ValueError, match="at most 28 spins"):
        solve(pajax.ferromagnet((4, 4, 4)), [0.2])
