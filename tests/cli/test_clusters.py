"""What a batch system, a container or a GPU changes, with mocks in their place."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import jax
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.cli import machine
from jaxparticles.flows.turbulence import spectral
from jaxparticles.jobs import stream
from jaxparticles.numerics.resources import HostMemory
from jaxparticles.solver import sizing
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan
from tests.cli.support import RUN, finish, start
from tests.turbulence.solved import eddies

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}
FLUID = jp.Fluid(1.0, 0.3)


@pytest.mark.parametrize(
    ("task", "tasks", "more", "gpus"),
    [
        (2, "4", {"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "0"}, [0]),
        (1, "2", {"SLURM_TRES_PER_TASK": "gres/gpu:2", "CUDA_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        (0, "1(x2)", FOUR, [0, 1, 2, 3]),
        (1, "2(x2)", FOUR, [2, 3]),
        (3, "4", FOUR, [3]),
        (0, "4(x2),1", FOUR | {"SLURM_NODEID": "2"}, [0, 1, 2, 3]),
        (0, "1", FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
        (1, "2", {}, None),
    ],
)
def test_slurms_tasks_use_every_gpu_once(command, monkeypatch, task, tasks, more, gpus):
    def joining(*_, local_device_ids, **__):
        chosen.append(local_device_ids)
        raise RuntimeError("this is as far as the mock goes")

    chosen, slurm = [], {"SLURM_LOCALID": str(task), "SLURM_STEP_TASKS_PER_NODE": tasks}
    monkeypatch.setattr(jax.distributed, "initialize", joining)
    monkeypatch.setattr(machine.os, "environ", slurm | more)
    assert command(*RUN, "--distributed").code == 2
    assert chosen == [gpus]


def solved_plan(parcel=0):
    flow, spheres = (
        jp.NavierStokes(eddies(), 2 * np.pi, parcel=parcel),
        jp.Spheres(0.03, 9, [0] * 3),
    )
    return make_plan(flow, FLUID, spheres, [0, 1], Options(model="stokes", dt=0.01))


def test_a_solved_field_must_fit_the_device():
    def card(limit):
        stats = {"bytes_limit": limit}
        return SimpleNamespace(platform="gpu", device_kind="A card", memory_stats=lambda: stats)

    plan = solved_plan()
    field, each = 8 * spectral.NUMBERS * eddies()[..., 0].size, sizing.working_bytes(plan)
    with pytest.raises(jp.InputError, match="too large for the memory of A card"):
        sizing.largest_batch(plan, None, card(field - 1))
    assert sizing.largest_batch(plan, None, card(field + 8 * each)) == 4


def test_flows_heed_a_containers_limit(monkeypatch, tmp_path, on_cpu):
    for name in ("flows.turbulence.isotropic", "io.velocity.field"):
        module = sys.modules[f"jaxparticles.{name}"]
        monkeypatch.setattr(module, "host_memory", lambda: HostMemory(10**3, 10**3))
    with pytest.raises(jp.InputError, match="more than the memory here"):
        jp.flows.isotropic(FLUID, dissipation=1.0, cells=16)
    nodes, ones = np.arange(20.0), np.ones((20, 20))
    np.savez(tmp_path / "flow.npz", x=nodes, y=nodes, u=ones, v=ones)
    with pytest.raises(jp.InputError, match="more than the memory here"):
        jp.read_flow(tmp_path / "flow.npz", length_unit="m", velocity_unit="m/s", order="xy")


@pytest.mark.filterwarnings("error")
def test_feedback_that_resumes_on_a_gpu_names_xlas_flag(monkeypatch):
    monkeypatch.setattr(stream, "platform_of", lambda _: "gpu")
    monkeypatch.setenv("XLA_FLAGS", "")
    stream._warn_of_varying_sums(solved_plan(), None)
    with pytest.warns(match="XLA_FLAGS=--xla_gpu_deterministic_ops=true"):
        stream._warn_of_varying_sums(solved_plan(parcel=1), None)
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_deterministic_ops=true")
    stream._warn_of_varying_sums(solved_plan(parcel=1), None)


@pytest.mark.skipif(os.name != "posix", reason="only there can a lock be told from damage")
def test_a_locked_file_is_not_called_damaged(command, finished):
    script = (
        "import sys; from jaxparticles.cli import main; main(sys.argv[1:3]); main(sys.argv[3:])"
    )
    with h5py.File(finished, "r+", locking=True):
        process = start(script, "inspect", "out.nc", *RUN, "--resume", HDF5_USE_FILE_LOCKING="TRUE")
        (said,) = finish(process)
    assert said.count("is locked") == 2 and "damaged" not in said, said
    assert Path("out.nc").exists() and "complete already" in command(*RUN, "--resume").err
