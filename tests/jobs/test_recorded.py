"""Records in result files. The runs here share the compilations of the stored one.

`version_3` stands for users' files: never make it anew.
"""

import shutil
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.cli import main
from jaxparticles.jobs import stream
from jaxparticles.plotting import animate, plot_tracks
from jaxparticles.solver import batches
from tests.cli.support import assert_same
from tests.cli.test_conventions import assert_passes
from tests.jobs.own_functions import recording_arguments

STORED = Path(__file__).parent / "version_3"
TIMES, LONGER = np.linspace(0, 1, 5), np.linspace(0, 1.5, 7)
OUTPUT = {"moments": ["temperature"]}
ODD = ["x", "time", "count", "status", "a b", "a/b", "a_b", "A_b", "θ", 'é\0\n"\\', " 2 ", "$^$"]
ODD += ["z_mean", "file", "histogram_h", "acceleration_x", "hit count", "long" * 80]
SHAPES = {"velocity": (3,), "pair": (2,), "one": (1,), "block": (2, 1, 2)}
pytestmark = pytest.mark.filterwarnings("error:.*starts again", "ignore::jaxparticles.RangeWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(path, times=TIMES, output=OUTPUT, **changes):
    jp.simulate_to_file(path, times=times, output=output, **recording_arguments() | changes)
    return jp.read_result(path) if output.get("tracks", True) else None


def odd_records():
    def multiple(factor):
        return lambda p: factor * p.position[2]

    factors = {name: float(n) for n, name in enumerate(ODD, 2)}
    factors |= {k: jnp.arange(1.0, np.prod(s) + 1).reshape(s) for k, s in SHAPES.items()}
    record = ["acceleration", "gradient", "forces", {k: multiple(f) for k, f in factors.items()}]
    return record, factors


def test_a_stored_result_opens_whole():
    stored, result = xr.load_dataset(STORED / "out.nc"), jp.read_result(STORED / "out.nc")
    opened = result.to_xarray()
    assert stored.attrs["jaxparticles_format_version"] == 3
    for name in stored.drop_vars(["count"]).variables:
        if not name.startswith("temperature_"):
            assert_array_equal(opened[name], stored[name], err_msg=name)
    assert (result.order, result.tolerance) == (4, 1e-5)
    recorded = result.recorded
    assert_allclose(recorded["speed |v|"], np.linalg.norm(result.velocity, axis=-1), rtol=1e-14)
    cooled = 300 + np.outer([50, 20, -20], np.exp(-2 * TIMES))
    assert_allclose(recorded["temperature"], cooled, rtol=1e-7)
    assert_allclose(stored["temperature_variance"], cooled.var(axis=0), rtol=1e-6)
    assert_allclose(recorded["gradient"][0, -1], [[0, 0, 0.1], [0, 0, 0], [0, 0, 0]], atol=1e-15)
    units = [stored[name].units for name in ("gradient_xz", "force_drag_z", "acceleration_x")]
    assert units == ["s-1", "N", "m s-2"] and stored["gradient_xz"][0, 0] == 0.1
    assert_array_equal(jp.read_tracks(STORED / "out.nc").position, result.position)


def test_a_stored_run_is_extended():
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    for record in (None, ["acceleration"]):
        with pytest.raises(jp.InputError, match="record was"):
            run("out.nc", LONGER, resume=True, record=record)
    old = jp.read_result("out.nc")
    found, fresh = run("out.nc", LONGER, resume=True), run("fresh.nc", LONGER)
    assert found.recorded.keys() == fresh.recorded.keys() == old.recorded.keys()
    assert_allclose(found.position, fresh.position, 0, 1e-5)  # the history's tolerance
    for name, values in fresh.recorded.items():
        assert_array_equal(found.recorded[name][:, :5], old.recorded[name], err_msg=name)
        # Each force counts against the weight, since they add up.
        size = abs(fresh.recorded["force.gravity" if name.startswith("force.") else name]).max()
        assert_allclose(found.recorded[name], values, 0, 1e-4 * size, err_msg=name)
    mean = xr.load_dataset("out.nc")["temperature_mean"]
    assert_allclose(mean, 300 + 50 / 3 * np.exp(-2 * LONGER), rtol=1e-7)


def test_a_resumed_run_keeps_its_records(monkeypatch):
    run("whole.nc")
    monkeypatch.setattr(batches, "_CPU_STRETCH", 1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        signals = iter([0] * 8 + [signal.SIGINT])  # after some of the saves
        patch.setattr(stream, "largest", lambda *v: (next(signals), False) if v[1:] else v)
        run("out.nc")
    assert not Path("out.nc").exists()
    run("out.nc", resume=True)
    assert_same("out.nc", "whole.nc")


def test_any_name_and_shape_comes_back():
    record, factors = odd_records()
    moments = ["z", "recorded_x", "recorded_count", "recorded_file", "hit_count", "block_1_0_1"]
    found = run("out.nc", output={"moments": moments}, record=record)
    expected = jp.simulate(times=TIMES, **recording_arguments() | {"record": record})
    assert found.recorded.keys() == expected.recorded.keys()
    part = jp.read_result("out.nc", slice(1, None))
    for name, values in expected.recorded.items():
        assert found.recorded[name].shape == values.shape
        assert_allclose(found.recorded[name], values, rtol=1e-12, err_msg=name)
        assert_array_equal(part.recorded[name], found.recorded[name][1:], strict=True)
    data = xr.load_dataset("out.nc")
    assert_array_equal(data["acceleration_x"], found.recorded["acceleration"][..., 0])
    assert_array_equal(data["A_b"], found.recorded["A_b"])
    sizes = [1, *(factors[name] for name in ("x", "count", "file", "hit count")), 4]
    for name, size in zip(moments, sizes, strict=True):
        assert_allclose(data[f"{name}_mean"], size * found.position[..., 2].mean(0), rtol=1e-12)
    data.drop_vars("pair_0").to_netcdf("cut.nc")
    with pytest.raises(jp.InputError, match="lacks a part of the record 'pair'"):
        jp.read_result("cut.nc")
    plot_tracks(found, colour="$^$").figure.savefig("a.png", dpi=20)


def test_records_follow_the_conventions():
    """The checker's time grows steeply with the variables, so most are left out."""
    names = ["x", "θ", "a b", "A/b"]
    record = ["acceleration", "gradient", "forces", dict.fromkeys(names, lambda p: p.time)]
    data = run("out.nc", record=record).to_xarray()
    others = [name for name in data if name.startswith(("force", "gradient_", "spin", "stop"))]
    data.drop_vars(set(others) - {"force_drag_x", "gradient_xz"}).to_netcdf("own.nc")
    assert_passes("own.nc")


def test_reductions_of_records_without_tracks():
    axes = {"temperature": {"low": 270, "high": 360, "bins": 9}}
    output = {"tracks": False, "moments": ["force_drag_z"], "histograms": {"heat": axes}}
    run("out.nc", output=output)
    data, recorded = xr.load_dataset("out.nc"), run("tracks.nc").recorded
    variance = recorded["force.drag"][..., 2].var(axis=0)
    assert_allclose(data["force_drag_z_variance"], variance, 0, 1e-12 * variance.max())
    counts = [np.histogram(values, 9, (270, 360))[0] for values in recorded["temperature"].T]
    assert_array_equal(data["histogram_heat"], counts)
    assert data["force_drag_z_variance"].units == "N2" and "trajectory" not in data.dims
    assert_passes("out.nc")
    assert main(["plot", "out.nc", "--out", "a.png"]) == 0


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("flow_acceleration_x", 'add "flow_acceleration" to record'),
        ("force.drag", "is force_drag_x, force_drag_y, force_drag_z"),
        ("temprature", "Did you mean 'temperature'"),
    ],
)
def test_a_quantity_that_is_not_recorded(name, said):
    with pytest.raises(jp.InputError, match=said):
        run("out.nc", output={"moments": [name]}, accuracy=1e-3)
    assert not list(Path().iterdir())


def test_colours_follow_a_record():
    result = jp.read_result(STORED / "out.nc")
    heat = result.recorded["temperature"]
    ax = plot_tracks(result, colour="temperature")
    bar = ax.figure.axes[1]
    assert bar.get_ylabel() == "temperature" and bar.get_ylim() == (280, 350)
    viridis = ax.collections[-1].get_cmap()
    assert_allclose(ax.collections[-1].get_facecolor(), viridis((heat[:, -1] - 280) / 70))
    assert_allclose(ax.collections[0].get_color(), viridis((heat[:, 1:].ravel() - 280) / 70))
    movie = animate(result, colour="temperature", ax=(ax := ax.figure.add_subplot()))
    assert_allclose(ax.collections[0].get_facecolor(), viridis((heat[:, 0] - 280) / 70))
    movie.save("a.gif", "pillow", dpi=10)
    label = plot_tracks(result, colour="force.drag").figure.axes[1].get_ylabel()
    assert label == "size of force.drag (N)"
    with pytest.raises(jp.InputError, match="Did you mean 'acceleration_z'"):
        plot_tracks(result, colour="acceleration z")
