"""Files that version 1 of the formats wrote. They stand for users' files: never make them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from tests.cli.support import RUN, edited

STORED = Path(__file__).parent / "version_1"


def assert_close(path, expected, tolerance):
    found, expected = map(jp.read_result, (path, expected))
    assert_array_equal(found.radius, expected.radius)
    for name in ("position", "velocity", "slip", "spin"):
        values = getattr(expected, name)
        assert_allclose(getattr(found, name), values, 0, tolerance * np.nanmax(abs(values)), name)


def test_a_stored_result_opens_whole(command):
    path = STORED / "finished/out.nc"
    stored, opened = xr.load_dataset(path), jp.read_result(path).to_xarray()
    assert stored.attrs["jaxparticles_format_version"] == 1
    unknown = ["stop_x", "stop_y", "stop_z"]  # which these files do not have
    assert set(opened.variables) == {*stored.variables, *unknown, "wall"}
    assert (opened["wall"] == -1).all()
    assert all(opened[name].isnull().all() for name in unknown)
    for name in stored.variables:
        assert_allclose(opened[name], stored[name], rtol=1e-6, err_msg=name)
    assert_array_equal(np.asarray(jp.read_tracks(path).position)[..., 1], stored["y"])
    assert command("plot", path, "--out", "a.png")[::2] == (0, "")


def test_a_stored_checkpoint_is_resumed(command):
    shutil.copytree(STORED / "unfinished", ".", dirs_exist_ok=True)
    index = json.loads(Path("out.nc.checkpoint/index.json").read_text())
    assert index["version"] == 1 and index["run"]["running"][0]["chunk"] > 0
    code, _, err = command(*RUN, "--resume")
    assert code == 0 and "Resuming" in err
    assert command(*RUN, "--out", "fresh.nc").code == 0
    # Another machine's linear algebra may fit the same history with other rounding.
    assert_close("out.nc", "fresh.nc", 1e-7)


def test_a_stored_run_is_extended(run):
    shutil.copytree(STORED / "finished", ".", dirs_exist_ok=True)
    case = Path("case.toml").read_text()
    longer = edited("end = 2.0", "end = 3.0", "saves = 5", "saves = 7", text=case)
    code, _, err = run("--resume", text=longer)
    assert code == 0 and "starts again" not in err
    assert run("--out", "fresh.nc", text=longer).code == 0
    assert_close("out.nc", "fresh.nc", 1e-3)  # float32
