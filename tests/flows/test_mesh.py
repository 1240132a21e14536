"""A mesh flow's values, and the search for a point's cell."""

import jax
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.jobs.identity import differences, identity_of
from tests.flows.meshes import bend, boundary, box, graded, in_space, within

COUNT = 1024  # Every sample has this size, so that meshes of one shape share a compilation.
SHAPES = [(24, 20), (12, 10, 2)]
RNG = np.random.default_rng(0)


def sampled(flow, places, time=0.0, dtype=float):
    """The velocity, the gradient and DU/Dt, with the axis of places first."""
    position = in_space(places).T.astype(dtype)
    sample = flow.sample_particles(position, np.full(1, time, dtype))
    return [np.moveaxis(np.asarray(value), -1, 0) for value in sample]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_linear_field_is_exact_in_a_curved_boundary_layer(shape):
    points, cells = bend(*shape)
    d = len(shape)
    matrix = np.pad(RNG.normal(size=(3, d)), ((0, 0), (0, 3 - d)))
    flow = jp.MeshFlow(points, RNG.permuted(cells, axis=1), in_space(points) @ matrix.T + 1)
    places = within(points, cells, COUNT)[0]
    velocity, gradient, acceleration = sampled(flow, places)
    exact = in_space(places) @ matrix.T + 1
    assert abs(velocity - exact).max() < 1e-11
    assert abs(gradient - matrix).max() < 1e-9
    assert abs(acceleration - exact @ matrix.T).max() < 1e-8


@pytest.mark.parametrize("shape", SHAPES)
def test_each_place_gets_its_own_cell(shape):
    """With random values, any other cell gives another answer. The cells are up to 1,000 times as
    long as they are thick, and the ring's ends nearly touch."""
    points, cells = bend(*shape, turn=1.999 * np.pi)
    values = RNG.normal(size=(len(points), 3))
    places, rows, weights = within(points, cells, COUNT)
    velocity = sampled(jp.MeshFlow(points, cells, values), places)[0]
    assert abs(velocity - np.einsum("nk,nkd->nd", weights, values[rows])).max() < 1e-9


@pytest.mark.parametrize("shape", SHAPES)
def test_the_hole_and_the_slit_of_a_ring_are_outside(shape):
    points, cells = bend(*shape, turn=1.999 * np.pi)
    flow = jp.MeshFlow(points, cells, np.ones((len(points), 3)))
    wall = boundary(cells)
    wall = wall[(np.hypot(*points.T[:2])[wall] < 1 + 1e-9).all(1)]
    hole = within(points, wall, COUNT // 2)[0] * [1 - 1e-9, 1 - 1e-9, 1][: len(shape)]
    slit = RNG.uniform([1, -2e-3, 0], [2, -1e-9, 1], (COUNT // 2 - 2, 3))[:, : len(shape)]
    odd = np.array([[np.nan] * len(shape), [1e30] * len(shape)])
    assert np.isnan(sampled(flow, np.concatenate([hole, slit, odd]))[0]).all()


@pytest.mark.parametrize(("shape", "dtype"), [(SHAPES[0], float), (SHAPES[1], np.float32)])
def test_the_boundary_is_inside_and_a_still_wall_is_still(shape, dtype):
    points, cells = bend(*shape)
    faces, on_wall = boundary(cells), np.hypot(*points.T[:2]) < 1 + 1e-9
    flow = jp.MeshFlow(points, cells, ~on_wall[:, None] * RNG.normal(size=(len(points), 3)))
    places, rows, _ = within(points, faces, COUNT)
    places[:100], rows[:100] = points[rows[:100, 0]], rows[:100, :1]
    velocity = sampled(flow, places, dtype=dtype)[0]
    assert velocity.dtype == dtype and np.isfinite(velocity).all()
    # The first cell is over 1e-4 thick, and the velocity changes by about 1 across it.
    assert abs(velocity[on_wall[rows].all(1)]).max() < 1e4 * 4 * np.finfo(dtype).eps


def errors(shape):
    """The worst errors of the velocity and the gradient, in the cells and on the boundary."""
    points, cells = box(*shape, jitter=0.15)
    points[:, 1] = graded(points[:, 1], 2.0) / 1000
    waves = np.array([2.0, 1500, 1])[: len(shape)]
    flow = jp.MeshFlow(points, cells, np.sin(points @ waves)[:, None] * np.ones(3))
    found = []
    for rows in (cells, boundary(cells)):
        places, corners, weights = within(points, rows, 20_000)
        # The other tests show that a sample is this blend, which spares a compilation here.
        blend = np.einsum("nk,nke->ne", weights, flow._table[corners, 0, 0])
        found.append(abs(blend[:, 0] - np.sin(places @ waves)).max())
        found.append(abs(blend[:, 1:] / waves - np.cos(places @ waves)[:, None]).max())
    return np.array(found)


@pytest.mark.parametrize(("d", "cells"), [(2, 32), (3, 10)])
def test_velocity_and_gradient_are_of_second_order(d, cells):
    assert (np.log2(errors([cells] * d) / errors([2 * cells] * d)) > 1.6).all()


def test_the_gradient_of_a_quadratic_is_exact_and_so_continuous():
    points, cells = box(*SHAPES[1], jitter=0.2)
    curvature = RNG.normal(size=(3, 3, 3))
    curvature += curvature.swapaxes(1, 2)
    flow = jp.MeshFlow(points, cells, np.einsum("ijk,pj,pk->pi", curvature, points, points) / 2)
    places = within(points, cells, COUNT)[0]
    assert abs(sampled(flow, places)[1] - np.einsum("ijk,nk->nij", curvature, places)).max() < 1e-9


@pytest.mark.parametrize("thickness", [1e-4, 1.0, 100.0])
def test_a_mesh_that_is_one_cell_thick_has_no_false_slope_across_it(thickness):
    points, cells = box(6, 6, 1)
    x, y, z = points.T
    flow = jp.MeshFlow(points * [1, 1, thickness], cells, np.stack([x * x + x * y, y * y, z], 1))
    exact = [[2 * x + y, x, 0 * x], [0 * x, 2 * y, 0 * x], [0 * x, 0 * x, 1 / thickness + 0 * x]]
    assert abs(flow._table[:, 0, :, 1:] - np.moveaxis(exact, -1, 0)).max() < 1e-6


@pytest.fixture(scope="module")
def unsteady():
    """U = (t³ y, x), on uneven times."""
    (points, cells), times = box(3, 3, jitter=0.2), np.array([0.0, 0.5, 1.25, 2, 3, 3.5])
    velocity = np.stack([points[:, ::-1] * [t**3, 1] for t in times])
    fields = {"steady": points @ [2, 3], "rising": np.outer(times, points[:, 0])}
    return jp.MeshFlow(points, cells, velocity, times, fields=fields)


def test_snapshots_are_joined_by_a_cubic(unsteady):
    (x, y), t = (places := RNG.random((COUNT, 2))).T, 1.7
    velocity, gradient, acceleration = sampled(unsteady, places, t)
    assert np.allclose(velocity.T, [t**3 * y, x, 0 * x], atol=1e-12)
    assert np.allclose(gradient, [[0, t**3, 0], [1, 0, 0], [0, 0, 0]], atol=1e-12)
    assert np.allclose(acceleration.T, [3 * t**2 * y + t**3 * x, t**3 * y, 0 * x], atol=1e-12)
    assert np.isnan(sampled(unsteady, places, 3.6)[0]).all()
    later, origin = unsteady._restarted(1.0)
    assert np.allclose(sampled(later, places, origin + t - 1)[0], velocity)


def test_status_says_why_there_is_no_flow(unsteady):
    places = np.array([[0.5, 1, 7], [0.5, 1.01, 0], [0.5, 0.5, 0]])
    status = jax.jit(jax.vmap(unsteady.status))(places, np.array([3.5, 1, -0.1]))
    assert list(status) == [jp.Status.OK, jp.Status.LEFT_DOMAIN, jp.Status.LEFT_TIME_RANGE]


def test_a_sum_passes_on_the_fields(unsteady):
    flow, position, time = jp.flows.shear(1.0) + unsteady, RNG.random((3, 5)), np.linspace(0, 3, 5)
    assert flow._scalar_names() == ("steady", "rising")
    steady, rising = jax.jit(lambda: [flow._scalar(k, position, time) for k in unsteady.fields])()
    assert np.allclose(steady[0], [2, 3, 0] @ position) and np.allclose(steady[1].T, [2, 3, 0])
    assert np.allclose(rising[0], time * position[0]) and np.allclose(rising[1][0], time)
    with pytest.raises(jp.InputError, match="Did you mean 'rising'"):
        flow._scalar("risin", position, time)


def test_derivatives_by_velocity_and_position_match_differences():
    points, cells = box(*SHAPES[0], jitter=0.2)
    velocity, change = RNG.normal(size=(2, len(points), 3))
    places, move = RNG.uniform(0.1, 0.9, (COUNT, 2)), RNG.normal(size=(COUNT, 2))

    def size(velocity, position):
        sample = jp.MeshFlow(points, cells, velocity).sample_particles(position, np.zeros(1))
        return sum((value**2).sum() for value in sample)

    slopes = jax.jit(jax.grad(size, (0, 1)))(velocity, in_space(places).T)
    h = 1e-8
    ahead, behind = (size(velocity + k * change, in_space(places).T) for k in (h, -h))
    assert np.isclose(np.vdot(slopes[0], change), (ahead - behind) / (2 * h), rtol=1e-5)
    ahead, behind = (size(velocity, in_space(places + k * move).T) for k in (h, -h))
    assert np.isclose(np.vdot(slopes[1][:2].T, move), (ahead - behind) / (2 * h), rtol=1e-5)


def test_float32_far_from_the_origin_is_warned_of():
    points, cells = box(2, 2)
    flow = jp.MeshFlow(points + 1e6, cells, points)
    with pytest.warns(jp.AccuracyWarning, match="far from zero"):
        jax.eval_shape(flow, np.zeros(3, np.float32), 0.0)


def test_a_checkpoint_tells_meshes_and_velocities_apart():
    points, cells = box(2, 2)
    first, same, *others = (
        identity_of(flow=jp.MeshFlow(*given))
        for given in (
            (points, cells, points),
            (points.copy(), cells, points.copy()),
            (points, cells, 2 * points),
            (2 * points, cells, points),
        )
    )
    assert not differences(first, same) and all(differences(first, other) for other in others)


def test_later_edits_of_the_arrays_do_not_reach_the_flow():
    points, cells = box(2, 2)
    flow = jp.MeshFlow(given := points.copy(), cells, given, fields={"k": given[:, 0]})
    given *= 2
    assert (flow.points == points).all() and (flow.velocity == points).all()
    assert (flow.fields["k"] == points[:, 0]).all()
