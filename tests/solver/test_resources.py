"""Control groups as Linux lays them out, in a folder that stands for the root."""

from types import SimpleNamespace

import psutil
import pytest

from jaxparticles.numerics import resources as module

GB = 10**9
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory"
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


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limit_counts(machine, tmp_path, monkeypatch):
    groups, mounts, limits, expected = MACHINES[machine]
    files = {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    if groups:
        files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(module, "_ROOT", tmp_path)
    hardware = SimpleNamespace(total=64 * GB, available=50 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: hardware)
    assert module.host_memory() == expected
