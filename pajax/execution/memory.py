"""How much memory there is."""

from collections.abc import Iterator
from pathlib import Path

import jax
import psutil


def _control_group_limits(root: Path) -> Iterator[int]:
    """Of this process's group and of those above it, in version 1 or 2 of Linux's control groups."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        inside = Path(group.lstrip("/"))
        for folder in (inside, *inside.parents):
            limit = root / "sys/fs/cgroup" / mount / folder / name
            if limit.exists() and (value := limit.read_text().strip()).isdigit():
                yield int(value)


def host_memory(root: Path = Path("/")) -> int:
    """Free memory, within the limit of a container or a Slurm job."""
    free, in_use = psutil.virtual_memory().available, psutil.Process().memory_info().rss
    try:
        return min([free, *(max(0, limit - in_use) for limit in _control_group_limits(root))])
    except (OSError, ValueError):
        return free


def device_memory(device: jax.Device) -> int:
    statistics = device.memory_stats() or {}
    return statistics["bytes_limit"] - statistics["bytes_in_use"] if "bytes_limit" in statistics else host_memory()
