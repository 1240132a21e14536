import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from tests.turbulence.solved import DRIFT, LENGTH, abc, eddies, grains, lattice, momentum, nodes

NU = 0.3
FLUID = jp.Fluid(1.0, NU, (0, 0, -0.1))
TIMES = np.linspace(0, 1, 5)
LADEN = jp.NavierStokes(eddies(), LENGTH, power=0.2, parcel=30)
EXACT = jp.AnalyticFlow(lambda x, t: DRIFT + abc(x - DRIFT * t) * jnp.exp(-NU * t))


@pytest.mark.parametrize(
    ("model", "cells", "bound"),
    [("maxey-riley", 48, 5e-6), (jp.models.MaxeyRiley(faxen=True), 16, 5e-4)],
)
def test_tracks_and_energy_follow_an_exact_solution(model, cells, bound):
    flow = jp.NavierStokes(DRIFT + abc(nodes(cells), np), LENGTH)
    spheres = jp.Spheres(0.1, np.array([0.1, 2, 10, 50, 100]), grains().position - LENGTH / 2)
    solved, given = (jp.simulate(f, FLUID, spheres, TIMES, model=model) for f in (flow, EXACT))
    np.testing.assert_allclose(solved.position, given.position, atol=bound)
    np.testing.assert_allclose(solved.slip, given.slip, atol=bound)
    carrier, square = solved.carrier, 1.89 * np.exp(-2 * NU * TIMES)
    np.testing.assert_allclose(carrier.energy, (DRIFT @ DRIFT + square) / 2, rtol=1e-9)
    np.testing.assert_allclose(carrier.dissipation, NU * square, rtol=1e-9)
    np.testing.assert_allclose(carrier.mean_velocity, np.tile(DRIFT, (5, 1)), atol=1e-14)
    # The ABC flow has one wave across the cube, and the drift has none.
    shells = np.zeros_like(carrier.spectrum)
    shells[:, 0], shells[:, 1] = DRIFT @ DRIFT / 2, square / 2
    np.testing.assert_allclose(carrier.spectrum, shells, atol=1e-9)
    np.testing.assert_allclose(carrier.kolmogorov_time, square**-0.5, rtol=1e-9)
    np.testing.assert_allclose(carrier.kolmogorov_length, (NU**2 / square) ** 0.25, rtol=1e-9)
    np.testing.assert_allclose(carrier.taylor_reynolds, (5 / 3 * square) ** 0.5 / NU, rtol=1e-9)
    moved = np.array(nodes(cells)) - DRIFT[:, None, None, None]
    np.testing.assert_allclose(carrier.flow.velocity, DRIFT + abc(moved, np) / np.e**NU, atol=1e-12)
    assert given.carrier is None and not carrier.flow.parcel


def test_bounces_follow_the_exact_solution_too():
    flow = jp.NavierStokes(DRIFT + abc(nodes(16), np), LENGTH)
    spheres = jp.Spheres(0.04, 1000.0, grains().position * [1, 1, 0] + [0, 0, 0.2])
    wall = jp.Wall((0, 0, 0), (0, 0, 1), restitution=0.8)
    options = {"model": "stokes", "dt": 1 / 128, "walls": wall}
    solved, given = (jp.simulate(f, FLUID, spheres, TIMES, **options) for f in (flow, EXACT))
    assert np.ptp(np.sign(given.velocity[..., 2]), axis=1).max() == 2
    np.testing.assert_allclose(solved.position, given.position, atol=2e-4)


def test_a_large_particle_feels_its_own_push_as_much_as_the_warning_says():
    radius, fluid = 0.2 * LENGTH / 16, jp.Fluid(1.0, 1.0, (0, 0, -1.0))
    flow = jp.NavierStokes(np.zeros((16, 16, 16, 3)), LENGTH, parcel=1)
    with pytest.warns(jp.RangeWarning, match="28% too fast"):
        result = jp.simulate(
            flow, fluid, jp.Spheres(radius, 2.0, (1, 1.3, 2)), [0, 3], model="stokes", dt=0.02
        )
    speed = result.carrier.mean_velocity[-1, 2] - result.velocity[0, -1, 2]
    assert speed / (2 / 9 * radius**2) == pytest.approx(1.28, abs=0.02)


@pytest.mark.parametrize("loading", [0.5, 5.0])
def test_a_suspension_shares_its_momentum_with_the_fluid(loading):
    radius, density, fluid = 0.002, 1e6, jp.Fluid(1.0, NU)
    relaxation, mass = 2 / 9 * density * radius**2 / NU, 4 / 3 * np.pi * radius**3 * density
    flow = jp.NavierStokes(np.zeros((4, 4, 4, 3)), LENGTH, parcel=loading * LENGTH**3 / 64 / mass)
    times = 3 * relaxation / (1 + loading) * TIMES
    spheres = jp.Spheres(radius, density, lattice(4), slip=(1.0, 0, 0))
    result = jp.simulate(flow, fluid, spheres, times, model="stokes")
    decay = np.broadcast_to(np.exp(-(1 + loading) * times / relaxation), (64, 5))
    np.testing.assert_allclose(result.slip[..., 0], decay, rtol=3e-4)
    np.testing.assert_allclose(momentum(result, flow, fluid)[:, 0], loading, rtol=1e-12)


def test_only_the_weight_changes_the_total_momentum():
    spheres = grains(slip=(0.5, 0, 0))
    result = jp.simulate(LADEN, FLUID, spheres, TIMES, model="maxey-riley")
    weight = LADEN.parcel * (4 / 3 * np.pi * spheres.radius**3 * 999).sum() / LENGTH**3
    total = momentum(result, LADEN, FLUID)
    # What is left comes from the displaced fluid, which has a thousandth of the mass.
    expected = total[0] + weight * TIMES[:, None] * np.asarray(FLUID.gravity)
    np.testing.assert_allclose(total, expected, atol=5e-4 * np.abs(total).max())
    assert np.abs(result.carrier.mean_velocity[-1]).max() > 0.1 * np.abs(total).max()


def test_feedback_converges_at_second_order():
    spheres, options = grains(slip=(0.5, 0, 0)), {"model": "maxey-riley"}
    runs = (jp.simulate(LADEN, FLUID, spheres, TIMES, dt=1 / n, **options) for n in (128, 256, 512))
    fields = [result.carrier.flow.velocity for result in runs]
    coarse, fine = np.abs(np.diff(fields, axis=0)).max(axis=(1, 2, 3, 4))
    assert coarse > 3.5 * fine


def test_a_stepper_takes_the_same_steps():
    spheres, options = grains(slip=(0.5, 0, 0)), {"model": "maxey-riley", "dt": 1 / 256}
    result = jp.simulate(LADEN, FLUID, spheres, TIMES, **options)
    stepper = jp.Stepper(LADEN, FLUID, spheres, 0.0, 1.0, **options)
    state = stepper.init()
    for _ in range(stepper.steps):
        state = stepper.step(state)
    np.testing.assert_allclose(state.position, result.position[:, -1], atol=1e-7)


@pytest.mark.parametrize("parcel", [0, 300])
def test_gradients_match_finite_differences(parcel):
    """With feedback each radius moves every particle, so one tangent cannot serve them all."""

    def loss(inputs):
        radius, scale = inputs
        flow = jp.NavierStokes(scale * eddies(), LENGTH, power=0.2, parcel=parcel)
        spheres = jp.Spheres(radius, 1000.0, grains(3).position / 4)
        result = jp.simulate(flow, FLUID, spheres, TIMES, model="stokes", dt=1 / 16)
        last = result.carrier.flow.velocity[1, 2, 3, 0]
        return result.position[0].sum() + result.carrier.energy.sum() + last

    inputs = np.array([0.03, 0.04, 0.05]), np.array(1.1)
    both = jax.jit(jax.value_and_grad(loss))
    by_radius, by_scale = both(inputs)[1]
    assert bool(by_radius[1]) == bool(parcel)
    for turn, expected in zip(np.eye(4), [*by_radius, by_scale], strict=True):
        up, down = (
            both((inputs[0] + h * turn[:3], inputs[1] + h * turn[3])) for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose((up[0] - down[0]) / 2e-6, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")
def test_float32_agrees_and_the_last_state_goes_on():
    flow, options = eqx.tree_at(lambda f: f.parcel, LADEN, 0.0), {"model": "stokes"}
    whole = jp.simulate(flow, FLUID, grains(), 2 * TIMES, **options)
    single = jp.Spheres(grains().radius, 1000.0, grains().position.astype(np.float32))
    first = jp.simulate(flow, FLUID, single, TIMES, **options)
    going = jp.Spheres(single.radius, 1000.0, first.position[:, -1], velocity=first.velocity[:, -1])
    second = jp.simulate(first.carrier.flow, FLUID, going, 1 + TIMES, **options)
    assert second.position.dtype == second.carrier.energy.dtype == np.float32
    np.testing.assert_allclose(second.position[:, -1], whole.position[:, -1], atol=1e-4)
    np.testing.assert_allclose(second.carrier.energy[-1], whole.carrier.energy[-1], rtol=1e-4)

    thin = jp.Fluid(1.0, 0.01)
    with pytest.warns(jp.AccuracyWarning, match="does not resolve the Kolmogorov length"):
        long = jp.simulate(flow, thin, grains(), 8 * TIMES, dt=100.0, **options)
    assert long.dt < 0.5 and np.isfinite(long.carrier.energy).all()


def test_an_unstable_push_is_reported():
    flow = jp.NavierStokes(eddies(), LENGTH, power=0.2, parcel=1e8)
    dust = jp.Spheres(np.full(5, 0.004), 1000.0, grains().position, slip=(0.5, 0, 0))
    with pytest.warns() as caught:
        jp.simulate(flow, FLUID, dust, TIMES, model="maxey-riley", dt=1 / 256)
    assert "The flow became unstable" in str([str(warning.message) for warning in caught])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.simulate(LADEN, FLUID, grains(release=0.5), TIMES, model="stokes"), "carrier"),
        (
            lambda: jp.simulate(
                LADEN, FLUID, grains(), TIMES, model="stokes", walls=jp.Wall((0, 0, -9), (0, 0, 1))
            ),
            "passes through walls",
        ),
        (
            lambda: jp.loads(LADEN, FLUID, 0.1, TIMES, slip=(0, 0, 1), model="stokes"),
            "known only as a run",
        ),
    ],
)
def test_what_a_solved_flow_cannot_do_is_refused(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::jaxparticles.StoppedWarning")
def test_a_particle_that_has_stopped_pushes_no_more(optimised):
    model = jp.models.Stokes(forces=lambda p: jnp.where(p.time > 0.3, jnp.nan, jnp.zeros(3)))
    result = jp.simulate(LADEN, FLUID, grains(), 2 * TIMES, model=model, dt=1 / 64)
    mean = result.carrier.mean_velocity
    assert (result.status == jp.Status.NON_FINITE).all() and abs(mean[1]).max() > 1e-4
    np.testing.assert_allclose(mean[2:], [mean[1]] * 3, rtol=1e-12)


def test_feedback_counts_in_the_step_error_and_an_extension_takes_the_same_steps(tmp_path):
    spheres, options = grains(slip=(0.5, 0, 0)), {"model": "maxey-riley", "dt": 1 / 32}
    path, times = tmp_path / "run.nc", np.linspace(0, 1, 5)
    for saves in (3, 5):
        jp.simulate_to_file(path, LADEN, FLUID, spheres, times[:saves], resume=True, **options)
    rough = jp.simulate(LADEN, FLUID, spheres, times, **options)
    np.testing.assert_allclose(jp.read_result(path).position, rough.position, atol=1e-6)
    fine = jp.simulate(LADEN, FLUID, spheres, times, **options | {"dt": 1 / 256}).position
    distance = np.linalg.norm(np.diff(fine, axis=1), axis=-1).sum(1)
    error = np.linalg.norm(rough.position - fine, axis=-1).max(1) / distance
    assert 1 / 4 < error.max() / rough.step_error.max() < 4


def test_power_needs_large_modes_and_feeds_the_faintest_gently():
    x, y, z = nodes(16)
    small = 0.3 * np.stack(
        [np.sin(3 * x) * np.cos(3 * y), -np.cos(3 * x) * np.sin(3 * y), 0 * z], -1
    )
    with pytest.raises(jp.InputError, match="largest modes"):
        jp.NavierStokes(small, LENGTH, power=0.01)
    flow = jp.NavierStokes(small + 1e-11 * abc((x, y, z), np), LENGTH, power=0.01)
    result = jp.simulate(flow, jp.Fluid(1.0, 0.1), grains(), [0, 0.01], model="stokes", dt=1e-4)
    assert result.carrier.energy[-1] == pytest.approx(0.0225 * np.exp(-0.036) + 1e-4, abs=2e-6)
