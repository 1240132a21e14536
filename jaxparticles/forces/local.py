"""What a force sees, and the form in which it answers.

Vectors have their component first and any further axes (particles, or times) after it.
Forces are per displaced mass m_f, and torques per m_f a².
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxparticles.flows.base import Flow, FlowSample, Partials
from jaxparticles.history.memory import History
from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import Matrix, Vector, stack


def square(vector: Vector) -> Array:
    return vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2


class Body(NamedTuple):
    """A particle's constants."""

    radius: Array
    density: Array
    density_ratio: Array
    viscous_rate: Array  # 1/τ = ν/a²
    root_time: Array  # √τ
    number: Array  # its place in the ensemble
    slip_factor: Numbers = 1.0  # Cunningham's

    @classmethod
    def immersed(cls, fluid: Fluid, radius: Array, density: Array, number: Array) -> "Body":
        root_time = radius / jnp.sqrt(fluid.viscosity / fluid.density)
        ratio, slip_factor = density / fluid.density, fluid._slip_factor(radius)
        return cls(radius, density, ratio, root_time**-2, root_time, number, slip_factor)


class Local(NamedTuple):
    """A particle and the undisturbed flow at its centre."""

    body: Body
    fluid: Fluid
    time: Array  # on the run's clock
    position: Vector
    slip: Vector
    slip_spin: Vector
    flow: FlowSample
    properties: Mapping[str, Array] = {}
    flow_time: Array | None = None  # on the flow's own clock, where float32 has set that back

    @property
    def viscosity(self) -> Array:
        """ν."""
        return self.fluid.viscosity / self.fluid.density

    @property
    def strain(self) -> Matrix:
        """S."""
        return (self.flow.gradient + self.flow.gradient.swapaxes(0, 1)) / 2

    @property
    def rotation(self) -> Vector:
        """Ω = ½ curl U."""
        return rotation_of(self.flow.gradient)


class OnRunsClock(Flow):
    """A flow whose clock was set back by `offset`, to be sampled at a `Local`'s time."""

    flow: Flow
    offset: Numbers

    def __call__(self, x: Array, t: Array) -> Array:
        return self.flow(x, t - self.offset)

    def partials(self, x: Array, t: Array) -> Partials:
        return self.flow.partials(x, t - self.offset)


def around(flow: Flow, at: Local, function: Callable[[Flow, Array, Array], PyTree]) -> PyTree:
    """`function(flow, x, t)` at each particle, on the flow's own clock, which keeps its digits."""
    if isinstance(flow, OnRunsClock) and at.flow_time is not None:
        return flow.flow._at_points(function, at.position, at.flow_time)
    return flow._at_points(function, at.position, at.time)


def rotation_of(gradient: Matrix) -> Vector:
    # With a difference of entries instead, a GPU would give the flow two more kernels.
    ahead, behind = (stack(*(gradient[i - j, i + j - 3] for i in range(3))) for j in (1, 2))
    return (ahead - behind) / 2


class Load(NamedTuple):
    """The disturbance force −`drag` u − `inertia` u̇ + `history` + Σ `terms`; or a torque, in ω."""

    drag: Numbers = 0.0
    inertia: Numbers = 0.0
    history: History | None = None
    terms: Mapping[str, Vector] = MappingProxyType({})
