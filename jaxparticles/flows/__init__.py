"""Carrier flows: the velocity U(x, t) that the fluid would have without the particles.

There are linear flows such as `shear`, standard test flows such as `taylor_green`, your own
formula (`AnalyticFlow`), your own data (`GridFlow`, `MeshFlow`) and a flow that is solved as the
run goes (`NavierStokes`). Each is a `Flow`: `flow(x, t)` is the velocity in m/s at one point.
Given flows add up with `+`.
"""

from collections.abc import Callable

from jaxparticles.flows import combined  # noqa: F401  (it gives flows their +)
from jaxparticles.flows.analytic import AnalyticFlow
from jaxparticles.flows.base import Flow
from jaxparticles.flows.fourier import random_fourier
from jaxparticles.flows.grid.flow import GridFlow
from jaxparticles.flows.linear import LinearFlow, biaxial, planar_strain, rotation, shear, uniaxial
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.flows.poiseuille import channel
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.flows.turbulence.isotropic import isotropic
from jaxparticles.flows.vortices import abc, double_gyre, lamb_oseen, taylor_green
from jaxparticles.flows.wave import water_wave

# The `kind` of a case file's [flow] table, whose other keys are the constructor's keywords.
# A kind is the constructor's name with hyphens.
_LINEAR = (shear, rotation, planar_strain, uniaxial, biaxial)
_STANDARD = (taylor_green, abc, double_gyre, lamb_oseen, water_wave, random_fourier, channel)
KINDS: dict[str, Callable[..., Flow]] = {"linear": LinearFlow}
KINDS |= {flow.__name__.replace("_", "-"): flow for flow in (*_LINEAR, *_STANDARD)}

__all__ = [
    "AnalyticFlow",
    "Flow",
    "GridFlow",
    "LinearFlow",
    "MeshFlow",
    "NavierStokes",
    "abc",
    "biaxial",
    "channel",
    "double_gyre",
    "isotropic",
    "lamb_oseen",
    "planar_strain",
    "random_fourier",
    "rotation",
    "shear",
    "taylor_green",
    "uniaxial",
    "water_wave",
]
