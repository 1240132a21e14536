"""A case whose flow is a series of files that is read in windows."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxparticles.io.velocity import archive
from jaxparticles.numerics.resources import HostMemory
from jaxparticles.solver import sizing, windows
from tests.cli.support import assert_same, edited, pause_often
from tests.flows.test_series import field, write

CASE = """
[flow]
kind = "grid"
file = "f*.npz"
length_unit = "m"
velocity_unit = "m/s"
time_unit = "s"
periodic = [true, false]

[fluid]
density = 1.0
viscosity = 1.0
gravity = [0, -3, 0]

[particles]
count = 30
radius = { low = 0.05, high = 0.4 }
density = 2.0
position = { low = [0, 0.1, 0], high = [6, 2.9, 0] }
release = { low = 0, high = 5 }

[run]
model = "stokes"
end = 8.0
saves = 5
dt = 0.025
"""


@pytest.mark.filterwarnings("ignore")
def test_a_series_is_inspected_run_resumed_extended_and_drawn(command, run, monkeypatch):
    monkeypatch.setattr(archive, "WHOLE_BYTES", 0)
    monkeypatch.setattr(windows, "WINDOW_BYTES", 0)
    pause_often(monkeypatch.setattr)
    times = 0.25 * np.arange(49)
    write(Path(), field(times), times)
    # There is room for a window, but not for the series.
    room = 30 * archive._COPIES * field(times)[0].nbytes
    with_room = HostMemory(2**30, room)

    def require_memory(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sizing, "host_memory", lambda: with_room)
            sizing.require_memory(*arguments)

    monkeypatch.setattr(archive, "require_memory", require_memory)
    units = "--set", "length_unit=m", "--set", "velocity_unit=m/s", "--set", "time_unit=s"
    account = command("inspect", "f*.npz", *units).out
    assert "one of 49 files" in account and "t from 0 to 12 s" in account
    assert run("--out", "unbroken.nc", text=CASE).code == 0
    assert (xr.load_dataset("unbroken.nc").stop_time < 4).any()

    # A file goes missing once the run has begun, and comes back.
    flow = windows.Windows.flow

    def loses_a_file(self, number):
        if number == 0:
            Path("f28.npz").replace("away")
        return flow(self, number)

    with monkeypatch.context() as patch:
        patch.setattr(windows.Windows, "flow", loses_a_file)
        code, _, err = run("--checkpoint-every", 0, text=CASE)
    assert code == 2 and "f28.npz can no longer be read" in err
    Path("away").replace("f28.npz")
    code, _, err = run("--resume", text=CASE)
    assert code == 0 and "30 under way" in err
    assert_same("out.nc", "unbroken.nc")

    longer = edited("end = 8.0", "end = 12.0", "saves = 5", "saves = 7", text=CASE)
    code, _, err = run("--resume", text=longer)
    assert code == 0 and "Extending" in err
    assert run("--out", "longer.nc", text=longer).code == 0
    extended, fresh = map(xr.load_dataset, ("out.nc", "longer.nc"))
    assert_allclose(extended.x, fresh.x, atol=1e-3)  # Their first steps differ.
    assert_allclose(extended.status, fresh.status)

    code, _, err = command("plot", "out.nc", "--out", "out.png")
    assert code == 0 and "left out" not in err
