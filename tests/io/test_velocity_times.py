"""Snapshots that repeat, or are missing, in one file and in a series."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxparticles import InputError, read_flow
from jaxparticles.io.velocity import archive
from tests.io.layouts import PX, PY, SI, SPEED, assert_flow, plane, text, velocity

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def run(times, stated=None, unit="s", error=0.0):
    """The flow at these seconds, in a dataset whose clock may say something else."""
    u, v, _ = velocity(PX, PY, t=np.reshape(times, (-1, 1, 1)))
    fields = {"u": u + np.reshape(error, (-1, 1, 1)), "v": v}
    clock = ("time", np.array(times if stated is None else stated, float), {"units": unit})
    arrays = {name: (("time", "y", "x"), values, SPEED) for name, values in fields.items()}
    return xr.Dataset(arrays, plane().coords).assign_coords(time=clock)


@pytest.mark.parametrize(
    ("times", "stated"),
    [
        ([0, 0.5, 0.5, 1], [0, np.nextafter(0.5, 0), 0.5, 1]),
        ([0, 0, 0, 0.5, 1], [0, 1e-12, 1e-4, 0.5, 1]),
        ([0, 0.5, 1, 0.5, 1], [0, 0.5, 1 - 1e-7, 0.5, 1]),
        ([0.5, 1, 0], None),
        ([0, 0.5, 0.5, 0.5, 0.5, 1], [0, *(0.5 + 1e-10 * np.arange(4)), 1]),
    ],
)
def test_a_time_counts_once(times, stated):
    assert_flow(read_flow(run(times, stated)), t=True)
    assert_flow(read_flow(run(times, stated), select={"time": 0}))
    assert_allclose(read_flow(run(times, stated), select={"t": [0, 0.5]}).times, [0, 0.5])


@pytest.mark.parametrize("whole", [2**24, 0])
def test_files_may_share_a_time_in_other_units_and_digits(saved, monkeypatch, whole):
    monkeypatch.setattr(archive, "WHOLE_BYTES", whole)
    days = run([0, 0.5], 18000 + np.array([0, 0.5]) / 86400, "days since 1970-01-01")
    late = run([0.5, 1], unit="seconds since 2019-04-14", error=[1e-6, 0])
    flow = read_flow([saved(days, "a.nc"), saved(late, "b.nc")])
    assert_allclose(flow.times, [0, 0.5, 1], atol=1e-6)
    assert_allclose(flow.velocity, read_flow(run([0, 0.5, 1])).velocity, atol=1e-5)
    with pytest.raises(InputError, match="different fields for the same time"):
        read_flow([days, run([0.5, 1], unit="seconds since 2019-04-14", error=[0.1, 0])])


def test_a_restart_replaces_what_it_writes_again(saved):
    with pytest.warns(UserWarning, match="The later was kept"):
        assert_flow(read_flow(run([0, 0.5, 1, 0.5, 1], error=[0, 1, 1, 0, 0])), t=True)
    with pytest.warns(UserWarning, match="mixes the two runs"):
        read_flow([run([0, 1, 2]), run([0.5, 1.5])])
    t = np.array([0, 0.5, 0.5, 1])[:, None, None]
    table = text("t,x,y,u,v", t, PX, PY, *velocity(PX, PY, t=t)[:2])
    assert_flow(read_flow(saved(table), time_unit="s", **SI), t=True)


def test_a_solvers_first_step_may_be_saved():
    times = [0, 1e-3, 1, 2, 3]
    steady = run(np.zeros(5), times)
    growth = xr.DataArray(times, dims="time")
    with xr.set_options(keep_attrs=True):
        gentle, sudden = steady * growth, steady * growth**0.5
    assert_allclose(read_flow(gentle).times, [0, 1, 2, 3])
    for source in (sudden, [sudden.isel(time=[i]) for i in range(5)]):
        with pytest.warns(UserWarning, match="jumps between 0 and 0.001 s"):
            assert_allclose(read_flow(source).times, times)


def test_a_gap_is_named(saved):
    files = [saved(run(4 * day + np.arange(4)), f"day{day}.nc") for day in (0, 1, 3)]
    with pytest.warns(UserWarning, match=r"gap from 7 to 12 s between .*day1.nc and .*day3.nc"):
        read_flow(files)
    assert read_flow(files, select={"time": [0, 7]}).times.size == 8
    assert read_flow(files, times=[*range(8), *range(12, 16)]).times[-1] == 15
    for times in ([0, 1, 3], [0, 2, 3, 4], [0, 1, 2, 4, 6, 7, 8], [0, 1, 3, 5, 6]):
        for source in (run(times), [run([t]) for t in times]):
            with pytest.warns(UserWarning, match="There is a gap"):
                read_flow(source)


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum([0, 31, 28, 31, 30]),
        [*range(7), *range(9, 30, 3)],
        [0, *np.logspace(-6, 0, 7)],
        [0, 1, 2, 3, 3.2],
        [*range(6), 10, 15, 20],
    ],
    ids=["months", "a forecast", "logarithmic", "a short last step", "a longer interval"],
)
def test_uneven_times_are_kept(times):
    assert_allclose(read_flow(run(times)).times, times)
