"""The memory and the cores that a container or a batch system lets this process use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import jax
import psutil

_ROOT = Path("/")
# For each version of Linux's control groups: the files of the limit and of the use, and the prefix
# of the entries in memory.stat that count the groups below too.
_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}


class HostMemory(NamedTuple):
    """Sizes in bytes."""

    total: int
    free: int


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except (OSError, ValueError):
        return []


def _groups(root: Path, controller: str) -> Iterator[tuple[Path, str]]:
    """The folder and the version of this process's control group, and of each one above it.

    Slurm nests a task in a step in a job, and any of these may hold the limit.
    """
    own = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, source = line.partition(" - ")
        version, options = source.partition(" ")[0], source.rpartition(" ")[2].split(",")
        if version in own and (version == "cgroup2" or controller in options):
            # A container may mount only a part of the tree, which begins at `top`.
            top, place = mount.split()[3:5]
            inside = own[version].is_relative_to(top) and ".." not in own[version].parts
            below = own[version].relative_to(top) if inside else PurePosixPath()
            for group in (below, *below.parents):
                yield root / place.lstrip("/") / group, version


@lru_cache(maxsize=1)
def _limited_groups(root: Path, total: int) -> list[tuple[Path, str]]:
    """The groups that allow less than the machine has. Each run asks, so they are found once."""
    return [
        (folder, version)
        for folder, version in _groups(root, "memory")
        if (_number(folder / _FILES[version][0]) or total) < total
    ]


def _number(path: Path) -> int | None:
    with suppress(ValueError, IndexError):  # The file is missing, or says "max".
        return int(_lines(path)[0])
    return None


def host_memory() -> HostMemory:
    """The least of what the machine has and of what each control group allows."""
    machine = psutil.virtual_memory()
    total, free = machine.total, machine.available
    for folder, version in _limited_groups(_ROOT, machine.total):
        limit_file, use_file, prefix = _FILES[version]
        limit = _number(folder / limit_file)
        if limit is not None and limit < machine.total:
            # Cached files count as used, but the kernel gives them up when memory is needed.
            entries = dict(line.split() for line in _lines(folder / "memory.stat"))
            cache = sum(int(entries.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
            used = max((_number(folder / use_file) or 0) - cache, 0)
            total, free = min(total, limit), min(free, max(limit - used, 0))
    return HostMemory(total, free)


def device_memory(device: jax.Device) -> int | None:
    """The bytes that an accelerator lets JAX use, if it says."""
    return (device.memory_stats() or {}).get("bytes_limit")


@lru_cache(maxsize=1)
def _quota(root: Path) -> float:
    """The least processor time that a control group allows, in cores."""
    least = math.inf
    for folder, version in _groups(root, "cpu"):
        files = ("cpu.max",) if version == "cgroup2" else ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        with suppress(ValueError):  # A file is missing, or says "max".
            time, period = (
                int(w) for f in files for line in _lines(folder / f) for w in line.split()
            )
            least = min(least, time / period) if time > 0 else least
    return least


def cores() -> int:
    """The processors that this process can keep busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _quota(_ROOT)))
