"""Gravity across a plane of data takes particles where nothing is known."""

import warnings

import numpy as np
import pytest

import jaxparticles as jp

NODES = np.linspace(0, 1e4, 4)
SEA = jp.GridFlow((NODES, NODES), np.zeros((4, 4, 2)))
SURFACE, BOTTOM = jp.Wall((0, 0, 1), (0, 0, -1)), jp.Wall((0, 0, -9), (0, 0, 1))
CORNERS = [[0, 0], [1e4, 0], [0, 1e4]]


def said(flow=SEA, gravity=(0, 0, -9.81), density=910.0, walls=None):
    """The warnings before a day's run of plastic beads."""
    inputs = jp.Fluid(1000.0, 1e-3, gravity), jp.Spheres(1e-4, density, (2e3, 2e3, 0))
    with warnings.catch_warnings(action="error", category=jp.RangeWarning):
        try:
            jp.Stepper(flow, *inputs, 0.0, 86400.0, dt=3600.0, model="stokes", walls=walls)
        except jp.RangeWarning as warning:
            return str(warning)
    return ""


def test_the_drift_out_of_the_plane_is_given():
    rise = 2 / 9 * 90 * 9.81 * 1e-8 / 1e-3 * 86400
    assert f"{rise:.2g} m along +z" in said()
    assert "along +z" in said(SEA + jp.flows.shear(0.0), walls=BOTTOM)
    assert "along -z" in said(density=[910.0, 1100.0], walls=SURFACE)
    assert "along +z" in said(jp.MeshFlow(CORNERS, [[0, 1, 2]], np.zeros((3, 2))))


@pytest.mark.parametrize(
    "sound",
    [{"gravity": (0, -9.81, 0)}, {"density": 1000.0}, {"walls": SURFACE}]
    + [{"flow": jp.GridFlow((NODES, NODES, NODES), np.zeros((4, 4, 4, 3)))}],
)
def test_nothing_is_said_without_such_a_drift(sound):
    assert not said(**sound)
