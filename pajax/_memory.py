"""How much memory there is."""

import functools
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

# The files with a group's limit and use, and the entries of its statistics that count cached files.
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file"))
_VERSION_2 = ("memory.max", "memory.current", ("inactive_file", "active_file"))


def readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.1f} MB"


def _in_use(folder: Path, usage: str, cached: tuple[str, ...]) -> int:
    """The bytes that all tasks of a control group use. Cached files do not count, since they give way."""
    own = psutil.Process().memory_info().rss
    try:
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except OSError:
        statistics = {}
    try:
        return max(own, int((folder / usage).read_text()) - sum(int(statistics.get(name, 0)) for name in cached))
    except OSError:
        return own


def _left_in_control_groups(root: Path) -> Iterator[int]:
    """The bytes left in this process's control group and in each one above it, for version 1 or 2 of Linux's groups."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        (name, usage, cached), inside = _VERSION_1 if controllers else _VERSION_2, Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / part for part in (inside, *inside.parents)):
            if (folder / name).exists() and (limit := (folder / name).read_text().strip()).isdigit():
                yield max(0, int(limit) - _in_use(folder, usage, cached))


def host_memory(root: Path = Path("/")) -> int:
    """Free memory, within the limit of a container or a Slurm job."""
    free = psutil.virtual_memory().available
    try:
        return min([free, *_left_in_control_groups(root)])
    except (OSError, ValueError):
        return free


@functools.lru_cache(maxsize=1)
def _host_memory_in(second: int) -> int:
    return host_memory()


def recent_host_memory() -> int:
    """Asking takes milliseconds, which a small job would notice."""
    return _host_memory_in(int(time.monotonic()))


def device_memory(device: jax.Device) -> int:
    statistics = device.memory_stats() or {}
    return (
        statistics["bytes_limit"] - statistics["bytes_in_use"] if "bytes_limit" in statistics else recent_host_memory()
    )
