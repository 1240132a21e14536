"""A gridded flow goes on up to a run's walls, and no further."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.io.velocity import archive
from jaxparticles.solver import windows
from jaxparticles.walls import frozen_wall

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxparticles.RangeWarning", "ignore::jaxparticles.StoppedWarning"
)
OK, MASKED, LEFT = jp.Status.OK, jp.Status.MASKED, jp.Status.LEFT_DOMAIN
FLOOR = jp.Wall((0, 0, 0), (0, 1, 0))


@jax.jit
def _sampled(flow, points, time):
    return jax.vmap(lambda x: (flow(x, time), flow.status(x, time)))(points)


def sampled(flow, walls, points, time=0.0):
    walls = tuple(frozen_wall(wall, np.dtype(float)) for wall in walls)
    points = np.pad(np.array(points, float), ((0, 0), (0, 3 - len(points[0]))))
    return _sampled(flow._up_to(walls), points, time)


def test_a_fibre_in_masked_cells_catches_its_share():
    x, y = np.arange(-120, 121) * 5e-5, np.arange(-80, 81) * 5e-5
    z = x[:, None] + 1j * y
    conjugate = np.where(abs(z) < 1e-3, np.nan, 1 - 1e-6 / np.where(z == 0, 1, z) ** 2)
    flow = jp.GridFlow((x, y), np.stack([conjugate.real, -conjugate.imag], -1))
    starts = np.outer((np.arange(400) + 0.5) * 2.5e-6, [0, 1, 0]) - [5e-3, 0, 0]
    fibre = jp.Wall(distance=lambda x: jnp.hypot(x[0], x[1]) - 1e-3)
    drops, air = jp.Spheres(9e-6, 1e3, starts), jp.Fluid(1.2, 1.8e-5)
    status = jp.simulate(flow, air, drops, [0, 0.009], model="stokes", walls=fibre, dt=4e-5).status
    assert (status == jp.Status.DEPOSITED).mean() == pytest.approx(0.405, abs=0.005)
    assert not (status == MASKED).any()


def quadratic(t, x, y, z):
    return np.stack([x * y - z**2 + t, (1 + t) * y**2, x * z - x**2], -1)


def test_a_quadratic_field_is_exact_round_a_masked_ball_whether_traced_or_not():
    random = np.random.default_rng(0)
    axes = [np.linspace(-2, 2, n) + random.uniform(-0.04, 0.04, n) for n in (19, 21, 23)]
    times = np.arange(4.0)
    t, *place = np.meshgrid(times, *axes, indexing="ij")
    field = quadratic(t, *place)
    # The mask differs between snapshots, and reaches a little way into the fluid.
    field[np.linalg.norm(place, axis=0) < 0.9 + 0.04 * (t > 1)] = np.nan
    flow, ball = (
        jp.GridFlow(axes, field, times),
        jp.Wall(distance=lambda x: jnp.linalg.norm(x) - 0.9),
    )
    points = random.normal(size=(500, 3))
    points *= random.uniform(0.9, 1.3, (500, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    exact = quadratic(1.7, *points.T)
    assert_allclose(sampled(flow, [ball], points, 1.7)[0], exact, atol=1e-12)
    traced = jax.jit(lambda flow: sampled(flow, [ball], points, 1.7)[0])
    assert_allclose(traced(flow), exact, atol=1e-12)
    assert (sampled(flow, [ball], points, 3.1)[1] == jp.Status.LEFT_TIME_RANGE).all()


def test_only_the_gaps_at_a_wall_are_filled():
    # The cells are flat, and the floor is half a cell below the lowest nodes.
    x, y = np.arange(12) * 100.0, np.arange(10) + 0.5
    field = np.random.default_rng(1).normal(size=(12, 10, 2))
    field[3, 6] = field[8, :5] = np.nan
    flow = jp.GridFlow((x, y), field)
    expected = {
        (50, 0.0): OK,
        (790, 0.2): OK,  # beside a mask that stands on the floor
        (790, 3.0): MASKED,
        (310, 6.4): MASKED,
        (-1, 0.2): LEFT,
        (1101, 0.7): LEFT,
        (50, 9.6): LEFT,
        (50, -0.7): LEFT,
    }
    assert_array_equal(sampled(flow, [FLOOR], list(expected))[1], list(expected.values()))
    too_low = jp.Wall((0, -1.0, 0), (0, 1, 0))
    assert sampled(flow, [too_low], list(expected))[1][0] == LEFT

    points = np.random.default_rng(2).uniform([0, 0.5], [1100, 9.5], (300, 2))
    (plain, status), walled = sampled(flow, [], points), sampled(flow, [FLOOR], points)[0]
    assert_allclose(walled[status == OK], plain[status == OK], atol=1e-13)
    assert flow._up_to(()) is flow


def test_a_periodic_image_of_a_mask_has_no_wall_and_stays_masked():
    nodes, field = np.arange(8.0), np.ones((8, 8, 2))
    field[0, 3] = np.nan
    flow = jp.GridFlow((nodes, nodes), field, periodic=True, period=8.0)
    post = jp.Wall(distance=lambda x: jnp.hypot(x[0], x[1] - 3) - 0.3)
    velocity, status = sampled(flow, [post], [(-0.5, 3.2), (7.5, 3.2)])
    assert_array_equal(status, [OK, MASKED])
    assert_allclose(velocity[0], [1, 1, 0])


X, Y, TIMES = np.linspace(-1, 4, 6), (np.arange(8) + 0.5) / 8, np.linspace(0, 2, 21)


def sheared(times):
    t, x, y = np.meshgrid(times, X, Y, indexing="ij")
    return np.stack([(1 + t) * y, 0 * x], -1)


def test_grains_bounce_under_a_streamed_series_that_is_part_of_a_sum(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "WHOLE_BYTES", 0)
    monkeypatch.setattr(windows, "WINDOW_BYTES", 0)
    field = sheared(TIMES)
    field[:, 2, 0] = np.nan  # Part of the outer half cell is masked too.
    for i, (time, one) in enumerate(zip(TIMES, field, strict=True)):
        np.savez(tmp_path / f"f{i}.npz", x=X, y=Y, t=time, u=one[..., 0], v=one[..., 1])
    units = {"length_unit": "m", "velocity_unit": "m/s", "time_unit": "s"}
    series = jp.read_flow(str(tmp_path / "f*.npz"), **units)
    assert series._is_streamed
    result = jp.simulate(
        series + jp.flows.shear(0.0, uniform=(0.1, 0, 0)),
        jp.Fluid(1.0, 1.0, (0, -1.0, 0)),
        jp.Spheres(0.01, 4.5e4, [[-0.8, 0.2, 0], [0, 0.4, 0], [1, 0.6, 0]]),
        TIMES[:-1],
        model="stokes",
        walls=[jp.Wall((0, 0, 0), (0, 1, 0), restitution=0.5)],
        dt=0.005,
    )
    heights, carried = result.position[..., 1], (result.velocity - result.slip)[..., 0]
    assert (result.status == OK).all() and (heights.min(axis=1) < Y[0]).all()
    assert (result.velocity[..., 1].max(axis=1) > 0.05).all()
    assert_allclose(carried, (1 + TIMES[:-1]) * heights + 0.1, atol=2e-3)


def test_the_extrapolated_flow_has_derivatives_by_the_field():
    field = sheared(np.zeros(1))[0]
    field[:, 0] = np.nan

    def speed(field):
        return sampled(jp.GridFlow((X, Y), field), [FLOOR], [(0.3, 0.01)])[0][0, 0]

    # The interpolant is linear in the field, and exact for a constant and for a shear.
    weights = jax.jit(jax.grad(speed))(field)[..., 0]
    assert_allclose([weights.sum(), (weights * Y).sum()], [1, 0.01], atol=1e-12)
    assert not weights[:, 0].any()
