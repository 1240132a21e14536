"""A series that stays in its files gives the numbers of one that is held whole."""

import os
import weakref
from collections import Counter

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.io.velocity import archive, assembly
from jaxparticles.numerics.resources import HostMemory
from jaxparticles.solver import layout, sizing, windows
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxparticles.RangeWarning", "ignore::jaxparticles.StoppedWarning"
)

X, Y = np.arange(12) * np.pi / 6, np.linspace(0, 3, 9)
PERIODIC = {"periodic": [True, False]}
SI = {"length_unit": "m", "velocity_unit": "m/s", "time_unit": "s"}
FLUID = jp.Fluid(1.0, 1.0, (0, -1.0, 0))


def times_of(count):
    return 0.25 * np.arange(count) + 0.05 * np.sin(np.arange(count))


def field(times, holes=False):
    """Cells that sway. Their holes, if any, differ from one snapshot to the next."""
    t, x, y = np.meshgrid(times, X, Y, indexing="ij")
    x = x + np.sin(t) + 0.4
    velocity = np.stack([0.3 + np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], axis=-1)
    if holes:
        velocity[np.random.default_rng(0).random(t.shape) < 0.004] = np.nan
    return velocity


def write(folder, velocity, times):
    for number, (time, one) in enumerate(zip(times, velocity, strict=True)):
        np.savez(folder / f"f{number}.npz", x=X, y=Y, t=time, u=one[..., 0], v=one[..., 1])
    return str(folder / "f*.npz")


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(archive, "WHOLE_BYTES", 0)
    monkeypatch.setattr(windows, "WINDOW_BYTES", 0)
    monkeypatch.setattr(layout, "cores", lambda: 2)


def both(folder, velocity, times):
    series = jp.read_flow(write(folder, velocity, times), **SI, **PERIODIC)
    assert not isinstance(series, jp.GridFlow)
    return series, jp.GridFlow((X, Y), velocity, times, **PERIODIC)


def spheres(count, **options):
    rng = np.random.default_rng(1)
    position = rng.uniform([0, 0.2, 0], [6, 2.8, 0], (count, 3))
    return jp.Spheres(rng.uniform(0.05, 0.4, count), 2.0, position, **options)


@pytest.mark.parametrize("holes", [False, True])
def test_windows_hold_the_whole_flows_numbers(tmp_path, holes):
    times = times_of(20)
    velocity = field(times)
    velocity[:2] = 0  # Still fluid cannot show the period.
    if holes:
        velocity[np.random.default_rng(0).random(velocity.shape[:-1]) < 0.06] = np.nan
    series, whole = both(tmp_path, velocity, times)
    assert_allclose(series.times, times, rtol=0, atol=1e-15)
    assert_array_equal(series.axes[1], Y)
    assert_array_equal(series.velocity, whole.velocity)
    assert series.periodic == whole.periodic
    assert series.time_scale() == pytest.approx(whole.time_scale(), rel=1e-12)

    points = np.random.default_rng(0).uniform([-9, 0, 0], [9, 3, 0], (300, 3)).T
    sample = eqx.filter_jit(lambda flow, t: flow.sample_particles(points, t))
    for t in [*times[::3], *(times[:-1] + 0.1)]:
        found, expected = (sample(flow, np.array([t])) for flow in (series.window(t, t), whole))
        assert np.isfinite(expected.velocity).any()
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=0, atol=1e-11), found, expected)
    point = points[:, np.isfinite(expected.velocity).all(axis=0)][:, 0]
    assert_allclose(series(point, t), whole(point, t), rtol=1e-12)
    assert series.status(point, 99.0) == jp.Status.LEFT_TIME_RANGE


def test_a_run_with_late_releases_and_moving_holes(tmp_path):
    times = times_of(40)
    series, whole = both(tmp_path, field(times, holes=True), times)
    release = np.random.default_rng(0).uniform(1, 10, 70)
    release[:3] = 1, 9.9, 10
    given = FLUID, spheres(70, release=release), np.linspace(1, 10, 10)
    found, expected = (jp.simulate(flow, *given, model="maxey-riley") for flow in (series, whole))
    assert {"LEFT_TIME_RANGE", "MASKED"} <= {jp.Status(int(s)).name for s in expected.status}
    for name, values in vars(expected).items():
        assert_allclose(vars(found)[name], values, rtol=0, atol=1e-9, err_msg=name)


@pytest.fixture
def watched(monkeypatch):
    """How often each file is read, and the most snapshots that are alive, in files or windows."""
    reads, alive, most = Counter(), weakref.WeakValueDictionary(), [0]
    again, build = assembly.GridReader._snapshots, jp.GridFlow.__init__

    def note(array):
        alive[id(array)] = array
        most[0] = max(most[0], sum(map(len, alive.values())))

    def read(self, field, where):
        axes, velocity = again(self, field, where)
        reads[field.start] += 1
        note(velocity)
        return axes, velocity

    def built(self, *args, **keywords):
        build(self, *args, **keywords)
        note(self.table)

    monkeypatch.setattr(assembly.GridReader, "_snapshots", read)
    monkeypatch.setattr(jp.GridFlow, "__init__", built)
    return reads, most


def test_memory_does_not_grow_with_the_series_and_a_run_reads_each_file_once(tmp_path, watched):
    (reads, most), peaks = watched, []
    for count in (40, 120):
        times = 0.25 * np.arange(count)
        most[0] = 0
        series = jp.read_flow(write(tmp_path, field(times), times), **SI, **PERIODIC)
        reads.clear()
        run = jp.simulate(series, FLUID, spheres(600), times[[0, -1]], model="stokes", dt=0.05)
        assert (run.status == jp.Status.OK).any()
        # The few that settled the period are still held.
        assert len(reads) >= count - 4 and set(reads.values()) == {1}
        peaks.append(most[0])
        del series
    assert peaks[0] == peaks[1] < 40


def test_a_file_that_changes_or_goes_is_named(tmp_path, monkeypatch):
    times = times_of(30)
    write(tmp_path, field(times), times)
    monkeypatch.chdir(tmp_path)
    series = jp.read_flow("f*.npz", **SI, **PERIODIC)
    monkeypatch.chdir(tmp_path.parent)
    os.replace(tmp_path / "f29.npz", tmp_path / "f15.npz")
    series.window(1, 2)
    with pytest.raises(jp.InputError, match="f15.npz has changed"):
        series.window(3, 4)
    with pytest.raises(jp.InputError, match="f29.npz can no longer be read"):
        series.window(7, 7)


def test_a_run_that_cannot_pause_holds_its_span_or_is_refused(tmp_path, monkeypatch):
    times = times_of(40)
    series, whole = both(tmp_path, field(times), times)
    plan = make_plan(series, FLUID, spheres(2), [3, 4], Options(model="stokes", dt=0.05))
    held = windows.in_one_window(plan).problem.flow.times
    assert held[2] < 3 and held[-3] > 4 and len(held) < 12

    options = {"slip": (0.1, 0, 0), "position": (1.0, 1.0, 0), "model": "stokes"}
    found, expected = (jp.loads(f, FLUID, 0.1, [1.0], **options).force for f in (series, whole))
    assert_allclose(found, expected, rtol=1e-12)

    room = 30 * archive._COPIES * series.snapshots.nbytes
    monkeypatch.setattr(sizing, "host_memory", lambda: HostMemory(room, room))
    options = {"model": "stokes", "dt": 0.05}
    with pytest.raises(jp.InputError, match="window of 40 snapshots .* shorter span"):
        jp.Stepper(series, FLUID, spheres(2), 0.0, 8.9, **options)
    with pytest.raises(jp.InputError, match="shorter span"):
        jax.jit(lambda: jp.simulate(series, FLUID, spheres(2), [0, 9], **options))()


def test_one_file_and_a_small_series_are_held_whole(tmp_path, monkeypatch):
    times = times_of(5)
    u, v = np.moveaxis(field(times), -1, 0)
    np.savez(tmp_path / "all.npz", x=X, y=Y, t=times, u=u, v=v)
    assert isinstance(jp.read_flow(tmp_path / "all.npz", times=times, **SI), jp.GridFlow)
    monkeypatch.undo()
    assert isinstance(jp.read_flow(write(tmp_path, field(times), times), **SI), jp.GridFlow)
