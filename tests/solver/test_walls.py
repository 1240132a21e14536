"""Deposits and bounces, against closed forms and a direct sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.io.cases.case import read_case
from tests.solver.bouncing import basset_bounces, fall_time, stokes_bounces

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

# In this fluid a sphere of this size and density has a relaxation time and a settling speed of 1.
RADIUS, DENSITY = 0.01, 1000.0
FLUID = jp.Fluid(1.0, 2 / 9 * DENSITY * RADIUS**2, (0, 0, -DENSITY / (DENSITY - 1)))
STILL = jp.LinearFlow(np.zeros((3, 3)))
FLOOR = jp.Wall((0, 0, 0), (0, 0, 2))
# Most runs have eight particles, each with a release of its own, so that they share a compilation.
TIMES = np.linspace(0, 8, 65)
HEIGHTS = np.linspace(0.3, 1.0, 8)
AT_ONCE = np.zeros(8)


def dropped(heights=HEIGHTS, release=AT_ONCE, velocity=(1.0, 0, 0), density=DENSITY):
    position = (heights[:, None] + RADIUS) * np.array([0, 0, 1])
    return jp.Spheres(RADIUS, density, position, velocity=velocity, release=release)


def stokes(particles, wall, flow=STILL, fluid=FLUID, times=TIMES, dt=0.002):
    return jp.simulate(flow, fluid, particles, times, model="stokes", walls=[wall], dt=dt)


def springy(restitution):
    return jp.Wall((0, 0, 0), (0, 0, 1), restitution=restitution)


def test_the_time_and_place_of_a_deposit():
    fall = np.array([fall_time(height) for height in HEIGHTS])
    release = np.linspace(0, 3, 8)
    # Contacts just either side of a save, and of the end, which lies between two of their steps.
    release[-4:] = np.array([4 - 1e-5, 4 + 1e-5, 8 - 1e-5, 8 + 1e-5]) - fall[-4:]
    result = stokes(dropped(release=release), FLOOR)
    assert result.status.tolist() == [jp.Status.DEPOSITED] * 7 + [jp.Status.OK]
    np.testing.assert_allclose(result.stop_time[:7], (release + fall)[:7], rtol=0, atol=1e-8)
    place = np.c_[-np.expm1(-fall), 0 * fall, 0 * fall + RADIUS]
    place[7] = np.nan
    np.testing.assert_allclose(result.stop_position, place, rtol=0, atol=1e-8)
    age = TIMES - release[:, None]
    speed = np.where((age >= 0) & (age <= fall[:, None]), np.exp(-age), np.nan)
    np.testing.assert_allclose(result.velocity[..., 0], speed, rtol=0, atol=1e-8)


def test_impaction_at_a_stagnation_point_begins_at_a_stokes_number_of_a_quarter():
    """With U = −z above the plane of contact, St z̈ + ż + z = 0, which oscillates if St > 1/4."""
    number = np.array([0.05, 0.2, 0.24, 0.249, 0.26, 0.3, 0.5, 1.0])
    # So dense that the fluid's own acceleration does not count.
    fluid = jp.Fluid(1e-9, FLUID.viscosity)
    particles = dropped(np.full(8, 1 - RADIUS), velocity=(0, 0, -1.0), density=DENSITY * number)
    wall = jp.Wall((0, 0, -RADIUS), (0, 0, 1))
    result = stokes(particles, wall, jp.LinearFlow(np.diag([1.0, 0, -1])), fluid)
    np.testing.assert_array_equal(result.status == jp.Status.DEPOSITED, number > 1 / 4)
    decay, turn = 1 / (2 * number[4:]), np.sqrt(4 * number[4:] - 1) / (2 * number[4:])
    exact = (np.pi - np.arctan2(turn, decay - 1)) / turn
    np.testing.assert_allclose(result.stop_time[4:], exact, rtol=1e-5)


def test_bounces_follow_the_closed_form_and_end_in_rest():
    release = np.linspace(0, 0.7, 8)
    result = stokes(dropped(release=release), springy(0.8))
    assert not result.status.any() and np.isnan(result.stop_position).all()
    for i, age in enumerate(TIMES - release[:, None]):
        height, speed = stokes_bounces(HEIGHTS[i], 0.8, age[age >= 0])
        position, velocity = result.position[i, age >= 0], result.velocity[i, age >= 0]
        np.testing.assert_allclose(position[:, 2] - RADIUS, height, rtol=0, atol=2e-5)
        early = age[age >= 0] < 2.5  # The last bounces, of a few steps each, are not followed.
        np.testing.assert_allclose(velocity[early, 2], speed[early], rtol=0, atol=1e-4)
        np.testing.assert_allclose(velocity[:, 0], np.exp(-age[age >= 0]), rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.position[:, -8:, 2], RADIUS, rtol=1e-13)
    np.testing.assert_allclose(result.velocity[:, -8:, 2], 0, atol=1e-13)


def test_a_bounce_just_before_the_end_of_a_late_release():
    release = 8 - np.array([fall_time(h) for h in HEIGHTS]) - np.linspace(-1e-3, 6e-3, 8) - 1e-5
    result = stokes(dropped(release=release), springy(0.5))
    exact = [
        stokes_bounces(h, 0.5, 8 - t[None])[1][0] for h, t in zip(HEIGHTS, release, strict=True)
    ]
    np.testing.assert_allclose(result.velocity[:, -1, 2], exact, atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxparticles.AccuracyWarning")
@pytest.mark.parametrize("restitution", [0.0, 0.6, 1.0])
def test_any_particle_comes_to_rest_however_long_the_step(restitution):
    share = np.geomspace(2e-5, 0.03, 8)  # the relaxation time, from 0.01 to 15 steps
    heights = np.random.default_rng(0).uniform(0, 2, 8) * share * (np.arange(8) != 5)
    fluid = jp.Fluid(1e-9, FLUID.viscosity, (0, 0, -1))
    result = stokes(dropped(heights, density=DENSITY * share), springy(restitution), fluid=fluid)
    assert not result.status.any() and result.position[..., 2].min() >= RADIUS * (1 - 1e-13)
    np.testing.assert_allclose(result.position[:, 32:, 2], RADIUS, rtol=1e-13)
    np.testing.assert_allclose(result.velocity[:, 32:, 2], 0, atol=1e-13)


def test_a_sliding_particle_leaves_the_wall_when_the_flow_lifts_it():
    """It slides as x = 1 − exp(−t), and the updraught 2x beats its settling from t = ln 2 on."""
    flow = jp.LinearFlow([[0, 0, 0], [0, 0, 0], [2.0, 0, 0]])
    result = stokes(dropped(0 * HEIGHTS), springy(0.5), flow)
    t = np.maximum(TIMES - np.log(2), 0)
    height = t - 2 + (2 + t) * np.exp(-t)
    np.testing.assert_allclose(result.position[0, :, 2] - RADIUS, height, atol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxparticles.AccuracyWarning")
def test_bounces_with_history_converge_to_a_direct_sum():
    """A sphere √8 times as small does the same 8 times as fast, in an eighth of the steps."""
    density, height = np.array([8.0, 20, 50, 200]), np.array([1, 1.5, 2, 2])
    times, scale = np.linspace(0, 4, 65), np.repeat([1, 1 / 8], 4)
    radius, fluid = np.sqrt(scale), jp.Fluid(1.0, 1.0, (0, 0, -1))
    position = np.outer(np.tile(height, 2) * scale**2 + radius, [0, 0, 1])
    spheres, walls = jp.Spheres(radius, np.tile(density, 2), position), [springy(0.8)]
    result = jp.simulate(STILL, fluid, spheres, times, model="maxey-riley", walls=walls, dt=0.01)
    heights = (result.position[..., 2] - radius[:, None]) / scale[:, None] ** 2
    exact = [
        basset_bounces(rho + 0.5, 4.5, 4.5, rho - 1, z, 0.8, times[::8])
        for rho, z in zip(density, height, strict=True)
    ]
    fine, coarse = (abs(z - np.array(exact)).max() for z in (heights[:4, ::8], heights[4:, :9]))
    assert fine < 2e-3 and fine < coarse / 5


def test_a_fibre_thinner_than_a_step_is_hit_and_the_hit_has_a_derivative(optimised):
    """The paths are straight: x = v (1 − exp(−t)) − 1/2, and a step covers many diameters."""
    offset, fluid = RADIUS * np.array([0, 1.0, 1.9, 2.1]), jp.Fluid(1.0, FLUID.viscosity)

    def stops(speed, thickness, start):
        fibre = jp.Wall(distance=lambda x: jnp.hypot(x[0], x[1]) - thickness)
        position = jnp.stack([start + 0 * offset, offset, 0 * offset], axis=1)
        spheres = jp.Spheres(RADIUS, DENSITY, position, velocity=speed * jnp.array([1, 0, 0]))
        result = jp.simulate(
            STILL, fluid, spheres, [0, 1], model="stokes", walls=[fibre], dt=1 / 64
        )
        return result.stop_time[:3].sum() + result.stop_position[:3, 0].sum(), result.status

    def exact(speed, thickness, start):
        x = -jnp.sqrt((thickness + RADIUS) ** 2 - offset[:3] ** 2)
        return (x - jnp.log1p((start - x) / speed)).sum()

    at = 20.0, RADIUS, -5.0
    (value, status), slope = jax.jit(jax.value_and_grad(stops, 1, has_aux=True))(*at)
    assert status.tolist() == [jp.Status.DEPOSITED] * 3 + [jp.Status.OK]
    np.testing.assert_allclose(value, exact(*at), rtol=1e-6)
    np.testing.assert_allclose(slope, jax.grad(exact, 1)(*at), rtol=1e-5)


def test_bounces_refuse_a_derivative():
    def height(restitution):
        return stokes(dropped(), springy(restitution)).position[0, -1, 2]

    with pytest.raises(jp.InputError, match="cannot be differentiated"):
        jax.grad(height)(0.5)


@pytest.mark.parametrize("wall", [FLOOR, springy(0.8)], ids=["stick", "bounce"])
def test_a_run_among_walls_is_stored_and_extended(tmp_path, wall):
    particles, path = dropped(release=np.linspace(0, 7, 8)), tmp_path / "run.nc"
    options = {"model": "stokes", "dt": 0.002, "resume": True}
    jp.simulate_to_file(path, STILL, FLUID, particles, TIMES, walls=[wall], **options)
    longer = np.r_[TIMES[::2], np.linspace(8, 12, 33)[1:]]
    with pytest.raises(jp.InputError, match="walls.0.restitution was"):
        jp.simulate_to_file(path, STILL, FLUID, particles, longer, walls=[springy(0.1)], **options)
    jp.simulate_to_file(path, STILL, FLUID, particles, longer, walls=[wall], **options)
    stored, direct = jp.read_result(path), stokes(particles, wall, times=longer)
    for name in ("position", "status", "stop_time", "stop_position"):
        np.testing.assert_allclose(vars(stored)[name], vars(direct)[name], rtol=0, atol=1e-7)


def test_a_case_has_walls_and_a_velocity(tmp_path):
    text = """
        flow = { kind = "shear" }
        fluid = { density = 1.0, viscosity = 1.0 }
        particles = { radius = 0.1, density = 2.0, position = [0, 0, 1], velocity = [0, 0, -3] }
        run = { model = "stokes", end = 1.0 }
        [[walls]]
        point = [0, 0, 0.5]
        normal = [0, 0, 1]
        restitution = 0.3
    """
    (path := tmp_path / "case.toml").write_text(text)
    case = read_case(path)
    assert case.particles.velocity.tolist() == [0, 0, -3]
    assert [(wall.point[2], wall.restitution) for wall in case.options.walls] == [(0.5, 0.3)]
    path.write_text(text.replace("[[walls]]", "[walls]"))
    with pytest.raises(jp.InputError, match="double brackets"):
        read_case(path)


def bouncing_with_a_wake():
    flow, walls = jp.flows.taylor_green(), [springy(0.5)]
    jp.simulate(flow, FLUID, dropped(), TIMES, model="second-order", walls=walls)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stokes(dropped(HEIGHTS - 0.305), FLOOR), "Particle 0 is released inside wall 0"),
        (lambda: stokes(dropped(), "floor"), "list of Wall"),
        (lambda: jp.Wall((0, 0, 0)), "a point and a normal"),
        (lambda: jp.Wall((0, 0, 0), (0, 0, 1), distance=jnp.sum), "a point and a normal"),
        (lambda: jp.Wall((0, 0, 0), (0, 0, 0)), "must not be zero"),
        (lambda: jp.Wall(distance=lambda x: x), "one number"),
        (lambda: jp.Wall(distance=lambda x: np.hypot(x[0], x[1])), "jax.numpy"),
        (lambda: springy(1.1), "from 0 to 1"),
        (lambda: jp.Bubbles(1.0, 0.0, (0, 0, 0), slip=0, velocity=(1, 0, 0)), "not both"),
        (bouncing_with_a_wake, "cannot bounce"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_saves_between_two_bounces_in_one_step(optimised):
    walls = [jp.Wall((0, 0, 0), normal, restitution=1.0) for normal in np.eye(3)]
    start, times = np.array([5.705, 5.72, 5.745]), np.linspace(0, 10, 2001)
    ball = jp.Spheres(RADIUS, DENSITY, start + RADIUS, velocity=-np.ones(3))
    fluid = jp.Fluid(1e-6, 1e-9)
    result = jp.simulate(STILL, fluid, ball, times, model="inviscid", walls=walls, dt=0.05)
    np.testing.assert_allclose(result.position[0] - RADIUS, abs(start - times[:, None]), atol=1e-10)
    clear = abs(start - times[:, None]) > 1e-9
    np.testing.assert_allclose(result.velocity[0][clear], np.sign(times[:, None] - start)[clear])


@pytest.mark.filterwarnings("error::jaxparticles.AccuracyWarning")
def test_a_particle_that_is_released_on_a_sticky_floor_stays_there():
    heights = np.array([0, 0, 0, 1e-15, 1e-12, 1e-9, 0, 0])
    velocity = np.zeros((8, 3))
    velocity[[1, 2, 6, 7]] = [[1, 0, 0], [0, 0, -1], [0, 0, 1], [0, 0, 1e-5]]
    result = stokes(dropped(heights, velocity=velocity), FLOOR)
    assert (result.status == jp.Status.DEPOSITED).all()
    expected = np.r_[np.sqrt(2 * heights[:6]), fall_time(0, 1.0), 2e-5]
    np.testing.assert_allclose(result.stop_time, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxparticles.AccuracyWarning")
@pytest.mark.parametrize(("restitution", "end"), [(0.9, 2.5), (0.5, 8.0)], ids=["whole", "missed"])
def test_the_step_error_includes_the_bounces(restitution, end):
    times = np.linspace(0, end, 257)
    result = stokes(dropped(velocity=(0, 0, 0)), springy(restitution), times=times, dt=0.02)
    exact = np.array([stokes_bounces(height, restitution, times)[0] for height in HEIGHTS])
    error = abs(result.position[..., 2] - RADIUS - exact).max(1) / abs(np.diff(exact)).sum(1)
    assert 1 / 3 < error.max() / result.step_error.max() < 3
