import math

import jax
import numpy as np
import pytest
import scipy.stats

import pajax
from pajax.analysis.averaging.inputs import while_populated
from pajax.analysis.averaging.jackknife import jackknife_error
from pajax.analysis.thermal.pooling import pooled_histograms
from tests.reference import FALSE_ALARM, assert_agrees, assert_identical, assert_thermodynamics, bound

KEY = jax.random.key(0)
slow = pytest.mark.slow


def beale(shape, energies):
    counts = pajax.exact.density_of_states(shape)
    return np.array([math.log(counts[energy]) for energy in energies])


@pytest.mark.slow
def test_a_tiny_population_is_right_although_many_runs_die_out(tmp_path):
    model = pajax.ferromagnet((4, 4))
    runs = pajax.microcanonical(KEY, model, runs=4000, population=16, sweeps=2)
    found = pajax.density_of_states(runs)
    low = found.energies <= 8
    assert (pajax.weights(runs)[:, -1] == 0).sum() > 1000 and runs.ok.all()
    assert_agrees(found.log_states[low], beale((4, 4), found.energies[low]), 32)
    assert found.energies[0] == -32 and -28 in found.unreached
    assert sorted([*found.energies, *found.unreached]) == list(range(-32, 33, 4))
    assert_thermodynamics(pajax.reweight(runs, [0.2, 0.44, 0.8]), pajax.exact.solve(model, [0.2, 0.44, 0.8]), 32)
    pajax.save(tmp_path / "runs.npz", runs[:5])
    assert_identical(pajax.load(tmp_path / "runs.npz"), runs[:5])
    with pytest.raises(ValueError, match="use reweight"):
        pajax.estimate(runs)


@slow
@pytest.mark.long
def test_beales_density_of_states_with_honest_errors():
    runs = pajax.microcanonical(KEY, pajax.ferromagnet((32, 32)), runs=16, population=4096, sweeps=3)
    found = pajax.density_of_states(runs)
    # Doubted levels must agree too: dropping replicas alone gives ρ_t ≈ 400 at E = -1000, which is above R / 25.
    compared = (found.energies <= 0) & ((found.energies >= -1000) | ~found.doubtful)
    assert compared.sum() > 250 and found.doubtful[0] and not found.doubtful[compared].all()
    exact = beale((32, 32), found.energies)
    assert_agrees(found.log_states[compared], exact[compared], 16)
    # Errors add up from level to level, so only the steps between levels give independent pulls.
    with np.errstate(divide="ignore", invalid="ignore"):  # a replicate can lack a rare level
        pool = pooled_histograms(while_populated(jax.device_get(runs)), None)
    steps = np.diff((pool.log_states - exact)[:, compared])[:, ::3]
    pulls = scipy.stats.t.cdf(steps[0] / jackknife_error(steps[1:]), 15)
    assert scipy.stats.kstest(pulls, "uniform").pvalue > FALSE_ALARM


@slow
def test_levels_that_no_replica_reached_are_reported_and_cold_results_doubted():
    model = pajax.potts((8, 8), 10)
    runs = pajax.microcanonical(KEY, model, runs=10, population=8, sweeps=lambda ceilings: 1 + (ceilings < -30))
    assert (runs.sweeps[0, 1:] == 1 + (runs.betas[0, 1:] > 30)).all()
    found = pajax.density_of_states(runs)
    assert found.energies[0] > -128 and found.unreached[0] == -128
    assert pajax.reweight(runs, [3]).doubtful.all() and not pajax.diagnose(runs).ok


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (pajax.vector_model((4, 4), 2), "discrete energies"),
        (pajax.ferromagnet((4, 4), field=0.1), "multiples of"),
        (pajax.blume_capel((4, 4), 1.9655), "multiples of"),
    ],
)
def test_models_without_levels_are_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        pajax.microcanonical(KEY, model, runs=2, population=8, sweeps=1)


@slow
def test_ten_potts_states_have_ten_ground_states_and_diagnose_objects_to_a_hasty_anneal():
    model, betas = pajax.potts((8, 8), 10), np.linspace(0, 1.8, 19)
    runs = pajax.microcanonical(KEY, model, runs=12, population=8192, sweeps=10)
    levels = pajax.density_of_states(runs)
    assert levels.energies[:2].tolist() == [-128, -124] and levels.unreached[:3].tolist() == [-127, -126, -125]
    assert_agrees(levels.log_states[:2], np.log([10, 10 * 64 * 9]), 12)
    assert levels.log_states.error[0] < 0.3

    right = pajax.reweight(runs, betas[1:]).energy
    hasty = pajax.estimate(pajax.ensemble(KEY, model, betas, runs=12, population=512, sweeps=1))
    wrong = abs(hasty.energy.value[1:] - right.value) > bound(18, 12) * np.hypot(hasty.energy.error[1:], right.error)
    assert wrong.any() and hasty.doubtful[1:][wrong].all()
