"""Particles that pass through each other. Most runs here share one compilation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxparticles as jp
from tests.collisions.straight import (
    COUNT,
    STILL,
    THIN,
    TIMES,
    all_contacts,
    arguments,
    assert_contacts,
    cloud,
    run,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")


@pytest.mark.parametrize("box", [1.0, (1.0, 2.0, 0.5), (1.0, np.inf, 1.0), np.inf])
def test_straight_paths_give_the_contacts_of_a_search_over_all_pairs(box):
    position, velocity, radius = cloud()
    position = np.where(np.isfinite(box), position, position % 1)
    result = run(position, velocity, radius, box=box)
    assert_contacts(result.collisions, *all_contacts(position, velocity, radius, box))
    assert_allclose(result.position[:, -1], position + velocity, rtol=0, atol=1e-11)
    assert not result.status.any()


@pytest.mark.parametrize("box", [1.0, np.inf])
def test_one_particle_may_be_large_and_another_fast(box):
    """The fast one crosses the box several times in a step."""
    position, velocity, radius = cloud(1, largest=0.004, speed=0.1)
    position, radius[7], velocity[11] = position % 1, 0.19, (90.0, 17.0, 3.0)
    position[11], radius[11] = (-2.0, 0.1, 0.4), 0.05
    time, pair = all_contacts(position, velocity, radius, box)
    assert (pair == 7).any() and (pair == 11).any()
    assert_contacts(run(position, velocity, radius, box=box).collisions, time, pair)


def test_a_flat_cloud_that_drifts_far_from_the_origin():
    position, velocity, radius = cloud(2, largest=0.003)
    position, velocity = position * [1, 0, 1] + 1e3, velocity * [1, 0, 1] + [300.0, 0, 0]
    found = run(position, velocity, radius).collisions
    assert_contacts(found, *all_contacts(position, velocity, radius), tolerance=1e-7)


def test_an_overlap_counts_once_and_not_at_the_release():
    position, velocity, radius = cloud(largest=1e-9, speed=0.0)
    position[:4] = [[0.2, 0.2, 0.2], [0.21, 0.2, 0.2], [0.5, 0.5, 0.5], [0.62, 0.5, 0.5]]
    velocity[[1, 3], 0], radius[:4] = (-0.05, -0.1), 0.05
    position[4:, 1] = 0.9
    assert_contacts(run(position, velocity, radius).collisions, [0.2], np.array([[2, 3]]))


def test_the_efficiency_is_a_chance_that_depends_on_the_seed():
    def counted(**options):
        found = run(*cloud(), **options).collisions
        return set(zip(found.time.tolist(), *found.pair.T.tolist(), strict=True))

    every, some, others = counted(), counted(efficiency=0.3), counted(efficiency=0.3, seed=1)
    assert some < counted(efficiency=0.6) < every and not counted(efficiency=0)
    for found, chance in ((some, 0.3), (others, 0.3), (some & others, 0.09)):
        assert abs(len(found) - chance * len(every)) < 4 * np.sqrt(chance * len(every))


def test_the_efficiency_may_be_a_function_of_the_two():
    position, velocity, radius = cloud()
    time, pair = all_contacts(position, velocity, radius)

    def efficiency(otherwise, larger, smaller):
        gap = jnp.linalg.norm(smaller.position - larger.position) - larger.radius - smaller.radius
        rises = (larger.velocity[2] > smaller.velocity[2]) & (larger.time > 0.5)
        return jnp.where(rises & (abs(gap) < 1e-8) & (smaller.index >= 100), 1.0, otherwise)

    larger, smaller = np.take_along_axis(pair, np.argsort(-radius[pair], axis=1), 1).T
    kept = (velocity[larger, 2] > velocity[smaller, 2]) & (time > 0.5) & (smaller >= 100)

    def found(otherwise):
        return run(*cloud(), efficiency=partial(efficiency, np.array(otherwise))).collisions

    assert_contacts(found(0.0), time[kept], pair[kept])
    with pytest.raises(jp.InputError, match="NaN or a negative"):
        found(-1.0)
    with pytest.warns(jp.AccuracyWarning, match="more than 1"):
        found(2.0)


def test_settling_gives_its_kernel():
    """Within the sampling error. No pair has time to meet twice."""
    air, rng, box, end = jp.Fluid(1.2, 1.8e-5, (0, 0, -9.81)), np.random.default_rng(0), 4e-4, 0.04
    radius = np.where(np.arange(COUNT) % 2, 8e-6, 1.2e-5)
    speed = 2 / 9 * (1000 - 1.2) * 9.81 * radius**2 / 1.8e-5
    found = 0
    for _ in range(3):
        position = rng.uniform(0, box, (COUNT, 3))
        drops = jp.Spheres(radius, 1000.0, position, velocity=-speed[:, None] * [0, 0, 1])
        given = {"model": "stokes", "dt": end / 16, "collisions": jp.Collisions(box=box)}
        result = jp.simulate(STILL, air, drops, end * TIMES, **given)
        found += len(result.collisions.time)
    kernel = np.pi * (radius[0] + radius[1]) ** 2 * (speed[0] - speed[1])
    expected = 3 * kernel * (COUNT / 2) ** 2 / box**3 * end
    assert expected > 800 and abs(found - expected) < 3 * np.sqrt(expected)


def test_curved_paths_between_stops_in_float32():
    """In a vortex, beside a wall that takes some particles, against densely saved tracks."""
    position, _, radius = cloud(4, largest=0.035)
    position = (position % 1 * [1, 1, 0.9] + [0, 0, 0.05]).astype(np.float32)
    flow, fluid = jp.flows.abc(a=0.5, b=0.4, c=0.3, wavenumber=2 * np.pi), jp.Fluid(1.0, 0.1)
    given = {"model": "stokes", "dt": 1 / 64, "walls": [jp.Wall((0, 0, 0), (0, 0, 1))]}
    times, spheres = np.linspace(0, 0.5, 257), jp.Spheres(radius, 300.0, position)
    touch = jp.Collisions(box=(1, 1, np.inf))
    result = jp.simulate(flow, fluid, spheres, times, collisions=touch, **given)
    assert (result.status == jp.Status.DEPOSITED).sum() > 10
    assert_allclose(
        result.position, jp.simulate(flow, fluid, spheres, times, **given).position, atol=2e-6
    )

    (i, j), found = np.triu_indices(COUNT, 1), result.collisions
    logged, tracks = set(map(tuple, found.pair.tolist())), np.asarray(result.position)
    gaps = []
    for saved in tracks.swapaxes(0, 1):
        apart = saved[j] - saved[i]
        apart[:, :2] -= np.round(apart[:, :2])
        gaps.append(np.sqrt((apart**2).sum(axis=1)) - radius[i] - radius[j])
    gaps = np.array(gaps)
    save, entered = np.nonzero((gaps[:-1] >= 0) & (gaps[1:] < 0))
    seen = set(zip(i[entered].tolist(), j[entered].tolist(), strict=True))
    # The saves miss a graze, or a contact just before a stop.
    assert len(seen) > 40 and seen <= logged and len(found.time) <= len(entered) + 2
    for k, p in zip(save, entered, strict=True):
        own = found.time[(found.pair == (i[p], j[p])).all(axis=1)]
        assert abs(own - (times[k] + times[k + 1]) / 2).min() < 0.55 * times[1]
    assert not (found.time[:, None] > np.asarray(result.stop_time)[found.pair]).any()


def test_under_jit_and_vmap_the_arrays_keep_their_size_and_an_overflow_shows():
    position, velocity, radius = cloud()
    time, pair = all_contacts(position, velocity, radius)

    def found(factor):
        result = run(position, velocity, factor * radius, capacity=len(time) + 5)
        return result.collisions, result.status, result.position

    (events, status, tracks) = jax.jit(jax.vmap(found))(np.array([1.0, 1.2]))
    assert_contacts(jax.tree.map(lambda v: v[0, :-5], events), time, pair)
    assert np.isnan(events.time[0, -5:]).all() and (events.pair[0, -5:] == -1).all()
    assert not status[0].any() and (status[1] == jp.Status.INVALID_INPUT).all()
    assert np.isnan(tracks[1]).all() and np.isnan(events.time[1]).all()


def test_what_cannot_be_searched_stops_the_run():
    position, velocity, radius = cloud()
    velocity[0] = 1e15
    with pytest.raises(jp.InputError, match="too often in one step"):
        run(position, velocity, radius)


def test_a_derivative_is_refused():
    position, velocity, radius = cloud()
    with pytest.raises(jp.InputError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda s: run(position, s * velocity, radius).slip.sum()), 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"merge": "yes"}, "true or false"),
        ({"box": (1, 2)}, "one positive length or three"),
        ({"box": 0.1}, "exceeds 0.2 of the box"),
        ({"efficiency": 1.5}, "from 0 to 1"),
        ({"efficiency": lambda one: 1.0}, "must take two particles"),
        ({"efficiency": lambda a, b: a.velocity}, "must return one number"),
        ({"efficiency": lambda a, b: 1 if a.radius > 0 else 0}, "jnp.where"),
        ({"capacity": 0}, "capacity must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        run(*cloud(), **options)


FLOOR = jp.Wall((0, 0, -9), (0, 0, 1), restitution=0.5)
ABC, MERGE = jp.flows.abc(), jp.Collisions(merge=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"collisions": True}, "must be a Collisions"),
        ({"particles": jp.Tracers(np.eye(3))}, "no size"),
        ({"particles": jp.Spheres(0.1, 2.0, np.eye(3), release=[0, 0, 0.5])}, "at the start"),
        ({"diffusion": jp.Diffusion(diffusivity=1.0)}, "would be missed"),
        ({"flow": jp.NavierStokes(np.zeros((8, 8, 8, 3)), 2.0)}, "gives its own box"),
        ({"collisions": MERGE, "walls": [FLOOR]}, "cannot also bounce"),
        ({"collisions": MERGE, "accuracy": 1e-3}, "one merger more or less"),
        ({"collisions": MERGE, "flow": ABC, "model": "finite-slip"}, "cannot merge"),
    ],
)
def test_what_does_not_go_with_collisions_is_refused(change, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(times=TIMES, **arguments(*cloud()) | change)


def test_a_stepper_refuses_them():
    spheres = jp.Spheres(0.1, 2.0, np.eye(3))
    with pytest.raises(jp.InputError, match="use simulate"):
        jp.Stepper(STILL, THIN, spheres, 0, 1, model="stokes", collisions=jp.Collisions())
