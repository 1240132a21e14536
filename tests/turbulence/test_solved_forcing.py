"""Eswaran and Pope's random forcing."""

import signal
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxparticles as jp
from jaxparticles.cli import main
from jaxparticles.flows.turbulence import forcing, modes, spectral
from jaxparticles.io.cases.case import read_case
from jaxparticles.jobs.identity import arguments_identity, differences
from jaxparticles.jobs.recorder import Recorder
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan
from tests.cli.support import RUN, edited, pause_often

CASE = """
[flow]
kind = "isotropic"
dissipation = 1.0
cells = 16
forcing = "random"

[fluid]
density = 1.0
viscosity = 1.0

[particles]
count = 5
radius = 0.05
density = 100.0

[run]
model = "stokes"
end = 2.0
saves = 3
dt = 0.015625
"""


def test_the_force_is_real_free_of_divergence_and_fades_exponentially():
    random, interval = forcing.RandomForcing.of(0), 0.15
    at = jax.jit(jax.vmap(lambda time: random.at(time[None], 2 * np.pi, 1.0)[0]))
    blocks = np.asarray(at(interval * np.arange(1200)))
    spectrum = forcing.with_block(jax.numpy.zeros((3, 8, 8, 5), complex), blocks[7])
    np.testing.assert_allclose(jax.jit(modes.admissible)(spectrum), spectrum, atol=1e-12)
    # 32 modes, less the 10 that mirror others below the plane that is kept. All are as strong.
    strength = (abs(blocks) ** 2).sum(axis=1).mean(axis=0)
    assert np.count_nonzero(strength) == 22
    np.testing.assert_allclose(strength[strength > 0], strength.sum() / 22, rtol=0.15)
    for lag in (1, 4, 12):
        correlation = np.vdot(blocks[lag:], blocks[:-lag]).real / np.vdot(blocks, blocks).real
        assert correlation == pytest.approx(np.exp(-lag * interval / 0.6), abs=0.02)


def test_the_mean_dissipation_is_the_power(optimised):
    """In other units than those of the fit. The sampling error is 3%."""
    size, power = 3.0, 5.0
    dt, viscosity = 0.045 * (size**2 / power) ** (1 / 3), 0.137 * (size**4 * power) ** (1 / 3)
    equations = spectral.Equations(2 * np.pi * size, viscosity, power, forcing.RandomForcing.of(1))

    def step(spectrum, time):
        spectrum = spectral.advanced(spectrum, equations, dt, None, time)
        return spectrum, spectral.measures(spectrum, equations)[1]

    with jax.enable_x64(False):
        still = np.zeros((3, 16, 16, 9), np.complex64)
        dissipation = jax.lax.scan(step, still, dt * np.arange(2500, dtype=np.float32))[1][150:]
    assert dissipation.mean() == pytest.approx(power, rel=0.09) and dissipation.std() > power / 10


def test_it_goes_on_from_a_checkpoint_a_result_and_a_file(tmp_path, monkeypatch, on_cpu):
    monkeypatch.chdir(tmp_path)
    pause_often(monkeypatch.setattr)
    Path("case.toml").write_text(CASE)
    assert main([*RUN, "--out", "whole.nc"]) == 0
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        pause = Recorder.pause
        patch.setattr(Recorder, "pause", lambda *a: (signal.raise_signal(signal.SIGINT), pause(*a)))
        assert main(RUN) == 128 + signal.SIGINT
    signal.signal(signal.SIGINT, before)
    assert main([*RUN, "--resume"]) == 0
    xr.testing.assert_equal(xr.load_dataset("out.nc"), xr.load_dataset("whole.nc"))

    # The end falls between two steps. From there another run goes on, with steps of its own.
    Path("case.toml").write_text(
        edited("end = 2.0", "times = [0, 2, 2.7]", "saves = 3", "", text=CASE)
    )
    assert main([*RUN, "--resume"]) == 0
    flow = 'kind = "navier-stokes"\nfile = "whole.nc"'
    rest = CASE[CASE.index("[fluid]") :]
    Path("case.toml").write_text(f"[flow]\n{flow}\n" + edited("end = 2.0", "end = 0.7", text=rest))
    assert main([*RUN, "--out", "next.nc"]) == 0
    extended, following = (jp.read_result(name).carrier.flow for name in ("out.nc", "next.nc"))
    # The force has corners, each of which costs a step about dt²/3.
    np.testing.assert_allclose(following.velocity, extended.velocity, atol=1e-4)
    assert abs(following.velocity - read_case("case.toml").flow.velocity).max() > 0.5


def test_a_checkpoint_tells_the_forcings_apart():
    fluid, drop = jp.Fluid(1.0, 1.0), jp.Spheres(0.05, 100.0, np.zeros(3))
    random = jp.flows.isotropic(fluid, dissipation=1.0, cells=16, forcing="random")
    steady = jp.NavierStokes(random.velocity, random.length, power=random.power)
    options = Options(model="stokes")
    one, other = (
        arguments_identity(flow, fluid, options, make_plan(flow, fluid, drop, [0, 1], options))
        for flow in (random, steady)
    )
    assert "the forcing" in str(differences(one, other))
