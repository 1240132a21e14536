import itertools
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxparticles as jp
from jaxparticles.cli import main
from jaxparticles.io.cases.case import read_case
from jaxparticles.jobs.recorder import Recorder
from tests.cli.support import RUN, edited, pause_often
from tests.turbulence.solved import eddies

CASE = """
[flow]
kind = "navier-stokes"
file = "field.npy"
length = 6.283185307179586
power = 0.2
parcel = 30

[fluid]
density = 1.0
viscosity = 0.3
gravity = [0, 0, -0.1]

[particles]
count = 40
radius = 0.03
density = 1000.0

[run]
model = "maxey-riley"
end = 1.0
saves = 5
dt = 0.004

[output.pairs]
edges = [0, 1, 2]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pause_often(monkeypatch.setattr)
    np.save("field.npy", eddies())

    def call(*flags, text=CASE):
        Path("case.toml").write_text(text)
        return main([*RUN, *flags])

    return call


def test_a_case_resumes_exactly_extends_and_plots(run, monkeypatch, on_cpu):
    """A GPU adds the pushes up in a varying order, so only a CPU repeats every bit."""
    assert run("--out", "whole.nc") == 0
    case, whole = read_case("case.toml"), jp.read_result("whole.nc")
    direct = jp.simulate(
        case.flow, case.fluid, case.particles, case.times, model=case.options.model, dt=4e-3
    )
    assert 5 < np.ptp(whole.position[:, 0]) < 2 * np.pi
    np.testing.assert_array_equal(whole.carrier.flow.velocity, direct.carrier.flow.velocity)
    np.testing.assert_array_equal(whole.carrier.mean_velocity, direct.carrier.mean_velocity)
    for name in ("spectrum", "wavenumber", "kolmogorov_length", "taylor_reynolds"):
        np.testing.assert_array_equal(getattr(whole.carrier, name), getattr(direct.carrier, name))
    assert whole.carrier.flow.parcel == 30
    assert xr.load_dataset("whole.nc")["rdf"].attrs["box"].tolist() == [2 * np.pi] * 3

    # Once in the middle of the run, and once while the pairs are counted.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, flags in (("pause", ()), ("_count_pairs", ("--resume",))):
        method, calls = getattr(Recorder, name), itertools.count(1)

        def signalled(*arguments, method=method, calls=calls):
            if next(calls) == 2:
                signal.raise_signal(signal.SIGINT)
            method(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(Recorder, name, signalled)
            assert run(*flags) == 128 + signal.SIGINT
    signal.signal(signal.SIGINT, before)
    assert run("--resume") == 0
    xr.testing.assert_equal(xr.load_dataset("out.nc"), xr.load_dataset("whole.nc"))

    # Neither end falls on a step.
    for end, saves in ((1.25, 6), (1.75, 8)):
        longer = edited("end = 1.0", f"end = {end}", "saves = 5", f"saves = {saves}", text=CASE)
        assert run("--resume", text=longer) == 0
    assert run("--out", "long.nc", text=longer) == 0
    extended, fresh = jp.read_result("out.nc"), jp.read_result("long.nc")
    np.testing.assert_allclose(extended.position, fresh.position, atol=1e-5)
    np.testing.assert_allclose(extended.carrier.energy, fresh.carrier.energy, atol=1e-5)
    np.testing.assert_allclose(
        extended.carrier.flow.velocity, fresh.carrier.flow.velocity, atol=1e-5
    )

    assert main(["plot", "out.nc", "--out", "out.png"]) == 0
    again = edited("field.npy", "out.nc", "length = 6.283185307179586\npower = 0.2", "", text=CASE)
    Path("again.toml").write_text(again)
    flow = read_case("again.toml").flow
    np.testing.assert_array_equal(flow.velocity, extended.carrier.flow.velocity)
    assert (flow.length, flow.power) == (2 * np.pi, 0.2)


def test_a_stored_run_opens_whole_and_goes_on(run):
    """Its files stand for a user's: never make them anew."""
    shutil.copytree(Path(__file__).parent / "version_2", ".", dirs_exist_ok=True)
    stored, opened = xr.load_dataset("out.nc"), jp.read_result("out.nc").to_xarray()
    assert (opened["wall"] == -1).all()  # which the reader adds
    for name in set(opened.variables) - {"wall"}:
        np.testing.assert_array_equal(opened[name], stored[name], err_msg=name)
    assert {name for name in stored if name.startswith("carrier_")} < set(opened)

    text = Path("case.toml").read_text()
    longer = edited("end = 1.0", "end = 1.25", "saves = 5", "saves = 6", text=text)
    assert run("--resume", text=longer) == run("--out", "fresh.nc", text=longer) == 0
    extended, fresh = xr.load_dataset("out.nc"), xr.load_dataset("fresh.nc")
    assert extended.attrs["dt"] == stored.attrs["dt"] != fresh.attrs["dt"]
    for name in ("x", "carrier_energy", "carrier_velocity_x", "rdf"):
        np.testing.assert_allclose(extended[name], fresh[name], atol=1e-5, err_msg=name)
    # The stored saves have no spectrum, and none is made up for them.
    assert np.isnan(extended["carrier_spectrum"][:-1]).all()
    np.testing.assert_allclose(*(d["carrier_spectrum"][-1] for d in (extended, fresh)), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("length = 6.283185307179586", ""), "'length' is missing"),
        (("field.npy", "case.toml"), "Give a .npy array"),
        (('"navier-stokes"', '"isotropic"'), "Unknown key 'file'"),
        (("power = 0.2", "power = -1"), "power must be zero or positive"),
        (("power = 0.2", "split = 4"), "split must be True or False"),
    ],
)
def test_a_bad_flow_table_is_refused(run, capsys, change, message):
    assert run(text=edited(*change, text=CASE)) == 2
    assert message in capsys.readouterr().err


def test_turbulence_keeps_its_first_field_on_another_processor(tmp_path, monkeypatch):
    """There the spin-up rounds differently, and so ends in another field."""
    module, fluid = sys.modules["jaxparticles.flows.turbulence.isotropic"], jp.Fluid(1.0, 1.0)
    drops = jp.Spheres(0.05, 100.0, np.random.default_rng(0).uniform(0, 9, (5, 3)))

    def run(name, times, shift, seed=0):
        field = np.roll(eddies(16), shift, axis=0)
        monkeypatch.setattr(module, "on_slabs", lambda *_: field)
        flow = jp.flows.isotropic(fluid, dissipation=1.0, cells=16, seed=seed)
        options = {"model": "stokes", "dt": 0.01, "resume": True}
        jp.simulate_to_file(tmp_path / name, flow, fluid, drops, times, **options)
        return jp.read_result(tmp_path / name).position

    run("moved.nc", [0, 0.1], 0)
    with pytest.warns(match="starts again from the release"):
        again = run("moved.nc", [0, 0.05, 0.5], 1)
    np.testing.assert_array_equal(again, run("stayed.nc", [0, 0.05, 0.5], 0))
    assert np.isfinite(run("moved.nc", [0, 0.05, 0.5, 0.6], 2)).all()
    with pytest.raises(jp.InputError, match="another case"):
        run("moved.nc", [0, 0.05, 0.5, 0.7], 1, seed=1)
