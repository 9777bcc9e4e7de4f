import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax._loops import Stride
from pajax.engines.protocol import Strides, Sweeps
from pajax.engines.xla import tiles
from tests.reference import (
    all_states,
    as_words,
    assert_boltzmann,
    assert_sound_plan,
    boltzmann,
    graph_energies,
    kernels_of,
    lattice_energies,
    prepared,
    sweeper,
    words_by_replica,
)

RNG = np.random.default_rng(0)
IRREGULAR = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (3, 4), (3, 5), (5, 0), (3, 1)]  # and spin 6 is alone
RING, COMPLETE = [(i, (i + 1) % 6) for i in range(6)], list(itertools.combinations(range(7), 2))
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
    "diluted": lattice(0.7 * signs(2, 3, 3) * (RNG.random((2, 3, 3)) < 0.7), "metropolis"),
    "weak equal fields": graph(RING, signs(6), 0.6 * signs(6), "metropolis"),
    "strong fields": graph(IRREGULAR, 0.5 * signs(9), 1.5 * RNG.normal(size=7), "metropolis"),
    "equal fields heat bath": graph(IRREGULAR, signs(9), np.full(7, 0.4), "heat_bath"),
    "real, narrow": graph(HUB[8:], RNG.normal(size=11), RNG.normal(size=6), "metropolis"),
    "real, wide": graph(HUB, RNG.normal(size=19) / 2, np.zeros(6), "heat_bath"),
    "dense": graph(COMPLETE * 11, RNG.normal(size=231) / 6, RNG.normal(size=7), "metropolis"),
    "dense heat bath": graph(COMPLETE * 11, RNG.normal(size=231) / 6, np.zeros(7), "heat_bath"),
    "two sizes": graph(HUB, np.tile([0.3, -0.5], 10)[:19], np.zeros(6), "metropolis"),
}


def test_the_cases_reach_every_kernel():
    used = set().union(*(kernels_of(model) for model, _ in CASES.values()))
    assert used == {"Counting", "tabulated", "real", "DenseKernel"}
    assert {prepared(model)[1].engine.backend.kernel for model, _ in CASES.values()} == {"products", "lookups"}


def tile_sweeper(model, count, fixed=None):
    model, settings = prepared(model, count)

    @jax.jit
    def sweep(key, packed, beta, times):
        replicas = settings.engine.initial(model, key, count)
        replicas = replicas if packed is None else replicas._replace(words=packed)
        return settings.engine.advance(
            model, key, replicas, jnp.arange(count), jnp.asarray(beta), Sweeps(times, Strides(fixed))
        )

    return sweep


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "dense heat bath")) for n in CASES])
def test_sweeps_keep_the_boltzmann_distribution(name, engine):
    assert pajax.engine(CASES[name][0]) == engine
    (model, energies), beta, lanes = CASES[name], 0.35, 2**15
    probabilities, sweep = boltzmann(energies, beta), sweeper(model, 32 * lanes)

    def swept(start, sweeps):
        spins, measured = sweep(start[:, None].astype(np.uint32), beta, sweeps)
        return (spins.reshape(len(start), -1) < 0) @ 2 ** np.arange(model.num_spins), measured

    start = np.random.default_rng(1).choice(len(energies), 32 * lanes, p=probabilities)
    states, measured = swept(start, 3)
    # One replica from each word, since the replicas of a word share random bits.
    independent = 32 * np.arange(lanes) + np.arange(lanes) % 32
    assert_boltzmann(states[independent], probabilities)
    assert (states != start).mean() > 0.5
    np.testing.assert_allclose(measured["energy"], energies[states], atol=1e-5)
    np.testing.assert_array_equal(measured["magnetization"], abs(all_states(model.num_spins).sum(1))[states])
    if model.update == "heat_bath":
        assert_boltzmann(swept(0 * start, 60)[0][independent], probabilities)


def test_metropolis_at_beta_zero_negates_the_state(engine):
    codes = np.random.default_rng(0).integers(2, size=(40, 35))
    after = sweeper(pajax.ferromagnet((5, 7)), 40)(as_words(codes, 2), 0, 1)[0]
    np.testing.assert_array_equal(after.reshape(40, 35), 2 * codes - 1)


@pytest.mark.parametrize(
    "couplings", [signs(2, 9, 8), pytest.param(RNG.integers(9, size=(4, 3, 3, 4, 2)) / 8, marks=pytest.mark.slow)]
)
def test_tiles_change_nothing_and_the_accelerator_branch_agrees(couplings, monkeypatch, on_xla):
    model, results = pajax.spin_glass(couplings), []
    for words in (2**17, 2**10):
        monkeypatch.setattr(tiles, "TILE_WORDS", words)
        results.append(tile_sweeper(model, 2000)(jax.random.key(0), None, 0.4, 2))
    monkeypatch.setenv("PAJAX_AS_GPU", "1")
    # The third sweep is compiled in, but not active.
    results.append(tile_sweeper(model, 2000, fixed=Stride(3, True))(jax.random.key(0), None, 0.4, 2))
    assert [len(result.words) for result in results] == [1, 4, 4]
    for result in results[1:]:
        np.testing.assert_array_equal(result.measured["energy"], results[0].measured["energy"])
        np.testing.assert_array_equal(*(words_by_replica(np.asarray(r.words))[:2000] for r in (result, results[0])))


def test_no_block_of_a_lattice_holds_neighbours():
    for dimensions in (1, 2, 3):
        for shape in itertools.product(range(1, 8), repeat=dimensions):
            assert_sound_plan(pajax.ferromagnet(shape))


def test_no_block_of_a_random_graph_holds_neighbours():
    for seed in range(30):
        generator = np.random.default_rng(seed)
        edges = (generator.random((generator.integers(1, 400), 2)) ** 3 * 60).astype(int)
        assert_sound_plan(pajax.ising(edges[edges[:, 0] != edges[:, 1]], 1.0, num_spins=64))


def test_a_hub_does_not_widen_every_table():
    star = pajax.ising([(0, leaf) for leaf in range(1, 5000)], 1.0)
    assert sum(group.joined.rows.size for group in assert_sound_plan(star).groups) < 4 * 5000
