"""The drag near a wall, alone and with the other features."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxparticles as jp
from experiments.small_particles import brenner
from jaxparticles.jobs.recorder import Recorder
from jaxparticles.parts.walls.drag import alongside, towards
from jaxparticles.solver import batches
from tests.cli.support import pause_often
from tests.core.test_pairs_of_features import Stop, arrays, stopping_at_the_third

STILL = jp.flows.shear(0.0)
NORMAL = np.array([1.0, 2, 2]) / 3
ALONG = np.array([2.0, 1, -2]) / 3
SPEED = 2 / 9 * 1e-10 * 9810 / 1e-3  # of the bead below, in open water


def test_the_factors_are_brenners_faxens_and_oneills():
    gap = np.geomspace(1e-5, 1e3, 41)
    assert_allclose(1 + towards(1 / gap), [brenner(h) for h in gap], rtol=1e-3)
    x = 1 / np.geomspace(3, 300, 9)  # radius over height
    faxen = 1 / (1 - 9 / 16 * x + x**3 / 8 - 45 / 256 * x**4 - x**5 / 16)
    assert_allclose(1 + alongside(x / (1 - x)), faxen, rtol=1e-3)
    # O'Neill's values, to which the last term is fitted.
    height = np.array([1.5431, 1.1276, 1.0453, 1.005004])
    assert_allclose(1 + alongside(1 / (height - 1)), [1.5675, 2.1514, 2.6475, 3.7863], rtol=3e-3)


def settle(height, dtype, end=0.6, **options):
    water = jp.Fluid(1000.0, 1e-3, 9.81 * (ALONG - NORMAL))
    bead = jp.Spheres(1e-5, 2000.0, (height * NORMAL).astype(dtype))
    slope = jp.Wall((0, 0, 0), NORMAL, drag=True, roughness=1e-8)
    return jp.simulate(STILL, water, bead, [0, 0.1, end], model="stokes", walls=[slope], **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_bead_settles_onto_a_slope_in_brenners_time(dtype):
    result = settle(3e-5, dtype, record=["forces"])
    exact = quad(lambda s: brenner(np.exp(s)) * np.exp(s), *np.log([1e-3, 2]))[0] * 1e-5 / SPEED
    assert result.status[0] == jp.Status.DEPOSITED
    assert result.stop_time[0] == pytest.approx(exact, rel=2e-3)
    assert result.stop_position[0] @ NORMAL == pytest.approx(1.001e-5, rel=1e-5)
    gap = result.position[0, 1] @ NORMAL - 1e-5
    assert_allclose(result.velocity[0, 1] @ ALONG, SPEED / (1 + alongside(1e-5 / gap)), rtol=1e-3)
    forces = {name: force[0, 1] for name, force in result.recorded.items()}
    assert abs(sum(forces.values())).max() < 1e-3 * abs(forces["force.wall_drag"]).max()


def test_a_step_that_jumps_the_gap_is_warned_of_and_the_default_does_not():
    with pytest.warns(jp.AccuracyWarning, match="too long"):
        settle(3e-3, np.float64, end=15.0, dt=0.2, record=["forces"])
    result = settle(3e-3, np.float64, end=15.0, record=["forces"])
    assert result.dt * SPEED < 2.5e-6 and result.step_error[0] < 1e-3


def test_particles_that_the_theory_excludes_are_refused():
    floor = jp.Wall((0, 0, -2), (0, 0, 1), drag=True, roughness=0.01)
    for kind, model in ((jp.Bubbles, "stokes"), (jp.Spheres, "inviscid")):
        with pytest.raises(jp.InputError, match="viscous drag on a rigid sphere"):
            jp.simulate(STILL, jp.Fluid(1, 1), kind(1, 1, 0), [0, 1], model=model, walls=[floor])


def test_colloids_stay_evenly_spread_in_a_pipe_that_slows_them(optimised):
    share = (np.arange(2**14) + 0.5) / 2**14
    beads = jp.Spheres(1e-6, 1000.0, np.outer(1.999e-6 * share**0.5, [0, 0, 1]))
    options = {"restitution": 1, "drag": True, "roughness": 1e-9}
    pipe = jp.Wall(distance=lambda x: 3e-6 - jnp.hypot(x[1], x[2]), **options)
    options = {"model": "stokes", "walls": [pipe], "diffusion": jp.Diffusion(293.0), "dt": 0.1}
    end = jp.simulate(STILL, jp.Fluid(1000.0, 1e-3), beads, [0, 10], **options).position[:, -1]
    found = np.histogram((end[:, 1:] ** 2).sum(axis=1) / 1.999e-6**2, 4, (0, 1))[0]
    assert_allclose(found, 2**12, rtol=0.05)
    open_water = 1.380649e-23 * 293 / (6 * np.pi * 1e-3 * 1e-6)
    hindered = np.mean(1 / (1 + alongside(1 / (2 - 1.999 * share**0.5))))
    assert np.var(end[:, 0]) == pytest.approx(2 * open_water * float(hindered) * 10, rel=0.04)


@pytest.mark.filterwarnings("ignore::jaxparticles.AccuracyWarning")
def test_with_diffusion_a_plain_call_jit_grad_and_a_resume_agree(tmp_path):
    def arguments(change):
        start = np.array([[0, 0, 4e-6], [0, 0, 2e-5], [9e-5, 0, 3e-5]]) + 1e-6 * change
        walls = [jp.Wall((0, 0, 0), (0, 0, 1), drag=True, roughness=5e-7)]
        return {
            "flow": jp.flows.shear(1.0),
            "fluid": jp.Fluid(1000.0, 1e-3, (0, 0, -9.81)),
            "particles": jp.Spheres(1e-6, 4000.0, start, release=[0, 0.1, 0]),
            "times": [0, 0.15, 0.333, 1.0, 2.0],
            "model": "stokes",
            "walls": walls + [jp.Wall((1e-4, 0, 0), (-1, 0, 0), outlet=True)],
            "diffusion": jp.Diffusion(293.0, lambda x, t: 1e-8 * x[2], seed=5),
            "dt": 1 / 64,
        }

    def loss(change):
        result = jp.simulate(**arguments(change))
        return 1e6 * jnp.nansum(result.position) + jnp.nansum(result.stop_time), result

    def assert_same(result):
        assert result.wall.tolist() == [0, -1, 1]
        assert result.status.tolist() == [jp.Status.DEPOSITED, 0, jp.Status.ESCAPED]
        for name, values in arrays(plain).items():
            size = np.nanmax(abs(values))
            assert_allclose(arrays(result)[name], values, rtol=0, atol=1e-9 * size, err_msg=name)

    plain = loss(np.zeros(3))[1]
    slopes, traced = jax.jit(jax.grad(loss, has_aux=True))(np.zeros(3))
    assert_same(traced)
    up, down = (loss(np.full(3, h))[0] for h in (1e-6, -1e-6))
    assert slopes.sum() == pytest.approx(float(up - down) / 2e-6, rel=1e-4)

    path, given = tmp_path / "run.nc", arguments(0)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stop):
        pause_often(patch.setattr)
        patch.setattr(batches, "_CPU_STRETCH", 1)
        patch.setattr(batches, "_ACCELERATOR_STRETCH", 1)
        patch.setattr(Recorder, "save", stopping_at_the_third(Recorder.save))
        jp.simulate_to_file(path, checkpoint_every=0, **given)
    jp.simulate_to_file(path, resume=True, **given)
    assert_same(jp.read_result(path))
