import errno
import os
import platform
import signal
import stat

import jax
import numpy as np
import pytest

import pajax
from pajax.execution import checkpoint
from tests.execution.watching import watch_single_steps
from tests.io.formats.jobs import JOBS
from tests.reference import assert_identical, finished, python

JOB = {
    "key": jax.random.key(0),
    "model": pajax.ferromagnet((6, 6)),
    "betas": np.linspace(0, 1, 6),
    "runs": 4,
    "population": 64,
    "sweeps": 2,
    "batch_size": 2,
}

# The job signals itself at its n-th write: while half of the file is written, or just after the write.
INTERRUPTED = """
import io, itertools, os, signal, sys, threading, time, jax, numpy as np, pajax
from pajax.execution import budget, checkpoint
folder, fatal, moment, number = sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4])
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
budget._CHUNK_SECONDS = checkpoint._LEAST_SECONDS = checkpoint._SECONDS_PER_SECOND_WRITING = 0
writes, savez, replace, one_at_a_time = itertools.count(1), np.savez, os.replace, threading.Lock()

def half_savez(file, **arrays):
    if next(writes) == fatal:
        whole = io.BytesIO()
        savez(whole, **arrays)
        file.write(whole.getvalue()[: whole.tell() // 2])
        file.flush()
        os.kill(os.getpid(), number)
    savez(file, **arrays)

def last_replace(old, new):
    with one_at_a_time:
        replace(old, new)
        if next(writes) == fatal:
            os.kill(os.getpid(), number)
            time.sleep(1)

np.savez, os.replace = (half_savez, replace) if moment == "during" else (savez, last_replace)
pajax.ensemble(jax.random.key(0), pajax.ferromagnet((6, 6)), np.linspace(0, 1, 6), runs=4, population=64,
               sweeps=2, batch_size=2, checkpoint=folder)
"""


@pytest.fixture(autouse=True)
def chunks(monkeypatch):
    """One step a chunk, each followed by a write. The list grows with every step taken."""
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_SECONDS_PER_SECOND_WRITING", 0)
    computed = []

    def count(state, steps):
        if not steps.idle[0]:
            computed.append(len(state.key))

    watch_single_steps(monkeypatch, count)
    return computed


@pytest.mark.parametrize(
    ("write", "moment", "number"),
    [
        pytest.param(1, "during", signal.SIGKILL, marks=pytest.mark.slow),
        (6, "during", signal.SIGKILL),
        pytest.param(12, "after", signal.SIGKILL, marks=pytest.mark.slow),
        pytest.param(4, "after", signal.SIGINT, marks=pytest.mark.slow),
    ],
)
def test_a_killed_job_resumes_identically(write, moment, number, tmp_path, chunks):
    finished(python(INTERRUPTED, tmp_path, write, moment, int(number)), status=-number)
    assert moment == "after" or list(tmp_path.glob(".*unfinished"))
    resumed = pajax.ensemble(**JOB, checkpoint=tmp_path)
    # Each write but the first saved a chunk; another thread's write may have been under way too.
    assert 0 < len(chunks) <= min(10, 12 - (write - 3))
    assert_identical(resumed, pajax.ensemble(**JOB))
    assert sorted(path.name.split("-")[0] for path in tmp_path.iterdir()) == ["finished", "finished", "job.npz"]


def stop_at_the_first_finished_batch(monkeypatch, folder, saved, job=JOB):
    write_arrays = checkpoint.write_arrays

    def stopping(path, arrays):
        last = path.name.startswith("finished")
        if saved or not last:
            write_arrays(path, arrays)
        if last:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write_arrays", stopping)
        pajax.ensemble(**job, checkpoint=folder)
    assert list(folder.glob("partial-*"))


def test_progress_is_removed_after_a_stop_just_behind_the_last_write(tmp_path, monkeypatch):
    stop_at_the_first_finished_batch(monkeypatch, tmp_path, saved=True)
    pajax.ensemble(**JOB, checkpoint=tmp_path)
    assert not list(tmp_path.glob("partial-*"))


def test_progress_stays_until_all_its_runs_are_finished(tmp_path, monkeypatch):
    stop_at_the_first_finished_batch(monkeypatch, tmp_path, saved=False)
    progress = set(tmp_path.glob("partial-*"))
    pajax.ensemble(**JOB | {"runs": 1}, checkpoint=tmp_path)
    assert set(tmp_path.glob("partial-*")) == progress
    pajax.ensemble(**JOB, checkpoint=tmp_path)
    assert not list(tmp_path.glob("partial-*"))


@pytest.mark.parametrize("change", [{"runs": 1, "batch_size": 2}, {"runs": 3, "batch_size": 1}, {"runs": 4}], ids=str)
def test_other_batches_go_on_from_the_progress(change, tmp_path, monkeypatch, chunks):
    stop_at_the_first_finished_batch(monkeypatch, tmp_path, saved=False, job=JOB | {"runs": 2})
    chunks.clear()
    resumed = pajax.ensemble(**JOB | change, checkpoint=tmp_path)
    # Two runs lack only their last step.
    assert sum(chunks) == min(2, change["runs"]) + 5 * max(0, change["runs"] - 2)
    assert_identical(resumed, pajax.ensemble(**JOB)[: change["runs"]])


def test_the_folder_is_synced_after_each_rename(tmp_path, monkeypatch):
    events, replace, fsync = [], os.replace, os.fsync
    monkeypatch.setattr(os, "replace", lambda *paths: events.append("rename") or replace(*paths))
    monkeypatch.setattr(os, "fsync", lambda file: events.append(stat.S_ISDIR(os.fstat(file).st_mode)) or fsync(file))
    pajax.ensemble(**JOB | {"runs": 2}, checkpoint=tmp_path)
    assert events == [True] + [False, "rename", True] * 7


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, chunks):
    savez, written = np.savez, []

    def filling(file, **arrays):
        written.append(1)
        if len(written) > 5:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(np, "savez", filling)
        pajax.ensemble(**JOB, checkpoint=tmp_path)
    chunks.clear()
    resumed = pajax.ensemble(**JOB, checkpoint=tmp_path)
    assert len(chunks) in (7, 8)  # the first write of each batch holds no step
    assert_identical(resumed, pajax.ensemble(**JOB))


def test_only_new_runs_are_computed(tmp_path, chunks):
    expected = pajax.ensemble(**JOB | {"runs": 6})
    for runs, cost in ((4, 10), (4, 0), (6, 5), (3, 0)):
        chunks.clear()
        assert_identical(pajax.ensemble(**JOB | {"runs": runs}, checkpoint=tmp_path), expected[:runs])
        assert len(chunks) == cost


def test_a_damaged_file_is_computed_again(tmp_path):
    expected = pajax.ensemble(**JOB, checkpoint=tmp_path)
    path = next(tmp_path.glob("finished-*"))
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.warns(UserWarning, match="computed again"):
        assert_identical(pajax.ensemble(**JOB, checkpoint=tmp_path), expected)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"sweeps": 3}, r"sweeps \(2, and now 3\)"),
        ({"population": 65}, "population"),
        ({"resampling": "residual"}, "resampling"),
        ({"overlap": True}, "overlap"),
        ({"betas": np.linspace(0, 2, 6)}, "betas"),
        ({"model": pajax.ferromagnet((4, 9))}, "model"),
        ({"model": pajax.spin_glass(-np.ones((2, 6, 6)))}, "model"),
        ({"model": pajax.ferromagnet((6, 6), update="heat_bath")}, "model parameters or move"),
    ],
)
def test_other_settings_are_refused_even_without_the_job_file(change, name, tmp_path, monkeypatch):
    stop_at_the_first_finished_batch(monkeypatch, tmp_path, saved=False)
    for _ in ("with it", "without"):
        with pytest.raises(ValueError, match=f"different {name}"):
            pajax.ensemble(**JOB | change, checkpoint=tmp_path)
        (tmp_path / "job.npz").unlink(missing_ok=True)


def test_a_damaged_job_file_costs_no_work(tmp_path, chunks):
    expected = pajax.ensemble(**JOB, checkpoint=tmp_path)
    (tmp_path / "job.npz").write_bytes(b"PK")
    chunks.clear()
    with pytest.warns(UserWarning, match="no run is lost"):
        assert_identical(pajax.ensemble(**JOB, checkpoint=tmp_path), expected)
    assert chunks == []


def test_a_stray_file_of_another_job_is_neither_used_nor_removed(tmp_path, monkeypatch):
    other = JOB | {"model": pajax.spin_glass(-np.ones((2, 6, 6)))}
    stop_at_the_first_finished_batch(monkeypatch, tmp_path / "other", saved=False, job=other)
    pajax.ensemble(**JOB | {"runs": 2}, checkpoint=tmp_path)
    strays = [path.rename(tmp_path / path.name) for path in tmp_path.glob("other/partial-*")]
    for path in tmp_path.glob("finished-*"):
        path.unlink()
    with pytest.warns(UserWarning, match="left alone"):
        assert_identical(pajax.ensemble(**JOB, checkpoint=tmp_path), pajax.ensemble(**JOB))
    assert all(path.exists() for path in strays)


def test_samples_that_share_a_key_stay_apart(tmp_path):
    samples = [pajax.spin_glass(np.random.default_rng(seed).choice([-1, 1], (2, 6, 6))) for seed in range(2)]
    job = JOB | {"runs": 2, "keep": "all"}
    whole = pajax.stack(*(pajax.ensemble(**job | {"model": sample}) for sample in samples))
    warm = pajax.stack(*(pajax.ensemble(**job | {"model": s, "betas": JOB["betas"][:3]}) for s in samples))
    for folder in (None, tmp_path, tmp_path):
        cold = pajax.extend(warm, samples, JOB["betas"][3:], sweeps=2, batch_size=2, checkpoint=folder)
        assert_identical(cold, whole)


@pytest.mark.slow
def test_a_target_resumes_and_refuses_another_move(tmp_path, monkeypatch):
    def job(step_size):
        target = pajax.Target.from_energy(
            sample=lambda key: {"x": jax.random.normal(key, (2,))},
            energy=lambda state: (state["x"] ** 4).sum(),
            log_prior=lambda state: -(state["x"] ** 2).sum() / 2,
            step_size=step_size,
        )
        return JOB | {"model": target, "runs": 2}

    def fail(*arguments):
        raise KeyboardInterrupt

    same = job(0.5)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save_finished", fail)
        pajax.ensemble(**same, checkpoint=tmp_path)
    assert_identical(pajax.ensemble(**job(0.5), checkpoint=tmp_path), pajax.ensemble(**same))
    with pytest.raises(ValueError, match="move"):
        pajax.ensemble(**job(0.6), checkpoint=tmp_path)


ELSEWHERE = """
import sys, jax, jax.numpy as jnp, numpy as np, pajax
from pajax.execution import budget, checkpoint
data = np.random.RandomState(0).normal(size=(200, 3))
target = pajax.Target.from_energy(sample=lambda key: jax.random.normal(key, (3,)), step_size=0.1,
    energy=lambda x: jnp.logaddexp(0, data @ x).sum() / 20, log_prior=lambda x: -(x**2).sum() / 2)
budget._CHUNK_SECONDS = checkpoint._LEAST_SECONDS = checkpoint._SECONDS_PER_SECOND_WRITING = 0
if sys.argv[2] == "stop":
    checkpoint.Checkpoint.save_finished = lambda *arguments: sys.exit(3)
runs = pajax.ensemble(jax.random.key(0), target, np.linspace(0, 1, 6), runs=2, population=64, sweeps=2,
                      batch_size=2, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs a choice of x86 instruction sets")
def test_a_target_resumes_on_another_cpu_and_other_devices(tmp_path):
    finished(python(ELSEWHERE, tmp_path, "stop"), status=3)
    begun = pajax.load(next(tmp_path.glob("partial-*")))
    finished(python(ELSEWHERE, tmp_path, "go on", XLA_FLAGS="--xla_cpu_max_isa=AVX", JAX_NUM_CPU_DEVICES="2"))
    resumed = pajax.load(next(tmp_path.glob("finished-*")))
    np.testing.assert_array_equal(resumed.moments.sums[:, :5], begun.moments.sums)
    assert resumed.ok.all() and resumed.log_q.shape == (2, 6)


def test_a_bfloat16_state_resumes(tmp_path, monkeypatch, chunks):
    job = JOBS["bfloat16"] | {"runs": 1}
    stop_at_the_first_finished_batch(monkeypatch, tmp_path, saved=False, job=job)
    chunks.clear()
    resumed = pajax.ensemble(**job, checkpoint=tmp_path)
    assert chunks == [1]
    assert_identical(resumed, pajax.ensemble(**job))


def test_a_write_outlasts_another_caller_that_clears_up(tmp_path, monkeypatch):
    replace, cleared = os.replace, []

    def after_the_other(old, new):
        if new.name.startswith("finished") and new not in cleared:
            cleared.append(new)
            os.unlink(old)
        replace(old, new)

    monkeypatch.setattr(os, "replace", after_the_other)
    assert_identical(pajax.ensemble(**JOB, checkpoint=tmp_path), pajax.ensemble(**JOB))
    assert sorted(tmp_path.glob("finished-*")) == sorted(cleared)
