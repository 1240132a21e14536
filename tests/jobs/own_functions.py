"""The arguments of the stored runs in `version_2/functions` and `version_3`. Never change them."""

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


def cooling(particle):
    return (300 - particle.properties["temperature"]) / 0.5


def speed(particle):
    return jnp.linalg.norm(particle.velocity)


def recording_arguments():
    """Beads that cool, and of which the lowest bounce."""
    position = np.array([[0, 0, 0.1], [0, 0, 0.3], [0, 0, 3.0]])
    return {
        "flow": jp.flows.shear(0.1),
        "fluid": jp.Fluid(1.0, 0.0222, gravity=(0, 0, -1.0)),
        "particles": jp.Spheres(0.01, 1000.0, position),
        "model": "maxey-riley",
        "walls": [jp.Wall(point=(0, 0, 0), normal=(0, 0, 1), restitution=0.8)],
        "dt": 0.005,
        "record": ["acceleration", "gradient", "forces", {"speed |v|": speed}],
        "properties": {"temperature": jp.Evolving(cooling, np.array([350.0, 320.0, 280.0]))},
    }
