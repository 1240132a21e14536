"""Runs among surfaces, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from tests.solver.bouncing import fall_time, stokes_bounces
from tests.walls.shapes import TURN, box, circle, joined, pipe, plate

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

STILL = jp.LinearFlow(np.zeros((3, 3)))
RADIUS = 0.01


def settling(walls, position, velocity, gravity, times, radius=RADIUS, dt=0.004):
    """Whatever its size, a sphere has a relaxation time of 1, and settles at `gravity`."""
    density = 1e5 * (RADIUS / radius) ** 2
    fluid = jp.Fluid(1e-12, 2 / 9 * 1e5 * RADIUS**2, gravity)
    spheres = jp.Spheres(radius, density, position, velocity=velocity)
    return jp.simulate(STILL, fluid, spheres, times, model="stokes", walls=walls, dt=dt)


def test_a_deposit_on_a_curve_and_its_derivatives():
    """One falls on the flat top of a hexagon, and one on a side that slopes by 60°."""
    wall = jp.Wall(surface=circle(6))

    def deposit(height):
        position = jnp.array([[0.1, 2, 0], [0.75, 2, 50]]) + height * jnp.array([0, 1, 0])
        result = settling(wall, position, (0, 0, 1.0), (0, -1, 0), [0, 4])
        return result.stop_time, result.stop_position

    (time, place), (later, moved) = jax.jvp(deposit, (0.0,), (1.0,))
    top = np.sqrt(3) / 2 + RADIUS, np.sqrt(3) / 4 + 2 * RADIUS
    exact = np.array([fall_time(2 - y) for y in top])
    np.testing.assert_allclose(time, exact, atol=1e-8)
    np.testing.assert_allclose(place[:, 1], top, atol=1e-12)
    np.testing.assert_allclose(later, -1 / np.expm1(-exact), rtol=1e-6)
    np.testing.assert_allclose(moved[:, 2], later * np.exp(-exact), rtol=1e-6)
    np.testing.assert_allclose(moved[:, :2], 0, atol=1e-10)


@pytest.fixture(scope="module")
def slide():
    """Runs among a box, a pipe with an outlet, and a shelf, which are all slanted."""
    tube = pipe(200, 2)
    shelf = plate((0, -5, 0), (1, 0, 0), (0, 1, 0), (2, 2))
    points, triangles = joined(box(), (tube[0] + [0, 5, 0], tube[1]), shelf)
    surface = jp.Wall(surface=(points @ TURN.T, triangles), restitution=0.7, length_unit="m")
    rim = tube[0][-201:-1] + [0, 5, 0]
    fan = np.c_[np.zeros(198), np.arange(2, 200), np.arange(1, 199)]
    outlet = jp.Wall(surface=(rim @ TURN.T, fan), outlet=True, length_unit="m")

    def run(position, velocity, gravity, radius=RADIUS, dt=0.004, end=12):
        turned = [np.asarray(v) @ TURN.T for v in (position, velocity, gravity)]
        result = settling([surface, outlet], *turned, np.linspace(0, end, 25), radius, dt)
        return result, result.position @ TURN, result.velocity @ TURN

    return run


def scattered(seed):
    random = np.random.default_rng(seed)
    return random.uniform(0.2, 0.8, (4, 3)), random.normal(size=(4, 3))


def test_bounces_on_a_surface_follow_the_closed_form(slide):
    position, _ = scattered(0)
    result, x, v = slide(position, np.tile([0.1, 0.05, 0], (4, 1)), (0, 0, -1), end=3)
    for i in range(4):
        height, _ = stokes_bounces(position[i, 2] - RADIUS, 0.7, np.asarray(result.time))
        np.testing.assert_allclose(x[i, :, 2] - RADIUS, height, atol=1e-4)
        np.testing.assert_allclose(v[i, :, 0], 0.1 * np.exp(-result.time), atol=1e-8)


@pytest.mark.parametrize("radius", [RADIUS, 1e-9])
def test_particles_come_to_rest_in_the_corner_of_one_surface(slide, radius):
    result, x, v = slide(*scattered(1), (-0.6, -0.4, -1), radius, 0.02)
    assert not result.status.any() and (x > 0).all() and (x < 1).all()
    np.testing.assert_allclose(x[:, -1], radius, atol=1e-11)
    np.testing.assert_allclose(v[:, -1], 0, atol=1e-9)


def test_a_sliding_particle_bounces_off_a_side_of_the_same_surface(slide):
    start = np.c_[np.linspace(0.5, 0.8, 4), np.full(4, 0.4), np.full(4, RADIUS)]
    _, x, _ = slide(start, np.tile([1.0, 0, 0], (4, 1)), (0, 0, -1))
    impact = 1 - (1 - RADIUS - start[:, 0])  # The speed falls by the distance covered.
    np.testing.assert_allclose(x[:, -1, 0], 1 - RADIUS - 0.7 * impact, atol=2e-5)
    np.testing.assert_allclose(x[..., 2], RADIUS, atol=1e-9)


def test_a_particle_slides_off_a_shelf_and_falls(slide):
    start = np.c_[np.linspace(0.5, 0.8, 4), np.full(4, -4.5), np.full(4, 1e-6)]
    _, x, _ = slide(start, np.tile([1.0, 0, 0], (4, 1)), (0, 0, -1), 1e-6)
    falling = 12 + np.log(start[:, 0])
    np.testing.assert_allclose(x[:, -1, 0], start[:, 0] + 1, atol=1e-4)
    np.testing.assert_allclose(x[:, -1, 2], 1 - falling - np.exp(-falling), atol=0.008)


def test_fine_dust_slides_along_a_pipe_and_out_of_it(slide):
    position, velocity = scattered(2)
    position, velocity = position * [1, 1, -0.5] + [0, 5, 0], velocity * [0, 3, 3]
    result, _, _ = slide(position, velocity, (0.5, 0, -1), 1e-9, 0.02)
    assert (result.status == jp.Status.ESCAPED).all()
    exact = [fall_time(2 * (4 - x)) for x in position[:, 0]]
    np.testing.assert_allclose(result.stop_time, exact, atol=1e-6)
    end = result.stop_position @ TURN - np.array([4, 5, 0])
    np.testing.assert_allclose(end[:, 0], 0, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(end, axis=1), 1, atol=2e-4)
