import socket

import jax
import numpy as np
import pytest

import pajax
from tests.reference import assert_identical, assert_thermodynamics, finished, python

KEY = jax.random.key(3)
BETAS = np.linspace(0, 1, 6)
OPTIONS = {"population": 100, "sweeps": 2, "resampling": "nearest_integer", "overlap": True}
SAMPLES = [pajax.spin_glass(pajax.random_couplings(jax.random.key(seed), (4, 4), "gaussian")) for seed in range(3)]

JOB = """
import sys, jax, numpy as np
if len(sys.argv) > 2:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
import pajax, time
time.sleep(45 * jax.process_index())  # longer than a first collective waits
samples = [pajax.spin_glass(pajax.random_couplings(jax.random.key(seed), (4, 4), "gaussian")) for seed in range(3)]
runs = pajax.ensemble(jax.random.key(3), samples, np.linspace(0, 1, 6), runs=7, population=100, sweeps=2,
                      resampling="nearest_integer", overlap=True, checkpoint=sys.argv[1] + "-checkpoint")
pajax.save(f"{sys.argv[1]}-{jax.process_index()}.npz", runs)
print(jax.device_count(), "devices")
"""


@pytest.fixture(scope="module")
def disordered():
    return pajax.ensemble(KEY, SAMPLES, BETAS, runs=7, **OPTIONS)


def test_a_run_depends_on_its_key_and_not_on_the_batch(disordered):
    key = jax.random.fold_in(KEY, 1)
    for batch_size in (1, 4):
        assert_identical(
            pajax.ensemble(key, SAMPLES[1], BETAS, runs=7, batch_size=batch_size, **OPTIONS), disordered[1]
        )
    assert_identical(pajax.anneal(jax.random.fold_in(key, 5), SAMPLES[1], BETAS, **OPTIONS), disordered[1, 5])
    assert len(np.unique(disordered.population_size)) > 5


@pytest.mark.slow
def test_stacked_samples_and_jit(disordered):
    stacked = jax.vmap(pajax.spin_glass)(np.stack([sample.couplings for sample in SAMPLES]))
    assert_identical(pajax.ensemble(KEY, stacked, BETAS, runs=7, **OPTIONS), disordered)
    compiled = jax.jit(lambda key, models: pajax.ensemble(key, models, BETAS, runs=7, **OPTIONS))(KEY, stacked)
    np.testing.assert_array_equal(compiled.population_size, disordered.population_size)
    np.testing.assert_array_equal(compiled.best_state, disordered.best_state)


def test_each_sample_is_weighted_alone_and_then_averaged():
    runs = pajax.ensemble(KEY, SAMPLES, BETAS, runs=70, batch_size=21, **OPTIONS)
    estimates, overlaps = pajax.estimate(runs), pajax.overlap(runs)
    for index, sample in enumerate(SAMPLES):
        alone = jax.tree.map(lambda leaf, index=index: leaf[index], estimates)
        assert_thermodynamics(alone, pajax.exact.solve(sample, BETAS), 70)
    np.testing.assert_allclose(pajax.weights(runs).sum(1), 1)

    mean, mean_overlap = pajax.disorder_average(estimates), pajax.disorder_average(overlaps)
    np.testing.assert_allclose(mean.energy.value, estimates.energy.value.mean(0))
    np.testing.assert_allclose(mean.energy.error, estimates.energy.value.std(0, ddof=1) / np.sqrt(3))
    np.testing.assert_allclose(mean_overlap.distribution, overlaps.distribution.mean(0))
    ratio = overlaps.mean_fourth.value.mean(0) / overlaps.mean_square.value.mean(0) ** 2
    np.testing.assert_allclose(mean_overlap.binder.value, (3 - ratio) / 2)
    assert pajax.disorder_average(estimates.central_moment("energy", 3)).value.shape == (6,)
    assert estimates.to_pandas().shape[0] == 18 and estimates.to_xarray().energy.dims == ("sample", "beta")

    hardness = pajax.hardness(runs, beta=0.6)
    np.testing.assert_allclose(hardness.rho_t, runs.rho_t[..., 3].mean(1), rtol=1e-5)
    assert (np.diff(hardness.rho_t[hardness.ranking]) < 0).all()
    assert "of 3 samples" in str(pajax.diagnose(runs))
    with pytest.raises(ValueError, match="different models"):
        pajax.estimate(runs[:, 0])
    with pytest.raises(ValueError, match="no axis of disorder samples"):
        pajax.disorder_average(mean)


@pytest.mark.slow
def test_several_devices_give_the_same_runs(disordered, tmp_path):
    assert "4 devices" in finished(python(JOB, tmp_path / "runs", JAX_NUM_CPU_DEVICES="4"))
    assert_identical(pajax.load(tmp_path / "runs-0.npz"), disordered)


@pytest.mark.slow
def test_two_processes_give_the_same_runs_however_late_one_is_and_whatever_their_devices(disordered, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [
        python(JOB, tmp_path / "runs", address, rank, JAX_NUM_CPU_DEVICES=str(1 + 2 * rank)) for rank in range(2)
    ]
    try:
        for rank, process in enumerate(processes):
            assert "4 devices" in finished(process)
            assert_identical(pajax.load(tmp_path / f"runs-{rank}.npz"), disordered)
    finally:
        for process in processes:
            process.kill()


def test_the_progress_bar_shows_time_left_only_when_asked(capsys):
    pajax.ensemble(KEY, SAMPLES, BETAS, runs=7, **OPTIONS)
    jax.eval_shape(lambda: pajax.ensemble(KEY, SAMPLES, BETAS, runs=7, progress=True, **OPTIONS))
    assert capsys.readouterr().err == ""
    pajax.ensemble(KEY, SAMPLES, BETAS, runs=7, progress=True, **OPTIONS)
    assert "126/126 [00:0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"runs": 0}, ValueError, "runs must be at least 1"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"model": []}, ValueError, "empty list"),
        ({"model": [SAMPLES[0], pajax.ferromagnet((2, 8))]}, ValueError, "sample 1 differs from sample 0 in its sites"),
        ({"memory_limit": 1000}, MemoryError, "or set memory_limit"),
        ({"memory_limit": "16G"}, ValueError, "number of bytes"),
        ({"runs": 2 * 10**9}, MemoryError, r"need about [\d,.]+ GB"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        pajax.ensemble(**{"key": KEY, "model": SAMPLES[0], "betas": BETAS, "runs": 2, **OPTIONS, **change})
