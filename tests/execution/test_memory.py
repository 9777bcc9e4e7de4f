import math

import jax
import psutil
import pytest

import pajax
from pajax._memory import host_memory
from pajax.execution import budget
from pajax.execution.devices import programs
from pajax.methods.options import Options
from pajax.methods.samples import as_samples

LIMIT = 3 * 2**30


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": LIMIT, "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": LIMIT}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_1/step_0\n0::/",
            {"memory/slurm/job_1/memory.limit_in_bytes": LIMIT, "memory/memory.limit_in_bytes": 2**63 - 4096},
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": LIMIT}),
    ],
    ids=["version 2", "version 2 in a container", "version 1", "version 1 in a container"],
)
def test_the_limit_of_a_control_group_counts(groups, files, tmp_path, monkeypatch):
    free = psutil.virtual_memory()._replace(available=2**40)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: free)
    assert host_memory(tmp_path) == 2**40
    for name, content in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": v for n, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert host_memory(tmp_path) == pytest.approx(max(0, LIMIT - psutil.Process().memory_info().rss), abs=2**24)


@pytest.mark.parametrize(
    ("group", "folder", "names"),
    [
        ("0::/job", "job", ("memory.max", "memory.current", "inactive_file")),
        ("4:memory:/job", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")),
    ],
)
def test_what_other_tasks_of_the_group_use_is_subtracted_but_not_cached_files(
    group, folder, names, tmp_path, monkeypatch
):
    free = psutil.virtual_memory()._replace(available=2**50)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: free)
    files = {names[0]: 9 * 2**40, names[1]: 8 * 2**40, "memory.stat": f"anon 1\n{names[2]} {2**41}"}
    for name, content in {
        "proc/self/cgroup": group,
        **{f"sys/fs/cgroup/{folder}/{n}": v for n, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert host_memory(tmp_path) == 3 * 2**40


def test_a_job_is_refused_by_what_xla_needs_unless_the_user_says_otherwise(monkeypatch):
    model, options = pajax.ferromagnet((8, 8)), {"population": 4096, "sweeps": 1}
    job, device = Options(**options).job((), as_samples(model)[0], [0, 0.1], None), (jax.devices()[0],)
    needed = programs(job.settings, device).compiled_for(job, 1, budget.STEPS_PER_CPU_CALL)[1]
    monkeypatch.setattr(budget, "device_memory", lambda device: needed)
    assert budget.plan_budget(job, 1, None, device).batch == 1
    with pytest.raises(MemoryError, match="needs about"):
        pajax.anneal(jax.random.key(0), model, [0, 0.1], **options)
    for limit in (1.3 * needed, math.inf):
        assert pajax.anneal(jax.random.key(0), model, [0, 0.1], memory_limit=limit, **options).ok
