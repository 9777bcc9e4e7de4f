import itertools
import types

import jax
import numpy as np
import pytest

import pajax
from experiments import problems
from pajax.optimisation import discrete_search, minimization
from pajax.optimisation.local_search import landscape_of
from pajax.tuning import timing
from tests.reference import all_states, data_file, graph_energies

KEY = jax.random.key(0)
COMPLETE = list(itertools.combinations(range(14), 2))

INSTANCES = [
    ("bqp50_1.qubo", "qubo", 2098),
    ("bqp50-1.sparse", "qubo", -2098),
    ("karate.mtx", "maxcut", 61),
    ("4x4_0.latfile", "ising", -1.3338697 * 16),
    ("chimera128_001.txt", "ising", -210.93333),
    ("t2g10_5555.txt", "maxcut", 6049461),
    ("G11.txt", "maxcut", 564),
    ("G13.txt", "maxcut", 582),
]


@pytest.mark.slow
def test_the_ground_state_at_any_scale():
    couplings, fields = np.split(np.random.default_rng(0).normal(size=105), [91])
    lowest = graph_energies(COMPLETE, couplings, fields, all_states(14)).min()
    for scale in (1e-9, 1e9):
        best = pajax.minimize(KEY, pajax.ising(COMPLETE, scale * couplings, scale * fields), population=256, sweeps=2)
        assert best.energy == pytest.approx(scale * lowest, rel=1e-13)
        assert graph_energies(COMPLETE, couplings, fields, best.state[None]) == pytest.approx(lowest)
        assert 1 < best.families <= best.run.families[-1]


@pytest.mark.slow
def test_integer_weights_above_two_to_the_24_stay_exact():
    generator = np.random.default_rng(1)
    weights = generator.choice([-1, 1], 91) * (2**30 + generator.integers(8, size=91))
    best = pajax.minimize(KEY, pajax.ising(COMPLETE, weights, np.zeros(14)), population=256, sweeps=2)
    assert best.energy == graph_energies(COMPLETE, weights, np.zeros(14, int), all_states(14)).min()


def test_spins_without_couplings():
    best = pajax.minimize(KEY, pajax.ising([], [], num_spins=3), population=8)
    assert best.energy == 0 and best.families == 8


@pytest.mark.parametrize(("name", "format", "optimum"), INSTANCES)
@pytest.mark.slow
def test_published_optima(name, format, optimum):
    instance = pajax.read_instance(data_file(name), format, maximize=name.endswith("qubo"))
    for seed in range(2):
        best = pajax.minimize(jax.random.key(seed), instance.model)
        assert instance.objective(best.energy) == pytest.approx(optimum, rel=0, abs=1e-4)


@pytest.mark.parametrize(("make", "size"), [(problems.one_hot, 20), (problems.assignment, 10)])
@pytest.mark.slow
def test_constraints_of_any_strength_are_crossed(make, size):
    for seed, penalty in enumerate((10, 100, 1e3, 1e6)):
        matrix, optimum = make(size, penalty, seed)
        instance = pajax.as_instance(matrix, "qubo")
        assert instance.objective(pajax.minimize(KEY, instance.model, population=256, sweeps=2).energy) == optimum


def test_a_state_takes_over_just_the_parts_that_improve_it():
    for seed in range(20):
        generator = np.random.default_rng(seed)
        edges = np.array([(0, 1), (1, 2)])[None] + 3 * np.arange(5)[:, None, None]
        model = pajax.ising(edges.reshape(-1, 2), generator.normal(size=10), generator.normal(size=15))
        states = all_states(15)
        ground, start = states[model.energy(states).argmin()], states[generator.integers(2**15)]
        assert model.energy(landscape_of(model.hamiltonian()).with_parts_of(start, [ground])) == pytest.approx(
            model.energy(ground)
        )
        np.testing.assert_array_equal(landscape_of(model.hamiltonian()).with_parts_of(ground, [start]), ground)


def test_walks_settle_an_easy_problem_and_leave_a_hard_one_to_the_anneal(monkeypatch):
    matrix, optimum = problems.assignment(10, 1000)
    instance, anneals = pajax.as_instance(matrix, "qubo"), []
    monkeypatch.setattr(discrete_search.Search, "once", lambda *arguments: anneals.append(arguments))
    found = [pajax.minimize(jax.random.key(seed), instance.model) for seed in range(5)]
    assert all(instance.objective(best.energy) == optimum and best.families >= 8 for best in found) and not anneals
    pajax.minimize(KEY, pajax.spin_glass(pajax.random_couplings(KEY, (20, 20), "gaussian")))
    assert len(anneals) == 1


@pytest.mark.parametrize("edges", [COMPLETE, COMPLETE[:5]], ids=["dense", "sparse"])
def test_tabu_search_finds_the_ground_state(edges, engine):
    generator = np.random.default_rng(2)
    couplings, fields = generator.normal(size=len(edges)), generator.normal(size=14)
    landscape = landscape_of(pajax.ising(edges, couplings, fields).hamiltonian())
    found = landscape.tabu_search(generator.choice([-1, 1], (32, 14)), 500, generator)
    assert landscape.energies(found).min() == pytest.approx(
        graph_energies(edges, couplings, fields, all_states(14)).min()
    )


@pytest.mark.slow
def test_a_timed_search_spends_its_time_on_growing_restarts(monkeypatch):
    clock, anneal = [0.0], discrete_search.Search.anneal

    def anneal_on_the_clock(search, runs, population, sweeps, deadline=np.inf, **alike):
        clock.append(min(clock[-1] + np.max(sweeps), deadline))
        if clock[-1] == deadline:
            raise TimeoutError
        return anneal(search, runs, population, sweeps, **alike)

    for module in (discrete_search, minimization, timing):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=lambda: clock[-1]))
    monkeypatch.setattr(discrete_search.Search, "anneal", anneal_on_the_clock)
    couplings = np.random.default_rng(2).normal(size=91)
    best = pajax.minimize(KEY, pajax.ising(COMPLETE, couplings), population=128, seconds=60)
    assert best.energy == pytest.approx(graph_energies(COMPLETE, couplings, np.zeros(14), all_states(14)).min())
    assert np.diff(clock)[:5].tolist() == [2, 2, 6, 18, 20] and clock[-1] == 60
    with pytest.raises(ValueError, match="seconds must be one positive"):
        pajax.minimize(KEY, pajax.ising(COMPLETE, couplings), seconds=0)


@pytest.mark.slow
def test_a_search_that_is_out_of_time_before_any_anneal_gives_a_local_minimum():
    model = pajax.ising(COMPLETE, np.random.default_rng(2).normal(size=91))
    best = pajax.minimize(KEY, model, seconds=1e-3)
    assert (model.energy(best.state[None] * (1 - 2 * np.eye(14))) > best.energy).all()
    assert best.run.best_energy <= best.energy + 1e-4


@pytest.mark.parametrize("states", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_it_anneals_although_the_time_is_up(states):
    model = pajax.ferromagnet((24, 24)) if states == 2 else pajax.potts((24, 24), 3)
    # At the worst, two walls wind around the torus in each direction.
    assert pajax.minimize(jax.random.key(0), model, seconds=1e-3).energy <= -2 * 24**2 + 4 * 24 * 2 / (states - 1)


@pytest.mark.slow
@pytest.mark.parametrize(("format", "degree", "lowest"), [("ising", 60, -4.5), ("qubo", 30, -1.5)])
def test_a_monomial_of_a_high_degree(format, degree, lowest):
    instance = pajax.as_instance({tuple(range(degree)): -3, (0, 1): 1, (5,): 0.5}, format)
    assert instance.objective(pajax.minimize(jax.random.key(0), instance.model).energy) == lowest


def test_unit_vectors_reach_their_ground_state():
    """On the triangular lattice, neighbours of an antiferromagnet stand at 120°."""
    grid = pajax.lattice((3, 6), kind="triangular")
    model = pajax.hamiltonian(
        grid, spins=pajax.unit_vectors(2), terms={"j": pajax.Term(grid.edges, lambda s, t: s @ t)}
    )
    best = pajax.minimize(KEY, model)
    assert best.energy == model.energy(best.state) == pytest.approx(-len(grid.edges) / 2, rel=1e-6)
    assert best.families > 1 and best.energy <= best.run.best_energy + 1e-4


def test_a_target_reaches_its_lowest_energy_inside_its_prior(tmp_path):
    """The deepest of many wells lies outside, and the next one is at x = (1, 1)."""

    def energy(state):
        return ((state["x"] - 1) ** 2 - jax.numpy.cos(9 * (state["x"] - 1))).sum() - 50 * (state["x"] > 2).all()

    target = pajax.Target.from_energy(
        sample=lambda key: {"x": jax.random.uniform(key, (2,), minval=-2, maxval=2)},
        log_prior=lambda state: jax.numpy.where((abs(state["x"]) < 2).all(), 0, -np.inf),
        energy=energy,
    )
    best = pajax.minimize(KEY, target)
    assert best.energy == pytest.approx(-2, abs=1e-6)
    np.testing.assert_allclose(best.state["x"], 1, atol=1e-3)
    pajax.save(tmp_path / "run.npz", best.run)
    run = pajax.load(tmp_path / "run.npz")
    np.testing.assert_allclose([run.best_energy, energy(run.best_state)], -2, atol=1e-3)
    with pytest.raises(TypeError, match="needs an energy"):
        pajax.minimize(KEY, pajax.Target(sample=jax.random.normal, log_density=lambda x, beta: -(1 + beta) * x**2))
