"""Spheres on straight paths, and what they do by a search over all pairs."""

import itertools

import numpy as np

import jaxparticles as jp

STILL = jp.flows.shear(0.0)
THIN = jp.Fluid(1e-12, 1e-16)  # whose drag is below rounding
COUNT, TIMES = 400, np.linspace(0, 1, 8)


def cloud(seed=0, largest=0.03, speed=1.0):
    """The position, velocity and radius of particles in the unit cube, or in its images."""
    rng = np.random.default_rng(seed)
    position = rng.uniform(0, 1, (COUNT, 3)) + rng.integers(-2, 3, (COUNT, 3))
    return position, speed * rng.normal(size=(COUNT, 3)), rng.uniform(0.1, 1, COUNT) * largest


def arguments(position, velocity, radius, density=1000.0, dt=1 / 32, **options):
    spheres = jp.Spheres(radius, density, position, velocity=velocity)
    given = {"flow": STILL, "fluid": THIN, "particles": spheres, "model": "stokes", "dt": dt}
    return given | {"collisions": jp.Collisions(**{"box": 1.0} | options)}


def run(*particles, times=TIMES, **options):
    return jp.simulate(times=times, **arguments(*particles, **options))


def all_contacts(position, velocity, radius, box=1.0, end=1.0):
    """The times and the pairs, in order, from the roots of a quadratic for every image."""
    box, found = np.ones(3) * box, []
    i, j = np.triu_indices(len(radius), 1)
    period = np.where(np.isfinite(box), box, 0)
    apart, speed, reach = (
        position[j] - position[i],
        velocity[j] - velocity[i],
        radius[i] + radius[j],
    )
    low, high = (
        np.ceil((f(apart, apart + end * speed) + side * reach[:, None]) / box)
        for f, side in ((np.minimum, -1), (np.maximum, 1))
    )
    counts = np.where(np.isfinite(box), high - low, 1).astype(int)
    for shape in np.unique(counts[(counts > 0).all(axis=1)], axis=0):
        (own,) = np.nonzero((counts == shape).all(axis=1))
        images = np.array(list(itertools.product(*map(range, shape))))[:, None]
        start = apart[own] - (low[own] + images) * period
        a, b = (speed[own] ** 2).sum(axis=-1), (start * speed[own]).sum(axis=-1)
        with np.errstate(invalid="ignore", divide="ignore"):
            time = (-b - np.sqrt(b**2 - a * ((start**2).sum(axis=-1) - reach[own] ** 2))) / a
        hit = (time >= 0) & (time <= end)
        found += zip(time[hit], *(k[own[np.nonzero(hit)[1]]] for k in (i, j)), strict=True)
    found = np.array(sorted(found))
    return found[:, 0], found[:, 1:].astype(int)


def assert_contacts(collisions, time, pair, tolerance=1e-9):
    assert len(time) > 0 and collisions.pair.tolist() == pair.tolist()
    np.testing.assert_allclose(collisions.time, time, rtol=0, atol=tolerance)
