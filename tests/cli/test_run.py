import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.io.cases.case import read_case
from jaxparticles.io.results.layout import disk_bytes
from jaxparticles.solver import batches
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan
from jaxparticles.solver.result import FORMAT_VERSION
from jaxparticles.statistics.reductions import Output
from tests import references
from tests.cli.support import CASE, COUNT, assert_same, edited


@pytest.fixture
def inputs(whole):
    case = read_case(whole.with_name("case.toml"))
    return case.flow, case.fluid, case.particles, case.times


def test_the_file_holds_what_simulate_returns(whole, inputs, monkeypatch):
    at_once = jp.simulate(*inputs, model="second-order", dt=0.02)
    assert_allclose(at_once.position, jp.read_result(whole).position, rtol=1e-12)
    # A run to a file keeps its states. A program that does not rounds `step_error` differently.
    monkeypatch.setattr(batches, "_STRETCHES_AT_ONCE", 0)
    expected, found = jp.simulate(*inputs, model="second-order", dt=0.02), jp.read_result(whole)
    for name, values in vars(expected).items():
        assert_allclose(getattr(found, name), values, rtol=1e-12, err_msg=name)
    assert_array_equal(jp.read_result(whole, slice(3, None, 7)).slip, found.slip[3::7])
    tracks = jp.read_tracks(whole)
    assert_array_equal(tracks.position, found.position)
    assert_array_equal(tracks.time[-1], [0, 0.5, 1, 1.5, 2])


def test_a_result_is_read_anew_while_a_notebook_holds_the_old_one(run, finished):
    with xr.open_dataset(finished) as held:
        for _ in range(3):
            assert jp.read_result(finished).density[0] == 1003
        assert run("--overwrite", text=edited("1003.0", "1002.0")).code == 0
        assert jp.read_result(finished).density[0] == 1002 and held["density"][0] == 1003


def test_plain_xarray_finds_cf_trajectories(whole):
    data = xr.load_dataset(whole)
    assert data.attrs["featureType"] == "trajectory" and data.attrs["case"] == CASE
    assert data.attrs["jaxparticles_format_version"] == FORMAT_VERSION
    assert data["trajectory"].attrs["cf_role"] == "trajectory_id"
    assert_array_equal(data["trajectory"], np.arange(COUNT))
    assert data["x"].dims == ("trajectory", "obs") and data["x"].dtype == np.float64
    assert (data["x"].units, data["x"]["time"].units, data["slip_x"].units) == ("m", "s", "m s-1")


def test_reductions_agree_with_the_tracks_beside_them(whole):
    data = xr.load_dataset(whole)
    moved = data["x"] - data["x"][:, 0]
    assert_allclose(data["z_mean"], data["z"].mean("trajectory"), rtol=1e-12)
    assert_allclose(data["displacement_x_variance"], moved.var("trajectory"), rtol=1e-12)
    counts = [np.histogram(z, 8, (0, 2e-4))[0] for z in data["z"].T]
    assert_array_equal(data["histogram_drift"], counts)


def test_reductions_alone_with_no_checkpoint(run, whole):
    assert run("--no-checkpoint", text=edited("[output]", "[output]\ntracks = false")).code == 0
    assert sorted(os.listdir()) == ["case.toml", "out.nc"]
    data, full = xr.load_dataset("out.nc"), xr.load_dataset(whole)
    assert "trajectory" not in data.dims and data["status_count"][0] == COUNT
    assert data["largest_reynolds"] == full["reynolds"].max()
    assert_allclose(data["z_kurtosis"], full["z_kurtosis"], rtol=1e-12)
    for read in (jp.read_result, jp.read_tracks):
        with pytest.raises(jp.InputError, match="but no tracks"):
            read("out.nc")


def test_a_run_reports_its_progress_and_range(command, finished):
    Path("case.toml").write_text(edited("1003.0", "1100.0"))
    code, out, err = command("run", "case.toml", "--out", "out.nc", "--overwrite")
    result = jp.read_result(finished)
    assert code == 0 and "100%" in err and "warning: The slip Reynolds number" in err
    report = {line[:32].strip(): line[32:] for line in out.splitlines()}
    assert report["largest epsilon"] == f"{result.radius.max() / 1e-3:.3g}"
    assert report["largest slip Reynolds number"] == f"{result.reynolds.max():.3g}"
    assert report["largest ratio Reynolds/epsilon"] == f"{result.ratio.max():.3g}"


def test_the_disk_estimate_is_a_close_bound(whole, inputs):
    plan = make_plan(*inputs, Options(model="second-order", dt=0.02))
    used = sum(path.stat().st_size for path in whole.parent.rglob("*") if path.is_file())
    assert used < disk_bytes(plan, Output.read({}), True) < 1.5 * used


def test_simulate_to_file_resumes_only_its_own_run(whole, inputs, tmp_path):
    output = read_case(whole.with_name("case.toml")).output
    path, options = tmp_path / "own.nc", {"model": "second-order", "dt": 0.02, "output": output}
    jp.simulate_to_file(path, *inputs, **options)
    jp.simulate_to_file(path, *inputs, **options, resume=True)
    with pytest.raises(jp.InputError, match="another case: flow"):
        jp.simulate_to_file(path, jp.flows.shear(2.0), *inputs[1:], **options, resume=True)
    assert_same(path, whole)


@pytest.mark.parametrize(("precision", "bound"), [("float64", 1e-5), ("float32", 1e-3)])
def test_a_reference_run_from_a_case(run, precision, bound):
    known = references.RUNS["shear_second_order"]
    text = """
        flow = {{ kind = "linear", gradient = {gradient} }}
        fluid = {{ density = {fluid_density}, viscosity = {viscosity}, gravity = {gravity} }}
        [particles]
        radius = {radius}
        density = {particle_density}
        position = {initial_position}
        slip = {initial_slip}
        slip_spin = {initial_slip_spin}
        [run]
        model = "{model}"
        times = {time}
        precision = "{precision}"
    """
    assert run(text=text.format(**known, precision=precision)).code == 0
    result = jp.read_result("out.nc")
    assert result.position.dtype == precision and result.time.dtype == np.float64
    assert references.errors("shear_second_order", result)[0] < bound


def test_late_and_lost_particles_in_a_flow_from_a_file(run, command):
    x, y = np.linspace(0, 1, 5), np.linspace(0, 1, 6)
    np.savez("field.npz", x=x, y=y, u=np.full((5, 6), 0.25), v=np.zeros((5, 6)))
    text = """
        flow = { kind = "grid", file = "field.npz", length_unit = "m", velocity_unit = "m/s" }
        fluid = { density = 1000, viscosity = 1e-3 }
        run = { model = "stokes", end = 3, saves = 4 }
        output = { moments = ["displacement_x"] }
        [particles]
        radius = 1e-4
        density = 1000
        position = [[0.1, 0.2, 0], [0.1, 0.5, 0], [0.6, 0.8, 0]]
        release = [0, 1.5, 0]
    """
    code, _, err = run(text=text)
    assert code == 0 and "1 left the flow's domain" in err
    data, gone = xr.load_dataset("out.nc"), np.nan
    tracks = [[0.1, 0.35, 0.6, 0.85], [gone, gone, 0.225, 0.475], [0.6, 0.85, gone, gone]]
    assert_allclose(data["x"], tracks, rtol=1e-9)
    assert_array_equal(data["status"], [0, 0, jp.Status.LEFT_DOMAIN])
    assert_array_equal(np.isfinite(data["stop_x"]), [False, False, True])
    assert_allclose(data["displacement_x_mean"], [0, 0.25, 0.3125, 0.5625], atol=1e-9)
    assert_array_equal(jp.read_tracks("out.nc").lengths, [4, 2, 2])
    assert command("plot", "out.nc", "--out", "a.png")[::2] == (0, "")

    np.savez("field.npz", x=x, y=y, u=np.ones((5, 6)), v=np.zeros((5, 6)))
    assert "the contents of field.npz (flow.file) differ" in run("--resume", text=text).err
    assert "field.npz has changed" in command("plot", "out.nc", "--out", "b.png").err
