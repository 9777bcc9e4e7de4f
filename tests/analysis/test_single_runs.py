import dataclasses

import jax
import numpy as np
import pytest

import pajax
from tests.reference import assert_agrees, bound, data_file, deviations

KEY = jax.random.key(0)
MODEL = pajax.ferromagnet((12, 12))
BETAS = np.linspace(0, 0.5, 26)


@pytest.fixture(scope="module", params=["systematic", pytest.param("multinomial", marks=pytest.mark.slow)])
def runs(request):
    return pajax.ensemble(KEY, MODEL, BETAS, runs=200, population=4096, sweeps=10, resampling=request.param)


def test_two_error_bars_cover_the_exact_values(runs):
    alone, exact = pajax.estimate(runs[:, None]), pajax.exact.solve(MODEL, BETAS)
    for name in ("log_z", "energy", "heat_capacity"):
        covered = np.abs(deviations(getattr(alone, name), getattr(exact, name))[:, 1:]) < 2
        assert 0.90 <= covered[:, -1].mean() <= 0.99 and 0.90 <= covered.mean() <= 0.99
    # A variance from 200 runs has a relative error of sqrt(2 / 199).
    for name in ("rho_f", "effective_population"):
        ratio = np.mean(getattr(alone, name)[:, -1]) / getattr(pajax.estimate(runs), name)[-1]
        assert abs(np.log(ratio * (200 if name == "effective_population" else 1))) < bound(2) * np.sqrt(2 / 199)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_few_runs_are_covered_no_worse_than_one(runs, size):
    groups, exact = runs[np.arange(200 - 200 % size).reshape(-1, size)], pajax.exact.solve(MODEL, BETAS)
    for estimates in (pajax.estimate(groups), pajax.reweight(groups, runs.betas[0])):
        for name in ("log_z", "energy", "heat_capacity"):
            pulls = np.abs(deviations(getattr(estimates, name), getattr(exact, name))[:, 1:])
            assert (pulls < 2).mean() >= 0.90 and pulls.max() < bound(pulls.size, 64)


def test_diagnose_passes_equilibrated_runs(runs):
    assert pajax.diagnose(runs).ok is True
    assert all(pajax.diagnose(run).ok for run in jax.device_get(runs))


@pytest.mark.slow
def test_diagnose_fails_two_sweeps_near_the_critical_point():
    betas = np.arange(131) * 0.005
    runs = pajax.ensemble(KEY, pajax.ferromagnet((64, 64)), betas, runs=10, population=2048, sweeps=2)
    verdict = pajax.diagnose(runs)
    text = " ".join(verdict.findings)
    assert verdict.ok is False and not pajax.diagnose(runs[0]).ok
    assert "Raise the sweeps θ" in text and "number of runs M" in text and "stay dominant" in text
    assert 0.3 < float(text.split()[3]) < 0.46


def test_diagnose_names_large_steps_and_overlaps_from_large_families():
    runs = pajax.ensemble(KEY, MODEL, [0, 0.4, 0.8], runs=2, population=64, sweeps=10, overlap=True)
    text = " ".join(pajax.diagnose(runs).findings)
    assert "number of steps" in text and 'pairs="across"' in text
    assert "of 2 run(s) have a family above R/2" in text
    smaller = " ".join(pajax.diagnose(dataclasses.replace(runs, largest_family=runs.largest_family * 0)).findings)
    assert "overlaps within a run come from a few large families, and weighting" in smaller
    kinds = [{each.kind for each in pajax.diagnose(r).findings} for r in (runs, dataclasses.replace(runs, pairs=None))]
    assert kinds[0] - kinds[1] == {"related_pairs"}


@pytest.mark.slow
def test_the_papers_ferromagnet_job_against_kaufman_and_paising():
    model, theirs = pajax.ferromagnet((64, 64)), np.loadtxt(data_file("MSC_L64_R20000_run_0.dat"))
    betas, steps = theirs[:, 0], [20, 60, 80, 88, 100, 140, 199]
    run = pajax.anneal(KEY, model, betas, population=20_000, sweeps=10, resampling="nearest_integer")
    estimates, exact = pajax.estimate(run), pajax.exact.solve(model, betas[steps])
    assert run.rho_t.max() < 20_000 / 10  # or its own errors would be far too small
    for name in ("log_z", "energy", "heat_capacity"):
        assert_agrees(getattr(estimates, name)[steps], getattr(exact, name), 20)
    # Their one run has ten times our sweeps, so it scatters no more than one of ours.
    for ours, column in ((estimates.energy, 1), (estimates.heat_capacity, 2), (estimates.magnetization, 3)):
        assert_agrees(pajax.Measurement(ours.value, ours.error * np.sqrt(2))[steps], theirs[steps, column], 20)
