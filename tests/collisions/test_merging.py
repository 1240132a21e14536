"""Particles that merge, against conservation, closed forms and runs that start again."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxparticles as jp
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan
from tests.collisions.straight import COUNT, TIMES, assert_contacts, cloud, run
from tests.turbulence.solved import LENGTH, eddies

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")
MERGED, DENSITY = jp.Status.MERGED, np.full(COUNT, 1000.0)


def among_specks(position, velocity, radius, density=1000.0, **options):
    """These particles, and others that touch nothing, so that the runs share a compilation."""
    given, few = [*cloud(largest=1e-9, speed=0.0), DENSITY.copy()], len(radius)
    given[0][:, 1] = 0.9
    for whole, own in zip(given, (position, velocity, radius, density), strict=True):
        whole[:few] = own
    return run(*given, merge=True, **options)


def masses(result):
    return np.nan_to_num(result.recorded["density"] * result.recorded["radius"] ** 3)


def test_two_become_one_at_their_centre_of_mass():
    """They meet across the box's face, between two saves and within a step."""
    position, velocity = np.array([[0.9, 0.5, 0.5], [3.1, 0.5, 0.5]]), [[0.2, 0, 0.1], [0, 0, 0.1]]
    radius, density = np.array([0.02, 0.04]), np.array([3000.0, 1000.0])
    result = among_specks(position, velocity, radius, density)
    assert_contacts(result.collisions, [0.7], np.array([[0, 1]]))
    assert result.status[:2].tolist() == [MERGED, 0] and result.wall[0] == -1
    assert_allclose([result.stop_time[0], *result.stop_position[0]], [0.7, 1.04, 0.5, 0.57], 1e-9)

    share, after = 3 / 11, (TIMES > 0.7)[:, None]
    speed = np.where(after, [0.2 * share, 0, 0.1], velocity[1])
    start = np.where(after, position[1] - [0.2 * share, 0, 0], position[1])
    assert_allclose(result.velocity[1], speed, atol=1e-10)
    assert_allclose(result.slip[1], speed, atol=1e-10)
    assert_allclose(result.position[1], start + TIMES[:, None] * speed, atol=1e-10)
    assert_allclose(result.recorded["radius"][1], np.where(after, 72e-6 ** (1 / 3), 0.04)[:, 0])
    assert_allclose(result.recorded["density"][1], np.where(after, 11000 / 9, 1000)[:, 0])
    assert np.isnan(result.position[0, :, 0]).tolist() == after[:, 0].tolist()


def test_several_meet_in_one_step():
    """Equals 2 and 3 merge first, and so outgrow 1. Then 0 finds that 3 is gone."""
    times = np.array([0, 0.4, 0.503, 0.507, 0.512, 0.6, 0.8, 1])
    meetings = np.array([0.515, 0.51, 0, 0.505])
    touching = np.array([[0.535, 0.5, 0.5], [0.479, 0.5, 0.5], [0.5, 0.5, 0.5], [0.52, 0.5, 0.5]])
    velocity = np.array([[0, 0, 0], [0.3, 0, 0], [0, 0, 0], [-0.01, 0, 0]])
    touching[0], velocity[0] = (0.5199, 0.5, 0.515), (0, 0, -0.01)
    position, radius = touching - meetings[:, None] * velocity, np.array([0.005, 0.011, 0.01, 0.01])
    apart = among_specks(position, velocity, radius, times=times, efficiency=0)
    assert len(apart.collisions.time) == 0

    result = among_specks(position, velocity, radius, times=times)
    assert result.collisions.pair[:2].tolist() == [[2, 3], [1, 2]]
    assert_allclose(result.collisions.time[:2], [0.505, 0.51], 1e-8)
    assert [0, 3] not in result.collisions.pair.tolist()
    assert result.status[1:4].tolist() == [MERGED, 0, MERGED]
    cubes = [1, 1, 1, 2, 3.331]
    assert_allclose(result.recorded["radius"][2, :5] ** 3, 1e-6 * np.array(cubes), 1e-10)
    assert_allclose(result.velocity[2, 3:5, 0], [-0.005, (0.3 * 1.331 - 0.01) / 3.331], 1e-8)


def test_a_cloud_keeps_its_mass_and_momentum_at_every_save():
    density = np.random.default_rng(0).uniform(500, 2000, COUNT)
    position, velocity, radius = cloud(largest=0.025)
    result = run(position, velocity, radius, density, merge=True, times=TIMES**1.3)
    mass, (time, pair) = masses(result), (result.collisions.time, result.collisions.pair)
    assert len(time) == (result.status == MERGED).sum() > 100
    assert_allclose(mass.sum(axis=0), mass[:, 0].sum(), 1e-12)
    momentum = np.nansum(mass[..., None] * result.velocity, axis=0) / mass[:, 0].sum()
    assert_allclose(momentum, np.broadcast_to(momentum[0], momentum.shape), atol=1e-11)

    volume, stop_time = radius**3, np.full(COUNT, np.nan)
    for when, two in zip(time, pair, strict=True):
        assert np.isnan(stop_time[two]).all()
        keeps, goes = two if volume[two[0]] >= volume[two[1]] else two[::-1]
        volume[keeps], stop_time[goes] = volume[two].sum(), when
    assert_allclose(result.stop_time, stop_time, 1e-12)
    left = np.isnan(stop_time)
    assert_allclose(result.recorded["radius"][left, -1] ** 3, volume[left], 1e-12)


def test_the_merged_particle_goes_on_as_one_that_is_released_there():
    """In a vortex, with drag."""
    flow, fluid = jp.flows.abc(a=1.0, b=0.8, c=0.5), jp.Fluid(1.0, 0.1, (0, 0, -1.0))
    radius, density, merge = np.array([0.05, 0.04]), np.array([100.0, 150.0]), jp.Collisions(True)
    two = jp.Spheres(radius, density, [[1, 1, 1], [1.1, 1, 1.2]], slip=[[0, 0, 0], [-0.3, 0, -1]])

    def go(spheres, times, **options):
        return jp.simulate(flow, fluid, spheres, times, model="stokes", **options)

    found = [go(two, [0, 0.5, 1], dt=dt, collisions=merge) for dt in (1 / 64, 1 / 1024)]
    (when,) = found[1].collisions.time
    before, mass = go(two, [0, when], dt=1e-3), density * radius**3
    centre, velocity = (mass @ v[:, -1] / mass.sum() for v in (before.position, before.velocity))
    size = (radius**3).sum()
    one = jp.Spheres([size ** (1 / 3)] * 2, [mass.sum() / size] * 2, centre, velocity=velocity)
    after = go(one, [when, 1], dt=1e-3)
    for name in ("position", "velocity", "slip"):
        coarse, fine = (abs(vars(r)[name][0, -1] - vars(after)[name][0, -1]).max() for r in found)
        assert coarse < 1e-4 and fine < 1e-5


@pytest.mark.filterwarnings("ignore::jaxparticles.AccuracyWarning")
def test_a_merger_gives_the_fluid_no_push():
    """The momentum of the fluid and the particles together stays as it was."""
    rng, fluid, parcel = np.random.default_rng(0), jp.Fluid(1.0, 0.5), 0.04
    radius, density = rng.uniform(0.05, 0.12, 200), rng.uniform(2500, 7500, 200)
    position, slip = rng.uniform(0, LENGTH, (200, 3)), 2 * rng.normal(size=(200, 3)) + 1
    flow, spheres = (
        jp.NavierStokes(eddies(), LENGTH, parcel=parcel),
        jp.Spheres(radius, density, position, slip=slip),
    )
    result = jp.simulate(
        flow, fluid, spheres, [0, 1], model="maxey-riley", dt=1 / 64, collisions=jp.Collisions(True)
    )
    assert len(result.collisions.time) > 10
    mass = parcel * 4 / 3 * np.pi * masses(result)
    displaced = (mass / result.recorded["density"])[..., None] * (result.velocity - result.slip)
    of_particles = np.nansum(mass[..., None] * result.velocity - displaced, axis=0)
    total = of_particles + LENGTH**3 * result.carrier.mean_velocity
    assert abs(total[1] - total[0]).max() < 0.002 * abs(of_particles[1] - of_particles[0]).max()


def test_drops_that_grow_touch_at_the_right_time_and_go_on_to_a_wall():
    air, floor = jp.Fluid(1e-12, 1e-16, (0, 0, -1.0)), jp.Wall((0, 0, 0), (0, 0, 1))
    drops = jp.Spheres([0.03, 0.03, 0.01], 1000.0, [[0, 0, 0.5], [0.1, 0, 0.5], [1, 0, 0.1]])
    growth = {"radius": jp.Evolving(lambda p: 0.002 / p.radius * jnp.where(p.index < 2, 1, 0))}
    options = {"walls": [floor], "properties": growth, "collisions": jp.Collisions(merge=True)}
    result = jp.simulate(jp.flows.shear(0.0), air, drops, TIMES, model="stokes", dt=2e-3, **options)
    assert_contacts(result.collisions, [0.4], np.array([[0, 1]]), 1e-5)
    assert result.status.tolist() == [jp.Status.DEPOSITED, MERGED, jp.Status.DEPOSITED]
    assert result.wall.tolist() == [0, -1, 0]
    square = 2 ** (2 / 3) * 0.05**2 + 0.004 * (TIMES[3:7] - 0.4)
    assert_allclose(result.recorded["radius"][0, 3:7] ** 2, square, 2e-5)


def test_doubts_about_one_point_and_about_a_size_that_was_reached():
    fluid, drops = jp.Fluid(1.0, 1.0), jp.Spheres([0.01, 0.02], 1000.0, np.zeros(3))
    flow = jp.NavierStokes(eddies(), LENGTH, parcel=1)
    options = Options(model="stokes", collisions=jp.Collisions(merge=True))
    problem = make_plan(flow, fluid, drops, TIMES, options).problem
    before = [doubt for part in problem.parts for doubt in part.doubts(problem, drops)]
    assert "start at one point" in str(before) and "own push" not in str(before)
    grown = {"radius": 0.2 * LENGTH / len(flow.velocity)}
    assert "0.2 of a cell" in str([part.range_problems(problem, grown) for part in problem.parts])
