"""What pajax does for an accelerator, rehearsed on the CPU. `make gpu SIZE=quick` checks the kernels."""

import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax import _xla
from pajax._loops import Stride, repeat, stride_for
from pajax.execution import budget, checkpoint, devices, driver
from pajax.native.library import library
from tests.reference import assert_identical, finished, python

KEY, MODEL, BETAS = jax.random.key(0), pajax.ferromagnet((3, 5)), np.linspace(0, 0.6, 6)
JOB = {"runs": 6, "population": 100, "sweeps": 2}


@pytest.fixture
def as_gpu(monkeypatch):
    monkeypatch.setenv("PAJAX_AS_GPU", "1")


def test_a_strided_loop_makes_each_pass_once_and_wastes_little():
    def count(times, stride):
        return repeat(
            times, stride, lambda number, active, seen: seen.at[number].add(jnp.int32(active)), np.zeros(64, int)
        )

    for stride in (None, Stride(8, False), Stride(19, True)):
        seen = jax.jit(jax.vmap(lambda times, stride=stride: count(times, stride)))(np.arange(20))
        np.testing.assert_array_equal(seen, np.arange(64)[None] < np.arange(20)[:, None])
    assert stride_for(np.full(9, 10)) == Stride(10, True) and stride_for(np.array([1] * 99 + [3])) is None
    for seed in range(50):
        counts = np.random.default_rng(seed).geometric(1 / (1 + seed), 30)
        if stride := stride_for(counts):
            assert not stride.covers or counts.max() <= stride.size
            assert (stride.size * np.ceil(counts / stride.size)).sum() <= 1.2 * counts.sum()


@pytest.mark.parametrize("length", [1, 65, 5000, 64**3 + 1])
def test_its_sums_are_those_of_numpy(length, as_gpu):
    values = np.random.default_rng(0).integers(2**32, size=length, dtype=np.uint32)
    np.testing.assert_array_equal(jax.jit(lambda: _xla.running_total(values))(), values.cumsum(dtype=np.uint32))
    assert _xla.first_largest(values) == values.argmax()
    found = _xla.reduced(min=[values], sum=[values], max=[-1.0 * values.astype("f4")])
    assert found == [values.min(), values.sum(dtype=np.uint32), -values.min().astype("f4")]


@pytest.mark.slow
def test_strides_change_no_result(as_gpu, monkeypatch):
    target = pajax.Target.from_energy(sample=jax.random.normal, log_prior=lambda x: -x * x / 2, energy=jnp.square)
    ones, uneven = np.ones(2, np.float32), {"sweeps": [0, 9, 3, 16, 7, 15], "dwell": [1, 1, 1, 1, 1, 91]}
    tuning = pajax.records.parts.Tuning(np.float32([0.3, 1]), ones[:, None], ones / 4, np.int32([7, 16]))
    for model in (MODEL, target.with_tuning(tuning)):
        strided = pajax.ensemble(KEY, model, BETAS, **JOB | uneven)
        with monkeypatch.context() as patched:
            patched.setattr("pajax.execution.job.stride_for", lambda *_, **__: None)
            plain = pajax.ensemble(KEY, model, BETAS, **JOB | uneven)
        np.testing.assert_allclose(strided.log_q, plain.log_q, atol=1e-4)
        np.testing.assert_allclose(strided.moments.sums, plain.moments.sums, atol=1e-3)
        np.testing.assert_array_equal(strided.families, plain.families)


def test_batches_halve_when_memory_runs_out_and_no_run_is_lost(monkeypatch, tmp_path):
    expected, run_batch, sizes = pajax.ensemble(KEY, MODEL, BETAS, **JOB, batch_size=3), driver.Driver.run_batch, []

    def scarce(self, runs, earlier):
        sizes.append(self.budget.batch)
        if self.budget.batch > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return run_batch(self, runs, earlier)

    monkeypatch.setattr(driver.Driver, "run_batch", scarce)
    most = 3
    assert_identical(pajax.ensemble(KEY, MODEL, BETAS, **JOB, checkpoint=tmp_path), expected)
    assert sizes == [6, 3, 3] and checkpoint.finished_runs(tmp_path) == 6
    most = 0
    with pytest.raises(MemoryError, match="no memory for one run of population 100"):
        pajax.ensemble(KEY, MODEL, BETAS, **JOB)


@pytest.fixture
def compiled_batches(as_gpu, monkeypatch):
    batches, compiled_for = [], devices.Programs.compiled_for

    def noted(self, job, batch, chunk):
        batches.append((job.settings.population, batch))
        return compiled_for(self, job, batch, chunk)

    monkeypatch.setattr(devices.Programs, "compiled_for", noted)
    return batches


@pytest.mark.slow
def test_one_run_is_measured_before_a_batch_is_compiled(compiled_batches, monkeypatch):
    job = JOB | {"runs": 64, "population": 4096, "lean": True}
    monkeypatch.setattr(budget, "device_memory", lambda device: 2**26)
    assert len(pajax.ensemble(KEY, MODEL, BETAS, **job)) == 64
    assert compiled_batches[0][1] == 1 and 1 < max(batch for _, batch in compiled_batches) < 64


@pytest.mark.slow
def test_simulate_keeps_one_batch_and_resumes_with_all_its_runs(compiled_batches, tmp_path):
    def simulated(error, **more):
        return pajax.simulate(KEY, MODEL, 0.3, errors={"log_z": error}, checkpoint=tmp_path, update="heat_bath", **more)

    first = simulated(0.1)
    second = simulated(first.estimates.log_z.error[0] / 1.5)
    assert second.reached and len(second.runs) > len(first.runs) > 1
    assert len(set(compiled_batches)) == 2, "the pilot's batch, and that of all runs"
    assert len(simulated(1e-6, seconds=0.01).runs) == len(second.runs)


def test_the_host_keeps_its_tabu_search(as_gpu):
    assert pajax.engine(MODEL) == "xla" and library("tabu", for_jax=False).tabu_walk


TWO_CLOCKS = """
import sys, time, jax
jax.distributed.initialize(sys.argv[1], 2, rank := int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import pajax
monotonic = time.monotonic
time.monotonic = lambda: monotonic() * (1 + 2 * rank)
model = pajax.ferromagnet((4, 4), update="heat_bath")
result = pajax.simulate(jax.random.key(0), model, 0.4, errors={"energy": 1e-6}, seconds=40)
lowest = pajax.minimize(jax.random.key(0), model, seconds=3)
print("found", len(result.runs), result.estimates.energy, result.verdict, lowest)
"""


@pytest.mark.slow
def test_processes_with_different_clocks_end_together():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [python(TWO_CLOCKS, address, rank) for rank in range(2)]
    try:
        first, second = (finished(each).split("found")[1].split("families")[0] for each in processes)
    finally:
        for process in processes:
            process.kill()
    assert first == second and "Not reached" in first and "energy=-32" in first
