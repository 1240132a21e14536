"""The arguments of the stored run in `version_2/functions`: a flow, a force and a wall of one's own."""

import jax.numpy as jnp
import numpy as np

import jaxparticles as jp


def stream(x, t, parameters):
    return jnp.array([parameters["speed"] * jnp.cos(x[2]), 0.0, 0.1 * jnp.sin(t)])


def spring(particle):
    return -0.01 * particle.position


def cylinder(x):
    return 0.6 - jnp.hypot(x[0], x[1])


def arguments():
    return {
        "flow": jp.AnalyticFlow(stream, {"speed": 0.5}),
        "fluid": jp.Fluid(1.0, 1.0),
        "particles": jp.Spheres(0.1, 2.0, np.array([[-0.4, 0, 0], [-0.2, 0, 0], [0.3, 0, 0]])),
        "model": jp.models.MaxeyRiley(forces=spring),
        "walls": [jp.Wall(distance=cylinder)],
        "dt": 0.01,
    }
