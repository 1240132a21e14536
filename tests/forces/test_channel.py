"""The lift in a channel: against other solutions of its problem, in runs, and its warnings."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxparticles as jp
from jaxparticles.forces.channel import outer
from jaxparticles.forces.channel.doubts import channel_doubts
from jaxparticles.forces.channel.lift import channel_lift
from jaxparticles.forces.custom import Particle

SPEED, WIDTH, RADIUS = 0.2, 1e-4, 4e-6
WATER, FLOW = jp.Fluid(1e3, 1e-3), jp.flows.channel(SPEED, WIDTH)
STARTS = np.outer([-0.45, -0.05, 0.02, 0.2, 0.4], [0, 0, WIDTH])
TIMES = np.array([0, 0.05, 0.2, 3])


def force(lift, z, radius=RADIUS):
    zero = np.zeros(3)
    return lift(Particle(0.0, np.array([0, 0, z]), zero, zero, zero, 0, radius, 1e3, 0, WATER))


def coefficient(reynolds, half_widths):
    """F H²/(ρU²a⁴), from the force itself."""
    speed = reynolds * 1e-6 / WIDTH
    lift = channel_lift(jp.flows.channel(speed, WIDTH), WATER)
    return float(force(lift, half_widths * WIDTH / 2)[2]) * WIDTH**2 / (1e3 * speed**2 * RADIUS**4)


def test_the_flow_is_a_parabola_that_ends_at_its_walls():
    velocity, gradient, acceleration = FLOW.sample(jnp.array([3.0, 1, WIDTH / 4]), jnp.zeros(()))
    assert_allclose(velocity, [0.15, 0, 0])
    assert_allclose(gradient, np.outer([1, 0, 0], [0, 0, -4000]))
    assert not acceleration.any() and FLOW.time_scale() == pytest.approx(1 / 8000)
    at, past = (jnp.array([0, 0, -z * WIDTH]) for z in (0.5, 0.501))
    assert FLOW.status(at, 0.0) == jp.Status.OK and not FLOW(at, 0.0).any()
    assert FLOW.status(past, 0.0) == jp.Status.LEFT_DOMAIN and np.isnan(FLOW(past, 0.0)).all()
    assert jp.flows.KINDS["channel"](speed=2.0).speed == 2


@pytest.mark.parametrize(
    ("reynolds", "lifts", "zero"),
    [
        (1, [3.94, 5.13, -9.31], 0.635),
        (20, [3.74, 4.98, -8.54], 0.641),
        (100, [2.46, 3.26, -4.39], 0.709),
    ],
)
def test_the_lift_matches_a_separate_solution(reynolds, lifts, zero):
    assert_allclose([coefficient(reynolds, z) for z in (0.2, 0.4, 0.8)], lifts, rtol=0.003)
    assert brentq(lambda z: coefficient(reynolds, z), 0.4, 0.9) == pytest.approx(zero, abs=1e-3)
    assert coefficient(reynolds, -0.4) == -coefficient(reynolds, 0.4)


def test_near_a_wall_the_lift_is_that_of_cox_and_hsu():
    gap = np.array([0, 0.001, 0.005, 0.01])  # in widths
    single_wall = -6 * np.pi * 5 / 72 * (1 - 2 * gap) * (22 - 146 * gap)
    assert_allclose([coefficient(1, 1 - 2 * d) for d in gap], single_wall, rtol=1e-3)
    # However fast the flow, inertia is weak close enough to the wall.
    assert coefficient(2000, 1) == pytest.approx(single_wall[0], rel=1e-3)


def test_the_series_matches_a_finer_solution_anywhere():
    random = np.random.default_rng(0)
    heights, reynolds = 0.5 - 0.5 * random.random(4) ** 3, 3000 * random.random(8) ** 3
    found = [outer.lift_coefficient(heights, one) for one in reynolds]
    assert_allclose(found, outer.solve(heights, reynolds, 32, 0.2), rtol=1e-3, atol=2e-3)


def test_derivatives_by_the_flow_and_the_fluid_work_under_jit():
    def lift(logs):
        speed, width, viscosity = jnp.exp(logs)
        flow, fluid = jp.flows.channel(speed, width), jp.Fluid(1e3, viscosity)
        return force(channel_lift(flow, fluid), 2e-5)[2]

    logs, compiled = np.log([1.0, WIDTH, 1e-3]), jax.jit(jax.value_and_grad(lift))
    differences = [(compiled(logs + h)[0] - compiled(logs - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(compiled(logs)[1], differences, rtol=1e-6)
    assert np.isnan(compiled(logs + [4, 0, 0])[0])


def run(speed):
    flow, beads = jp.flows.channel(speed, WIDTH), jp.Spheres(RADIUS, 1e3, np.float32(STARTS))
    model = jp.models.Stokes(forces=channel_lift(flow, WATER))
    return jp.simulate(flow, WATER, beads, TIMES, model=model, dt=4e-3)


@pytest.mark.filterwarnings("error")
def test_beads_drift_at_the_lift_over_the_drag_and_focus():
    def drift(t, z):
        lift = 1e3 * SPEED**2 * RADIUS**4 / WIDTH**2 * outer.lift_coefficient(z / WIDTH, 20.0)
        return lift / (6 * np.pi * 1e-3 * RADIUS)

    exact = solve_ivp(drift, TIMES[[0, -1]], STARTS[:, 2], t_eval=TIMES, rtol=1e-9, atol=1e-14).y
    heights = run(SPEED).position[..., 2]
    assert_allclose(heights, exact, atol=1e-4 * WIDTH)
    assert_allclose(heights[:, -1] / (WIDTH / 2), 0.641 * np.sign(STARTS[:, 2]), atol=1e-3)


def test_another_speed_needs_no_compilation(caplog):
    run(SPEED)
    with jax.log_compiles():
        faster = run(0.3)
    assert "Compiling" not in caplog.text
    assert coefficient(30, faster.position[-1, -1, 2] / (WIDTH / 2)) == pytest.approx(0, abs=1e-3)


def test_what_the_theory_cannot_serve_is_refused():
    with pytest.raises(jp.InputError, match="flows.channel"):
        channel_lift(jp.flows.shear(), WATER)
    with pytest.raises(jp.InputError, match="Fluid"):
        channel_lift(FLOW, 1e-3)
    with pytest.raises(jp.InputError, match="width"):
        jp.flows.channel(1.0, 0.0)
    with pytest.raises(jp.InputError, match="200,000.*SI units"):
        channel_lift(jp.flows.channel(0.2, 1.0), WATER)
    with pytest.warns(jp.RangeWarning, match="turbulent"):
        channel_lift(jp.flows.channel(25.0, WIDTH), WATER)


def doubts(model, flow=FLOW, fluid=WATER, radius=RADIUS, density=1e3, position=STARTS):
    beads = jp.Spheres(radius, density, position)
    return " ".join(map(str, channel_doubts(model, flow, fluid, beads, np.zeros(()), 0.05)))


def parabola(x, t):
    return jnp.array([SPEED * (1 - (2 * x[2] / WIDTH) ** 2), 0, 0])


def test_a_lift_that_does_not_suit_its_run_is_reported():
    lift, fast = channel_lift(FLOW, WATER), jp.flows.channel(10.0, WIDTH)
    model, formula = jp.models.MaxeyRiley(forces=lift), jp.AnalyticFlow(parabola)
    assert not doubts(model, density=1050.0) and not doubts(model, formula)
    assert "0.15 of the channel's width" in doubts(model, radius=1.5e-5)
    assert "2.5 times the fluid's" in doubts(model, density=[1e3, 1e3, 2500, 1e3, 1e3])
    assert "reaches 1.6" in doubts(jp.models.Stokes(forces=channel_lift(fast, WATER)), fast)
    assert "another flow" in doubts(model, fast) and "another flow" in doubts(model, FLOW + formula)
    assert "another fluid" in doubts(model, fluid=jp.Fluid(1e3, 2e-3))
    assert "twice" in doubts(jp.models.Composite(forces=lift))
    assert not doubts(jp.models.FiniteRe(shear_lift=False, spin_lift=False, forces=lift))

    said = []
    jax.eval_shape(lambda speed: said.append(doubts(model, jp.flows.channel(speed, WIDTH))), SPEED)
    assert "made outside" in said[0]


def test_only_neutral_beads_in_a_curved_shear_hear_of_the_missing_lift():
    model, cloud = jp.models.Composite(), np.random.default_rng(0).uniform(0, 1e-3, (5, 3))
    assert "channel_lift" in doubts(model, density=1050.0)
    assert not doubts(jp.models.Stokes())
    assert not doubts(model, density=2500.0) and not doubts(model, radius=1e-8)
    assert not doubts(model, jp.AnalyticFlow(lambda x, t: jnp.array([4000 * x[2], 0, 0])))
    assert not doubts(model, jp.flows.taylor_green(amplitude=1, wavenumber=6e3), position=cloud)


def test_a_run_says_that_its_bead_will_not_migrate():
    flow, bead = jp.AnalyticFlow(parabola), jp.Spheres(5e-6, 1e3, (0, 0, 1e-5))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(jp.RangeWarning, match="migrate.*channel_lift"),
    ):
        jp.simulate(flow, WATER, bead, [0, 0.05], model="second-order", dt=5e-5)
