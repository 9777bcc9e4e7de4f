import psutil
import pytest

from pajax.execution.memory import host_memory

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
