import dataclasses

import jax
import numpy as np
import pytest

import pajax
from tests.io.formats.jobs import JOBS
from tests.reference import assert_identical

KEY, BETAS, SWEEPS = jax.random.key(1), np.linspace(0, 1, 6), np.array([9, 1, 0, 3, 2, 1])
SPINS = JOBS["spins"]["model"]


def job(name):
    options = {option: value for option, value in JOBS[name].items() if option not in ("betas", "sweeps", "key")}
    return options | {"keep": "all", "key": KEY}


@pytest.fixture(scope="module")
def warm():
    return pajax.ensemble(betas=BETAS[:3], sweeps=SWEEPS[:3], **job("spins"))


@pytest.mark.parametrize("name", ["spins", *(pytest.param(n, marks=pytest.mark.slow) for n in ("target", "bfloat16"))])
def test_saved_runs_cooled_further_are_those_of_one_call(name, tmp_path):
    whole, model = pajax.ensemble(betas=BETAS, sweeps=SWEEPS, **job(name)), JOBS[name]["model"]
    for number, run in enumerate(pajax.ensemble(betas=BETAS[:3], sweeps=SWEEPS[:3], **job(name))):
        pajax.save(tmp_path / f"{number}.npz", run)
    loaded = pajax.merge(*(pajax.load(tmp_path / f"{number}.npz") for number in range(2)))
    for _ in ("computed", "from the checkpoint"):
        further = {"sweeps": SWEEPS[3:], "batch_size": 1, "checkpoint": tmp_path / "work"}
        assert_identical(pajax.extend(loaded, model, BETAS[3:], **further), whole)
    assert_identical(
        pajax.extend(pajax.extend(loaded[1], model, BETAS[3], sweeps=3), model, BETAS[4:], sweeps=[2, 1]), whole[1]
    )


@pytest.mark.slow
def test_under_jit_and_for_disorder_samples():
    samples = [pajax.spin_glass(pajax.random_couplings(jax.random.key(seed), (4, 4), "gaussian")) for seed in (0, 1)]
    options = {"runs": 2, "population": 32, "sweeps": 2, "keep": "all"}
    warm, whole = (pajax.ensemble(KEY, samples, betas, **options) for betas in (BETAS[:3], BETAS))
    assert_identical(pajax.extend(warm, samples, BETAS[3:], sweeps=2), whole)
    compiled = jax.jit(lambda runs, betas: pajax.extend(runs, samples, betas, sweeps=2))(warm, BETAS[3:])
    np.testing.assert_array_equal(compiled.states, whole.states)
    np.testing.assert_allclose(compiled.log_q, whole.log_q, rtol=1e-6)


def test_refusals(warm):
    for runs, model, betas, message in (
        (dataclasses.replace(warm, kept=None), SPINS, [1], 'pass keep="all"'),
        (warm, SPINS, [0.3], "go on from the runs' last, 0.4"),
        (warm, pajax.ferromagnet((4, 9)), [1], "4x9"),
        (warm, dataclasses.replace(SPINS, couplings=-SPINS.couplings), [1], "not the one"),
        (warm, [SPINS, SPINS], [1], "need one model"),
    ):
        with pytest.raises(ValueError, match=message):
            pajax.extend(runs, model, betas, sweeps=1)


def test_an_observable_is_measured_only_where_asked(warm):
    sparse = pajax.ensemble(betas=BETAS[:3], sweeps=SWEEPS[:3], measure_at=[0.21], **job("spins"))
    found, always = pajax.estimate(sparse), pajax.estimate(warm)
    assert np.isnan(found.observables["corner"].value[[0, 2]]).all()
    assert_identical((found.observables["corner"][1], found.energy), (always.observables["corner"][1], always.energy))
    assert np.isfinite(pajax.reweight(sparse, [0.3]).energy.value).all()
    for measure_at, message in (([2], "measure_at must lie between"), ({"edge": [0]}, "one of 'corner'")):
        with pytest.raises(ValueError, match=message):
            pajax.ensemble(betas=BETAS, sweeps=1, measure_at=measure_at, **job("spins"))


@pytest.mark.slow
def test_an_observable_is_not_computed_elsewhere():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return x["x"]

    target = JOBS["target"]["model"]
    target = pajax.Target(
        sample=target.sample, log_density=target.log_density, move=target.move, observables={"x": counted}
    )
    counts = []
    for measure_at in (BETAS[:1], BETAS[:3]):
        calls.clear()
        jax.block_until_ready(pajax.anneal(KEY, target, BETAS, population=8, sweeps=1, measure_at=measure_at))
        counts.append(len(calls))
    assert counts[1] - counts[0] == 2
