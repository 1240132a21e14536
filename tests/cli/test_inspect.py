import re
import warnings

import pytest
import xarray as xr

from jaxparticles import cli
from tests.io.layouts import FRAME, HOLE, ID, PX, PY, TX, TY, W, plane, spoilt, text


@pytest.fixture
def inspect(tmp_path, capsys):
    def run(content, *words):
        path = tmp_path / "data"
        path.write_text(content) if isinstance(content, str) else content.to_netcdf(path)
        code = cli.main(["inspect", str(path), *words])
        said = capsys.readouterr()
        return code, re.sub(" +", " ", said.out), said.err

    return run


def test_a_field(inspect):
    header = "x [mm],y [mm],Vx [m/s],Vy [m/s],|V| [m/s],isValid"
    code, out, err = inspect(text(header, PX, PY, *spoilt(0), W, 1 - HOLE))
    assert (code, err) == (0, "")
    for line in (
        "as a velocity field",
        "Vy [m/s] m/s v\n",
        "|V| [m/s] m/s unused\n",
        "'isValid' rejects 1 of 35",
        "Axis x has 7 nodes from 0.3 to 1.5 mm",
        "x from 0.0003 to 0.0015 m",
    ):
        assert line in out


def test_the_reason_for_leaving_a_variable_out(inspect):
    assert (
        "w 1/s unused: not w, since its unit is 1/s" in inspect(plane(w=(W, {"units": "1/s"})))[1]
    )


@pytest.mark.filterwarnings("ignore:size changed")
def test_a_warning_that_a_library_hides_is_no_doubt(inspect, monkeypatch):
    def noisy(*arguments):
        warnings.warn("size changed", RuntimeWarning, stacklevel=1)
        opened.append(arguments)
        return store(*arguments)

    opened, store = [], xr.backends.NetCDF4DataStore
    monkeypatch.setattr(xr.backends, "NetCDF4DataStore", noisy)
    code, out, err = inspect(plane())
    assert opened and (code, err) == (0, "") and "size changed" not in out


def test_tracks_before_and_after_their_scale_is_given(inspect):
    table = text("y,x,mass,frame,particle", TY, TX, 3, FRAME, ID) + "1,1,3,0,-1\n"
    code, out, _ = inspect(table)
    assert code == 0 and "as tracks" in out and "mass - unused" in out and "3 tracks" not in out
    assert re.search("Doubt: 1 points with the id -1.*Needed: .*pixel_size", out, re.DOTALL)
    code, out, _ = inspect(table, "--set", "length_unit=mm", "--set", "frame_rate=4")
    assert code == 0 and "Needed" not in out
    assert re.search("3 tracks with 15 observations: x from 0.003 .* t from 0 to 3.75 s", out)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "never linked"),
        (("--as", "flow"), "Cannot find two coordinates and two velocity"),
        (("--set", "lenght_unit=mm"), "Did you mean 'length_unit'"),
        (("--set", "mm"), "KEY=VALUE"),
    ],
)
def test_a_refusal_follows_what_was_understood(inspect, words, message):
    code, out, err = inspect("t,x,y\n0,1,2\n0,3,4\n", *words)
    assert code == 2 and message in err
    assert ("x - x\n" in out) == (words == ())
