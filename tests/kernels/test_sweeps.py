import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax.kernels import sweeps
from pajax.kernels.packing import unpack_spins, words_by_replica
from tests.reference import all_states, assert_boltzmann, boltzmann, graph_energies, lattice_energies

RNG = np.random.default_rng(0)
IRREGULAR = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (3, 4), (3, 5), (5, 0), (3, 1)]  # and spin 6 is alone
HUB = [(0, 1 + index % 5) for index in range(17)] + [(1, 2), (3, 4)]


def lattice(couplings, update):
    return pajax.spin_glass(couplings, update=update), lattice_energies(couplings, all_states(couplings[0].size))


def graph(edges, couplings, fields, update):
    model = pajax.ising(edges, couplings, fields, update=update)
    return model, graph_energies(edges, couplings, fields, all_states(len(fields)))


def signs(*shape):
    return RNG.choice([-1.0, 1.0], shape)


CASES = {
    "odd torus": lattice(signs(2, 3, 3), "metropolis"),
    "checkerboard": lattice(np.ones((2, 2, 4)), "metropolis"),
    "cube": lattice(signs(3, 2, 2, 2), "heat_bath"),
    "ring with self-bonds": lattice(signs(2, 7, 1), "heat_bath"),
    "gaussian": lattice(RNG.normal(size=(2, 2, 3)), "metropolis"),
    "irregular": graph(IRREGULAR, signs(9), np.zeros(7), "metropolis"),
    "irregular heat bath": graph(IRREGULAR, signs(9), np.zeros(7), "heat_bath"),
    "fields": graph(IRREGULAR, RNG.normal(size=9), RNG.normal(size=7), "heat_bath"),
    "hub": graph(HUB, signs(19), np.zeros(6), "metropolis"),
}


def sweeper(model, count):
    @jax.jit
    def sweep(key, packed, beta, times):
        replicas = model._initial(key, count)
        replicas = replicas if packed is None else replicas._replace(packed=packed)
        return model._propagate(key, replicas, jnp.arange(count), beta, times)

    return sweep


@pytest.mark.parametrize("name", CASES)
def test_sweeps_keep_the_boltzmann_distribution(name):
    (model, energies), beta, lanes = CASES[name], 0.35, 2**15
    probabilities = boltzmann(energies, beta)
    start = np.random.default_rng(1).choice(len(energies), (1, 1, 32, lanes), p=probabilities).astype(np.uint32)
    tiles, tile_lanes = sweeps.tiling(32 * lanes, 1)
    start = start.reshape(tiles, 1, 32, tile_lanes)
    sweep = sweeper(model, 32 * lanes)
    swept = sweep(jax.random.key(2), start, beta, 3)
    states = words_by_replica(np.asarray(swept.packed))[:, 0]
    # One replica from each word, since the replicas of a word share random bits.
    independent = 32 * np.arange(lanes) + np.arange(lanes) % 32
    assert_boltzmann(states[independent], probabilities)
    assert (states != words_by_replica(start)[:, 0]).mean() > 0.5
    np.testing.assert_allclose(swept.energy, energies[states], atol=1e-5)
    np.testing.assert_array_equal(swept.down, np.bitwise_count(states))
    if model.update == "heat_bath":
        relaxed = sweep(jax.random.key(3), np.zeros_like(start), beta, 60)
        assert_boltzmann(words_by_replica(np.asarray(relaxed.packed))[independent, 0], probabilities)


def test_metropolis_at_beta_zero_negates_the_state():
    sweep = sweeper(pajax.ferromagnet((5, 7)), 40)
    before, after = (sweep(jax.random.key(0), None, 0.0, times).packed for times in (0, 1))
    spins = [unpack_spins(jnp.asarray(words_by_replica(np.asarray(packed))[:40]), 35) for packed in (before, after)]
    np.testing.assert_array_equal(spins[0], -spins[1])


def test_tiles_change_nothing_and_the_accelerator_branch_agrees(monkeypatch):
    model, results = pajax.spin_glass(signs(2, 9, 8)), []
    for words in (2**17, 2**10):
        monkeypatch.setattr(sweeps, "TILE_WORDS", words)
        results.append(sweeper(model, 2000)(jax.random.key(0), None, 0.4, 2))
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands))
    results.append(sweeper(model, 2000)(jax.random.key(0), None, 0.4, 2))
    assert [len(result.packed) for result in results] == [1, 4, 4]
    for result in results[1:]:
        np.testing.assert_array_equal(result.energy, results[0].energy)
        np.testing.assert_array_equal(*(words_by_replica(np.asarray(r.packed))[:2000] for r in (result, results[0])))


def assert_sound_plan(graph):
    plan, visited = graph.plan(True), []
    for group in plan.groups:
        blocks, _, size = group.neighbours.shape
        for block in range(blocks):
            slots = group.first_slot + block * size + np.arange(size)
            assert not np.isin(group.neighbours[block][group.bonds[block] >= 0], slots).any()
            visited += [slot for slot in slots if plan.slot_of_site[plan.site_of_slot[slot]] == slot]
    assert sorted(plan.site_of_slot[visited]) == list(range(graph.num_spins))
    return plan


def test_no_block_of_a_lattice_holds_neighbours():
    for dimensions in (1, 2, 3):
        for shape in itertools.product(range(1, 8), repeat=dimensions):
            assert_sound_plan(pajax.ferromagnet(shape)._graph)


def test_no_block_of_a_random_graph_holds_neighbours():
    for seed in range(30):
        generator = np.random.default_rng(seed)
        edges = (generator.random((generator.integers(1, 400), 2)) ** 3 * 60).astype(int)
        assert_sound_plan(pajax.ising(edges[edges[:, 0] != edges[:, 1]], 1.0, num_spins=64)._graph)


def test_a_hub_does_not_widen_every_table():
    star = pajax.ising([(0, leaf) for leaf in range(1, 5000)], 1.0)
    assert sum(group.bonds.size for group in assert_sound_plan(star._graph).groups) < 4 * 5000
