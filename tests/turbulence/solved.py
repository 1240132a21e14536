"""Flows and particles that the tests of solved flows share."""

import jax.numpy as jnp
import numpy as np

import jaxparticles as jp

LENGTH = 2 * np.pi
DRIFT = np.array([0.4, -0.3, 0.2])


def abc(x, xp=jnp):
    return xp.stack(
        [
            xp.sin(x[2]) + 0.5 * xp.cos(x[1]),
            0.8 * xp.sin(x[0]) + xp.cos(x[2]),
            0.5 * xp.sin(x[1]) + 0.8 * xp.cos(x[0]),
        ],
        -1,
    )


def nodes(cells):
    return np.meshgrid(*[np.arange(cells) * LENGTH / cells] * 3, indexing="ij")


def lattice(cells):
    return np.stack(nodes(cells), -1).reshape(-1, 3)


def eddies(cells=8):
    """A field that, unlike the ABC flow, is changed by its own convection."""
    x, y, z = nodes(cells)
    vortex = [np.sin(x) * np.cos(y) * np.cos(z), -np.cos(x) * np.sin(y) * np.cos(z), 0 * x]
    return np.stack(vortex, -1) + 0.5 * abc((x, y, z), np)


def momentum(result, flow, fluid):
    """Of the fluid and the particles together, per mass of the cube, at each save."""
    volume = flow.parcel * 4 / 3 * np.pi * np.asarray(result.radius)[:, None, None] ** 3
    ratio = np.asarray(result.density)[:, None, None] / fluid.density
    displaced = result.velocity - result.slip
    carried = (volume * (ratio * result.velocity - displaced)).sum(axis=0) / flow.length**3
    return result.carrier.mean_velocity + carried


def grains(count=5, **more):
    position = np.random.default_rng(0).uniform(0, LENGTH, (count, 3))
    return jp.Spheres(np.linspace(0.02, 0.04, count), 1000.0, position, **more)


def assert_alike(found, expected, but=()):
    """Two results of a solved flow, to a billionth."""
    found, expected = found.to_xarray(), expected.to_xarray()
    assert set(found.variables) == set(expected.variables)
    for name, values in expected.drop_vars(but).variables.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-9, err_msg=name)
