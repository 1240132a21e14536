"""Particles in a mesh. The runs share two compilations, and the derivative has a third."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxparticles as jp
from jaxparticles.parts.located import _at_walls
from tests.flows.meshes import boundary, box, graded, in_space

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxparticles.StoppedWarning"),
    pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning"),
]
RADIUS, COUNT = 1e-5, 16
FLUID = jp.Fluid(1e-9, 2 / 9 * RADIUS**2)  # A sphere's density is then its relaxation time.


def with_baffle(velocity, strength=1e-9):
    """The unit square, with a plate of no thickness at x = 1/2, above the row y = 3/4."""
    points, cells = box(8, 16)
    on_plate = (points[:, 0] == 0.5) & (points[:, 1] > 0.75)
    behind = on_plate[cells] & (points[cells].mean(1)[:, :1] > 0.5)
    points, cells = np.concatenate([points, points]), cells + behind * len(points)
    points[:, 1] = graded(points[:, 1], strength)
    return jp.MeshFlow(points, cells, velocity(*points.T), patches={"all": boundary(cells)})


def run(flow, places, relaxation, end, velocity=(0.0, 0, 0), **options):
    spheres = jp.Spheres(RADIUS, relaxation, in_space(places), velocity=velocity)
    return jp.simulate(flow, FLUID, spheres, [0, end], model="stokes", **options)


def line(first, last):
    return np.linspace(first, last, COUNT)


def test_a_linear_flow_gives_the_exact_paths_from_the_mesh_points():
    flow = with_baffle(lambda x, y: np.stack([0.4 - y, x - 0.5], 1))
    places = np.indices((4, 4)).reshape(2, -1).T * [1 / 8, 1 / 16] + [1 / 4, 5 / 16]
    places[:4, 0] = 0.5 + 1e-3
    result = run(flow, places, 0.05, 2.0, dt=1 / 128)

    def rates(t, state):
        x, y, u, v = state.reshape(4, -1)
        return np.ravel([u, v, (0.4 - y - u) / 0.05, (x - 0.5 - v) / 0.05])

    exact = solve_ivp(rates, (0, 2), np.r_[places.T.ravel(), [0] * 32], rtol=1e-10, atol=1e-12)
    assert abs(result.position[:, -1, :2].T - exact.y[:32, -1].reshape(2, -1)).max() < 1e-6


def test_a_long_step_does_not_jump_across_a_baffle():
    flow = with_baffle(lambda x, y: np.stack([1 + 0 * x, 0 * x], 1))
    places = line([0.1, 0.0], [0.1, 1.0])
    result = run(flow, places, 1.0, 2.0, (1.0, 0, 0), dt=0.25)
    assert (result.status == jp.Status.LEFT_DOMAIN).all()
    assert np.allclose(result.stop_position[:, 0], np.where(places[:, 1] > 0.75, 0.5, 1))


def test_a_heavy_particle_is_not_pushed_by_an_unresolved_boundary_layer():
    """The fluid's speed falls from 1 to 0 within the last cell, which no gradient can follow."""
    flow = with_baffle(lambda x, y: np.stack([1.0 * (y > 0), 0 * x], 1))
    result = run(flow, line([0.1, 0.501], [0.4, 0.55]), 1e6, 0.5, (0.5, -1.0, 0), dt=1 / 128)
    assert abs(result.velocity[:, -1] - np.array([0.5, -1, 0])).max() < 1e-5


def test_the_default_step_ignores_the_thinnest_cell():
    flow = with_baffle(lambda x, y: np.stack([-np.expm1(-1e5 * y), 0 * x], 1), strength=14.0)
    places = line([0.1, 0.0], [0.1, 3e-5])
    result = run(flow, places, 1e-3, 0.3)
    assert 0.3 / result.dt < 1000
    speed = np.interp(places[:, 1], flow.points[:17, 1], flow.velocity[:17, 0])
    assert abs(result.position[:, -1, 0] - 0.1 - speed * (0.3 - 1e-3)).max() < 1e-4


@pytest.fixture(scope="module")
def fibre():
    """The front of a fibre of radius 1, in potential flow."""
    points, cells = box(40, 24, 1)
    at = (1 + 5 * graded(points[:, 1], 4.0)) * np.exp(1j * np.pi * (0.25 + 0.85 * points[:, 0]))
    faces, conjugate = boundary(cells), 1 - at**-2
    patches = {"fibre": faces[(points[faces, 1] == 0).all(1)]}
    points = np.column_stack([at.real, at.imag, points[:, 2]])
    velocity = np.column_stack([conjugate.real, -conjugate.imag, 0 * at.real])
    return jp.MeshFlow(points, cells, velocity, patches=patches)


def share_in_the_formula():
    def rates(t, state):
        drag = np.conj(1 - complex(*state[:2]) ** -2) - complex(*state[2:])
        return [*state[2:], drag.real, drag.imag]

    def nearest(offset):
        path = solve_ivp(
            rates, (0, 6), [-5, offset, 1, 0], rtol=1e-8, t_eval=np.arange(0, 6, 0.005)
        )
        return np.hypot(*path.y[:2]).min() - 1 - RADIUS

    return brentq(nearest, 0.33, 0.6, xtol=1e-4)


def test_a_fibre_catches_the_share_that_it_does_in_the_formula(fibre):
    own = fibre.wall("fibre")
    assert fibre.wall("fibre", restitution=0.5).surface.faces is own.surface.faces
    # This one lies a hundred particle radii outside the mesh.
    shrunk = jp.Wall(surface=(own.surface.points * [0.999, 0.999, 1], own.surface.faces))
    offsets = share_in_the_formula() + np.r_[-np.geomspace(0.015, 0.3, 8), line(0.015, 0.3)[::2]]
    places = np.column_stack([0 * offsets - 5, offsets, 0 * offsets + 0.5])
    for wall in (own, shrunk):
        result = run(fibre, places, 1.0, 6.0, (1.0, 0, 0), walls=[wall])
        assert list(result.status == jp.Status.DEPOSITED) == [True] * 8 + [False] * 8
        # The middle of a facet lies another 5.6e-4 inside its circle.
        assert abs(np.hypot(*result.stop_position[:8, :2].T) - 1).max() < 1e-3 + 5.6e-4


def test_a_wall_faces_the_fluid(fibre):
    surface = fibre.wall("fibre").surface
    a, b, c = surface.points[surface.faces.T]
    assert ((np.cross(b - a, c - a) * a)[:, :2].sum(1) > 0).all()
    points, cells = box(2, 2)
    curve = jp.MeshFlow(points, cells, points).wall().surface
    start, end = curve.points[curve.faces.T] @ [1, 1j]
    assert len(start) == 8 and (((0.5 + 0.5j - start) / (end - start)).imag > 0).all()


def test_a_floor_does_not_stand_for_the_roof_of_a_channel_with_long_cells():
    points, cells = box(1, 2)
    flow = jp.MeshFlow(points * [1, 0.01], cells, points, patches={"floor": [[0, 3]]})
    # One particle leaves through the roof, and one just above the floor.
    point, normal = np.array([[[0.5, 0.5], [0.01, 1e-4], [0, 0]], [[0, 0], [-1, 1], [0, 0]]])
    for floor in (flow.wall("floor"), jp.Wall((0, 0, 0), (0, 1, 0))):
        sticks, _ = jax.jit(_at_walls)((floor,), point, normal, np.full(2, 0.1))
        assert sticks.tolist() == [False, True]
    assert flow.wall().surface.has_unit  # or a run might ask for an option that is refused


def test_the_derivative_of_a_run_by_the_velocity():
    """Tracers in a uniform flow, one of which leaves."""
    points, cells = box(3, 3, jitter=0.2)
    tracers = jp.Tracers([[0.1, 0.3, 0], [0.9, 0.5, 0]])

    def end(velocity):
        flow = jp.MeshFlow(points, cells, velocity)
        return jp.simulate(flow, FLUID, tracers, [0, 0.5], model="stokes", dt=0.05).position[
            0, 1, 0
        ]

    slope = np.asarray(jax.jit(jax.grad(end))(np.tile([1.0, 0], (16, 1))))
    # A change δu = a + b·x moves the end by its integral along the path from (0.1, 0.3).
    assert np.allclose(slope[:, 0] @ np.c_[np.ones(16), points], [0.5, 0.175, 0.15], atol=1e-7)
    assert not slope[:, 1].any()
