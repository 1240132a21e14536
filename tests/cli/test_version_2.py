"""Files that version 2 of the formats wrote. They stand for users' files: never make them anew.

They hold a finished run with a reference date, and an overwrite of it that was stopped.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxparticles as jp
from tests.cli.support import edited
from tests.cli.test_version_1 import assert_close

STORED = Path(__file__).parent / "version_2"


def test_a_stored_result_opens_whole():
    stored = xr.load_dataset(STORED / "out.nc", decode_times=False)
    opened = jp.read_result(STORED / "out.nc").to_xarray()
    assert stored.attrs["jaxparticles_format_version"] == 2
    unknown = ["stop_x", "stop_y", "stop_z"]  # which these files do not have
    assert set(opened.variables) == {*stored.variables, *unknown, "wall"}
    assert (opened["wall"] == -1).all()
    assert all(opened[name].isnull().all() for name in unknown)
    for name in stored.variables:
        assert_array_equal(opened[name], stored[name], err_msg=name)
    assert xr.load_dataset(STORED / "out.nc")["time"][-1] == np.datetime64("2024-05-01T12:00:02")


@pytest.mark.parametrize("said", ["Resuming", "Extending"])
def test_either_stored_run_goes_on(run, said):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    old, text = Path("case.toml").read_text(), Path("lighter.toml").read_text()
    if said == "Extending":
        text = edited("end = 2.0", "end = 3.0", "saves = 5", "saves = 7", text=old)
    code, _, err = run("--resume", text=text)
    assert code == 0 and said in err
    assert run("--out", "fresh.nc", text=text).code == 0
    assert_close("out.nc", "fresh.nc", 1e-5)  # the history's tolerance
