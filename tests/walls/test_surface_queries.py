"""Distances from surfaces and contacts with them, against VTK and against dense sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkCommonDataModel import vtkTriangle

import jaxparticles as jp
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc, contacts
from jaxparticles.walls import distance_to
from jaxparticles.walls.search import clearance
from tests.walls.shapes import TURN, pipe, plate, sheet

COUNT = 64  # With 128 triangles in each surface, the tests share their compilations.


def crumpled(seed):
    """Folds, overhangs and slivers."""
    points, _ = plate((0, 0, 0), (1, 0, 0), (0, 1, 0), (8, 8))
    points = points + np.random.default_rng(seed).normal(size=points.shape) * [0.05, 0.05, 0.2]
    return sheet(points.reshape(9, 9, 3))


def by_vtk(surface, positions):
    points, triangles = surface
    triangle, square, least = vtkTriangle(), reference(0.0), np.full(len(positions), np.inf)
    for corners in points[triangles]:
        for i, corner in enumerate(corners):
            triangle.GetPoints().SetPoint(i, corner)
        for k, x in enumerate(positions):
            triangle.EvaluatePosition(x, [0.0] * 3, reference(0), [0.0] * 3, square, [0.0] * 3)
            least[k] = min(least[k], float(square))
    return np.sqrt(least)


def bare(surface):
    """The same shapes for every surface, however many of its points were merged."""
    wall = jp.Wall(surface=surface)
    vars(wall.surface).update(points=wall.surface.points[:1])
    return wall


@jax.jit
def distance(wall, position):
    """With the derivative along (1, 2, 3)."""
    direction = jnp.arange(1.0, 4)[:, None] + 0 * position
    return jax.jvp(lambda x: distance_to(wall, x), (position,), (direction,))


@jax.jit
def first(wall, arc, radius):
    zero = 0 * arc.origin[0]
    return contacts((wall,), arc, radius, zero, (zero == 0)[None])[0]


@pytest.mark.parametrize("surface", [crumpled(0), crumpled(1), pipe(64, 1)])
def test_the_distance_and_its_derivatives_at_any_range(surface):
    random, wall = np.random.default_rng(2), bare(surface)
    x = 0.5 + random.normal(size=(3, COUNT)) * np.geomspace(0.1, 30, COUNT)
    (found, gradient), (rate, turn) = distance(wall, x)
    # VTK is a little too far off beside an obtuse corner.
    peer = by_vtk(surface, x.T)
    assert (found <= peer * (1 + 1e-12)).all() and np.median(abs(found - peer)) < 1e-13
    np.testing.assert_allclose(by_vtk(surface, np.asarray(x - found * gradient).T), 0, atol=1e-10)
    step = 1e-7 * np.arange(1.0, 4)[:, None]
    ahead, behind = distance(wall, x + step)[0], distance(wall, x - step)[0]
    np.testing.assert_allclose(rate, (ahead[0] - behind[0]) / 2e-7, atol=1e-6)
    np.testing.assert_allclose(rate, np.arange(1.0, 4) @ gradient, atol=1e-12)
    np.testing.assert_allclose(turn, (ahead[1] - behind[1]) / 2e-7, atol=1e-5)
    assert (jax.jit(clearance)(wall.surface.tree, x) <= found).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_long_curved_step_stops_at_its_first_contact(seed):
    random, wall = np.random.default_rng(seed), bare(crumpled(seed))
    arc = Arc(random.uniform(-0.3, 1, (3, COUNT)), *random.normal(size=(3, 3, COUNT)) / 2)
    radius = np.minimum(random.uniform(0, 0.1, COUNT), distance(wall, arc.origin)[0][0] / 2)
    fraction = np.asarray(first(wall, arc, radius))
    hit, until = fraction < NO_CONTACT, np.minimum(fraction, 1)
    assert 8 < hit.sum() < COUNT - 8
    gaps = np.array([distance(wall, arc.at(s * until))[0][0] for s in np.linspace(0, 1, 200)])
    np.testing.assert_allclose((gaps[-1] - radius)[hit], 0, atol=1e-12)
    assert (gaps > radius - 1e-12).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_points_neither_slip_through_seams_nor_catch_on_them(dtype):
    points, triangles = plate((0, 0, 0), (1, 0, 0), (0, 1, 0), (8, 8))
    wall, random = bare((points @ TURN.T, triangles)), np.random.default_rng(0)

    def fractions(start, end):
        arc = Arc.straight(*(jnp.asarray(TURN @ x.T, dtype) for x in (start, end)))
        return first(wall, arc, np.zeros(COUNT, dtype))

    # Through corners and edges, from either side, with steps up to ten times the plate's size.
    target = random.integers(1, 16, (COUNT, 3)) / 16 * [1, 1, 0]
    step = random.normal(size=(COUNT, 3)) * np.geomspace(0.1, 10, COUNT)[:, None]
    step[:, 2] += np.sign(step[:, 2]) * 0.1
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(
        fractions(target - step, target + step), 0.5, atol=max(200 * eps, 1e-11)
    )
    # Just above it, and through its plane just beside it.
    near = max(40 * eps, 2e-13)
    flat, above = step / abs(step).max() * [1, 1, 0], target + [0, 0, near]
    assert (fractions(above - flat, above + flat) == NO_CONTACT).all()
    beside = target * [0, 1, 0] - [near, 0, 0]
    assert (fractions(beside - [0, 0, 1], beside + [0, 0, 1]) == NO_CONTACT).all()
    # From on it, as from an inlet, only a move to the back is a contact.
    leaving = fractions(target, target + step)
    np.testing.assert_array_equal(leaving, np.where(step[:, 2] > 0, NO_CONTACT, 0))
