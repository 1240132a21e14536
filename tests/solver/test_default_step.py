"""The default step in a grid of flat cells, like the sea's."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.io.velocity import archive
from jaxparticles.solver import simulate
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan

AXES = np.linspace(-1e6, 1e6, 11), np.linspace(-1e6, 1e6, 11), np.linspace(-9, 0, 4)
SEA, DAYS, SHEAR, TURNING = jp.Fluid(1025.0, 1e-3, (0, 0, -9.81)), [0, 3e5], 0.03, 1e-5
X, Y, Z = np.meshgrid(*AXES, indexing="ij")
VELOCITY = np.stack([SHEAR * Z - TURNING * Y, TURNING * X, 0 * Z], axis=-1)
FLOW = jp.GridFlow(AXES, VELOCITY)


def steps(flow=FLOW, radius=1e-5, density=1025.0, model="maxey-riley", **options):
    spheres = jp.Spheres(radius, density, (1e5, 0, -2))
    return round(
        DAYS[1] / make_plan(flow, SEA, spheres, DAYS, Options(model=model, **options)).timing.dt
    )


@pytest.mark.filterwarnings("error")
def test_a_shear_that_no_particle_crosses_does_not_set_the_step():
    result = jp.simulate(FLOW, SEA, jp.Spheres(1e-5, 1025.0, (1e5, 0, -2)), DAYS, model="stokes")
    centre = -2j * SHEAR / TURNING
    end = centre + (1e5 - centre) * np.exp(1j * TURNING * DAYS[1])
    np.testing.assert_allclose(result.position[0, -1], [end.real, end.imag, -2], rtol=1e-6)
    assert steps() <= 1024


def test_it_does_for_particles_that_settle_lag_or_may_be_pushed():
    pushed = jp.models.MaxeyRiley(forces=[lambda at: jnp.array([0, 0, 1e-12])])
    assert steps(radius=1e-4, density=2500.0) > 10**5 and steps(radius=1e-2) > 10**5
    assert steps(model="composite") > 10**5 and steps(model=pushed) > 10**5
    turning = {"axis": jp.Evolving(lambda p: p.gradient @ p.properties["axis"], np.ones(3))}
    assert steps(model="inviscid") > 10**5 and steps(properties=turning) > 10**5


def test_a_series_takes_the_step_of_the_whole_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "WHOLE_BYTES", 0)
    times, fields = [0, 2e5, 4e5], [VELOCITY, 2 * VELOCITY, 3 * VELOCITY]
    for number, (time, field) in enumerate(zip(times, fields, strict=True)):
        named = zip("xyzuvw", (*AXES, *np.moveaxis(field, -1, 0)), strict=True)
        np.savez(tmp_path / f"f{number}.npz", t=time, **dict(named))
    units = {"length_unit": "m", "velocity_unit": "m/s", "time_unit": "s"}
    series = jp.read_flow(str(tmp_path / "f*.npz"), order="xyz", **units)
    assert steps(series) == steps(jp.GridFlow(AXES, fields, times)) == 4096


def test_a_long_run_at_the_default_step_says_that_it_is_running(caplog, monkeypatch):
    monkeypatch.setattr(simulate, "_MANY_STEPS", 100)
    given = FLOW, SEA, jp.Spheres(1e-5, 1025.0, (1e5, 0, -2)), DAYS
    for options in ({"dt": 300.0}, {"progress": True}):
        jp.simulate(*given, model="stokes", **options)
    assert not caplog.text
    jp.simulate(*given, model="stokes")
    assert "steps of 293 s" in caplog.text and "progress=True" in caplog.text
