"""A case of tracers in a sum of flows, with a record and an accuracy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.solver import accuracy
from tests.cli.support import edited

# A rotation about the origin and a uniform stream make a rotation about (0, 0.25).
CASE = """
[flow]
kind = "sum"
flows = [{ kind = "rotation", rate = 2.0 }, { kind = "grid", file = "stream.csv" }]

[fluid]
density = 1000.0
viscosity = 1e-3

[particles]
kind = "tracers"
count = 40
position = { low = [0, 0, 0], high = [1, 1, 1] }

[run]
model = "maxey-riley"
end = 1.0
saves = 5
accuracy = 1e-3
record = ["acceleration"]
properties.dye = 2.5

[output]
moments = ["acceleration_x", "dye"]
pairs.edges = [0, 0.2, 0.4]
"""


def write_stream(speed):
    rows = [f"{x},{y},{speed},0" for x in range(-3, 4) for y in range(-3, 4)]
    Path("stream.csv").write_text("\n".join(["x (m),y (m),u (m/s),v (m/s)", *rows]))


def test_tracers_in_a_sum_of_flows(run, command, monkeypatch):
    class Pilot:
        """It stands in for the real one, whose runs would take several compilations."""

        def __init__(self, inputs, times, options):
            self.choose = lambda: (replace(options, dt=0.02, order=5, tolerance=2e-4), 0.02)

    monkeypatch.setattr(accuracy, "_Pilot", Pilot)
    write_stream(0.5)
    code, out, err = run(text=CASE)
    assert code == 0 and err.startswith("warning: accuracy=0.001 cannot be reached")
    result, data = jp.read_result("out.nc"), xr.load_dataset("out.nc")
    assert "order 5, tolerance 0.0002" in out and (result.order, result.tolerance) == (5, 2e-4)
    arm = result.position[..., 0] + 1j * (result.position[..., 1] - 0.25)
    assert_allclose(arm, arm[:, :1] * np.exp(2j * result.time), rtol=1e-6)
    assert_allclose(data["acceleration_x_mean"], -4 * arm.real.mean(axis=0), atol=1e-5)
    assert_array_equal(data["dye_mean"], 2.5)
    pairs = jp.pair_statistics(result.position[:, -1], result.velocity[:, -1], [0, 0.2, 0.4])
    assert_array_equal(data["pair_count"][-1], pairs.count)
    assert_array_equal(data["collision_kernel"], 0)

    for flags in ([], ["--colour", "acceleration"]):
        assert command("plot", "out.nc", "--out", "a.png", "--overwrite", *flags)[::2] == (0, "")
    assert "Unknown colour" in command("plot", "out.nc", "--out", "b.png", "--colour", "spin").err

    monkeypatch.setattr(accuracy, "_Pilot", None)
    assert run("--resume", text=CASE)[:2] == (0, out)
    other = edited('["acceleration"]', '["acceleration", "gradient"]', text=CASE)
    assert "run.record" in run("--resume", text=other).err
    write_stream(0.6)
    assert "the contents of stream.csv" in run("--resume", text=CASE).err
    assert "stream.csv has changed" in command("plot", "out.nc", "--out", "b.png").err
