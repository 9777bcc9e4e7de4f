import itertools

import jax
import numpy as np
import pytest

import pajax
from tests.reference import all_states, data_file, graph_energies

KEY = jax.random.key(0)
COMPLETE = list(itertools.combinations(range(14), 2))

INSTANCES = [
    ("bqp50_1.qubo", "qubo", 2098),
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
    instance = pajax.read_instance(data_file(name), format, maximize=format == "qubo")
    for seed in range(3):
        best = pajax.minimize(jax.random.key(seed), instance.model)
        assert instance.objective(best.energy) == pytest.approx(optimum, rel=0, abs=1e-4)
