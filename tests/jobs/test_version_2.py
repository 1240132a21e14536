"""Runs that commit aaa1bc8 wrote. They stand for users' files: never make them anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.cli import main
from tests.cli.support import edited
from tests.cli.test_version_1 import assert_close
from tests.jobs.own_functions import arguments

STORED = Path(__file__).parent / "version_2"
pytestmark = pytest.mark.filterwarnings("error:.*starts again", "ignore::jaxparticles.RangeWarning")


@pytest.fixture
def copied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: shutil.copytree(STORED / name, ".", dirs_exist_ok=True)


def run(out, *flags):
    assert main(["run", "case.toml", "--out", out, "--no-progress", *flags]) == 0


def assert_extended(path, fresh):
    """To the history's tolerance. A slip counts against the velocity that it is a part of."""
    found, expected = map(jp.read_result, (path, fresh))
    assert_array_equal(found.status, expected.status)
    for name in ("position", "velocity", "spin", "stop_time"):
        size = np.fmax.reduce(abs(values := getattr(expected, name)), None, initial=0)
        assert_allclose(getattr(found, name), values, 0, 1e-5 * size, err_msg=name)


@pytest.mark.parametrize("name", ["bounces", "wake", "functions"])
def test_a_stored_result_opens_whole(name):
    stored = xr.load_dataset(path := STORED / name / "finished.nc")
    result = jp.read_result(path)
    opened = result.to_xarray()
    assert stored.attrs["jaxparticles_format_version"] == 2
    assert set(opened.variables) - {"wall"} == set(stored.variables)
    # These files do not say which wall caught a particle.
    assert (result.wall is None) == (jp.Status.DEPOSITED in result.status)
    for key in stored.variables:
        assert_array_equal(opened[key], stored[key], err_msg=key)
    assert result.recorded == {} and np.isnan([result.order, result.tolerance]).all()


@pytest.mark.parametrize("name", ["bounces", "wake"])
def test_a_stored_checkpoint_is_resumed(copied, capsys, name):
    copied(name)
    run("unfinished.nc", "--resume")
    assert "Resuming" in capsys.readouterr().err
    # Another machine's linear algebra may fit the same history with other rounding.
    assert_close("unfinished.nc", "finished.nc", 1e-7)


@pytest.mark.parametrize("name", ["bounces", "wake"])
def test_a_stored_case_is_extended(copied, capsys, name):
    copied(name)
    case = Path("case.toml")
    longer = "end = 2.0", "end = 2.5", "saves = 5", "saves = 6"
    case.write_text(edited(*longer, text=case.read_text()))
    run("finished.nc", "--resume")
    assert "Extending" in capsys.readouterr().err
    run("fresh.nc")
    assert_extended("finished.nc", "fresh.nc")


def test_a_stored_run_of_own_functions_is_extended(copied):
    copied("functions")
    old = jp.read_result("finished.nc").time
    times = np.append(old, 2 * old[-1] - old[-2])
    jp.simulate_to_file("finished.nc", times=times, resume=True, **arguments())
    jp.simulate_to_file("fresh.nc", times=times, **arguments())
    assert_extended("finished.nc", "fresh.nc")
