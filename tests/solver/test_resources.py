"""Control groups as Linux lays them out, in a folder that stands for the root."""

from types import SimpleNamespace

import psutil
import pytest

from jaxparticles.numerics import resources as module

GB = 10**9
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory"
CPU_V1 = "35 32 0:31 / /sys/fs/cgroup/cpu rw,relatime - cgroup cgroup rw,cpu,cpuacct"
UNIFIED = "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw"
JOB, OLD_JOB = "system.slice/slurmstepd.scope/job_7", "memory/slurm/uid_1/job_7"
MACHINES = {
    "Slurm, version 2": (
        f"0::/{JOB}/step_0/user/task_0",
        V2,
        {
            f"{JOB}/step_0/user/task_0/memory.max": "max",
            f"{JOB}/step_0/memory.max": 6 * GB,
            f"{JOB}/step_0/memory.current": GB,
            f"{JOB}/memory.max": 8 * GB,
            f"{JOB}/memory.current": 7 * GB,
            f"{JOB}/memory.stat": f"anon {4 * GB}\nactive_file {GB}\ninactive_file {2 * GB}",
        },
        (6 * GB, 4 * GB),
    ),
    "Slurm, version 1 beside version 2": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7/step_0\n0::/",
        f"{V1.format('/')}\n{UNIFIED}",
        {
            f"{OLD_JOB}/step_0/memory.limit_in_bytes": 9223372036854771712,
            f"{OLD_JOB}/memory.limit_in_bytes": 8 * GB,
            f"{OLD_JOB}/memory.usage_in_bytes": 3 * GB,
            f"{OLD_JOB}/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
        },
        (8 * GB, 6 * GB),
    ),
    "a container, version 2": ("0::/", V2, {"memory.max": 2 * GB}, (2 * GB, 2 * GB)),
    "a container, version 1": (
        "4:memory:/docker/abc",
        V1.format("/docker/abc"),
        {"memory/memory.limit_in_bytes": 2 * GB},
        (2 * GB, 2 * GB),
    ),
    "no limit": ("0::/user.slice", V2, {"user.slice/memory.max": "max"}, (64 * GB, 50 * GB)),
    "not Linux": (None, None, {}, (64 * GB, 50 * GB)),
}


def laid_out(root, groups, mounts, limits):
    files = {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    if groups:
        files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, value in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{value}\n")
    return root


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limit_counts(machine, tmp_path, monkeypatch):
    *layout, expected = MACHINES[machine]
    monkeypatch.setattr(module, "_ROOT", laid_out(tmp_path, *layout))
    hardware = SimpleNamespace(total=64 * GB, available=50 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: hardware)
    assert module.host_memory() == expected


@pytest.mark.parametrize(
    ("groups", "mounts", "limits", "expected"),
    [
        ("0::/job/step", V2, {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", V2, {"cpu.max": "max 100000"}, 64),
        ("0::/", V2, {"cpu.max": "9900000 100000"}, 64),
        ("3:cpu,cpuacct:/", CPU_V1, {"cpu/cpu.cfs_quota_us": 50, "cpu/cpu.cfs_period_us": 100}, 1),
        ("3:cpu,cpuacct:/", CPU_V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_a_quota_limits_the_cores(groups, mounts, limits, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_ROOT", laid_out(tmp_path, groups, mounts, limits))
    monkeypatch.setattr(module.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert module.cores() == expected
