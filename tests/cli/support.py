"""One case for most tests of the commands, so that they share a compilation."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

from jaxparticles.jobs import recorder
from jaxparticles.numerics.time_grid import CHUNK
from jaxparticles.solver import batches, layout, sizing, tiling

COUNT = 2 * layout.CPU_TILE + 45  # three batches on a CPU, of which the last is not full
CASE = f"""
[flow]
kind = "shear"
rate = 1.0

[fluid]
density = 1000.0
viscosity = 1e-3
gravity = [-9.81, 0, 0]

[particles]
count = {COUNT}
radius = {{ low = 5e-5, high = 2e-4 }}
density = 1003.0
position = {{ low = [0, 0, 0], high = [1e-3, 0, 1e-4] }}

[run]
model = "second-order"
end = 2.0
saves = 5
dt = 0.02

[output]
moments = ["z", "displacement_x"]
histograms.drift.z = {{ low = 0, high = 2e-4, bins = 8 }}
pairs.edges = {{ low = 0, high = 6e-5, bins = 3 }}
"""
RUN = ["run", "case.toml", "--out", "out.nc", "--no-progress"]


def edited(*pairs, text=CASE):
    """With each old string replaced by the new one after it."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text


def _small_on_accelerators(plan, mesh, device):
    is_whole = device.platform == "cpu" or plan.problem.is_coupled
    return sizing.largest_batch(plan, mesh, device) if is_whole else layout.CPU_TILE


def pause_often(assign=setattr):
    """Make a small run stop, write and checkpoint as often as a large one."""
    assign(batches, "_CPU_STRETCH", 3 * CHUNK * layout.CPU_TILE)
    assign(batches, "_ACCELERATOR_STRETCH", 3 * CHUNK * layout.CPU_TILE)
    assign(batches, "_STRETCHES_AT_ONCE", 0)
    assign(tiling, "largest_batch", _small_on_accelerators)
    assign(recorder, "BLOCK_BYTES", 0)
    assign(recorder, "_PATIENCE", 0)


def assert_same(path, expected):
    """Every variable, to rounding."""
    found, expected = xr.load_dataset(path), xr.load_dataset(expected)
    assert set(found.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        size = np.fmax.reduce(np.abs(variable.values), None, initial=0)
        # The estimate of the step's error is a small difference, in units of the distance.
        size = 1 if "step_error" in name else size
        assert_allclose(found[name], variable, rtol=0, atol=1e-12 * size, err_msg=name)


def start(script, *arguments, **environment):
    """Another Python, which can import this module."""
    root = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.getenv("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": root, "JAX_PLATFORMS": "cpu"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes):
    """The output of each. None is left running."""
    try:
        return [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
