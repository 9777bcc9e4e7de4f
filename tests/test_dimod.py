import unittest

import dimod
import dimod.testing
import numpy as np
import pytest
import scipy.special

import pajax
from tests.reference import assert_boltzmann, bound

pytestmark = pytest.mark.slow
MODEL = dimod.generators.gnp_random_bqm(["a", (1, 2), 7, "d", "e"], 0.8, "BINARY", random_state=0)
MODEL.add_linear_from(dict.fromkeys(MODEL.variables, -1.5))


def test_the_checks_of_dimod():
    sampler = pajax.dimod.PopulationAnnealingSampler
    dimod.testing.assert_sampler_api(sampler())
    case = dimod.testing.load_sampler_bqm_tests(sampler)(type("Case", (unittest.TestCase,), {}))
    result = unittest.defaultTestLoader.loadTestsFromTestCase(case).run(unittest.TestResult())
    assert result.testsRun > 20 and result.errors + result.failures == []


def test_a_final_beta_gives_boltzmann_samples_and_log_z():
    exact, sampler = dimod.ExactSolver().sample(MODEL), pajax.dimod.PopulationAnnealingSampler()
    found = sampler.sample(MODEL, beta_range=(0.1, 1.5), num_reads=2000, seed=0)
    dimod.testing.assert_sampleset_energies(found, MODEL)
    levels = np.sort(exact.record.energy)
    assert_boltzmann(np.searchsorted(levels, found.record.energy - 1e-9), scipy.special.softmax(-1.5 * levels))
    assert abs(found.info["log_z"] - scipy.special.logsumexp(-1.5 * levels)) < bound(1, 16) * found.info["log_z_error"]
    assert found == sampler.sample(MODEL, beta_range=(0.1, 1.5), num_reads=2000, seed=0)
    lowest = sampler.sample(MODEL, num_reads=3, seed=0)
    assert len(lowest) == 3 and lowest.vartype is dimod.BINARY and lowest.first.sample == exact.first.sample


def test_reads_are_independent():
    """Each of 12 free pairs has two ground states. Relatives would share their choices."""
    bonds = {(2 * pair, 2 * pair + 1): -1 for pair in range(12)}
    sampler, reads = pajax.dimod.PopulationAnnealingSampler(), 64
    for options in ({}, {"beta_range": (0, 8)}):
        found = sampler.sample_ising({}, bonds, num_reads=reads, population=32, seed=0, **options)
        assert (found.record.energy == -12).all()
        overlaps = (found.record.sample @ found.record.sample.T.astype(int))[np.triu_indices(reads, 1)] / 2
        # The squares of pairwise overlaps are uncorrelated, with the mean 12 and the variance 2 · 12 · 11.
        assert abs((overlaps**2).mean() - 12) < bound(2) * np.sqrt(264 / len(overlaps))
