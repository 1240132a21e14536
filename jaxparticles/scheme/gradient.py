"""What a particle must remember of the velocity gradient along its path."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.flows.base import Flow, rate_squared
from jaxparticles.forces.local import rotation_of
from jaxparticles.history.coefficients import Coefficients
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.numerics.products import Matrix, Vector


class VaryingGradient(NamedTuple):
    """In a general flow: the fluid's rotation Ω, whose rate of change drives the spin."""

    rotation: SteppedVector
    rate_squared: Float[Array, " n"]  # A:A

    def advanced(self, gradient: Matrix, coeffs: Coefficients, dt: Array) -> tuple[Self, Vector]:
        """The new state, and dΩ/dt."""
        rotation, turning = self.rotation.following(rotation_of(gradient), coeffs, dt)
        return self._replace(rotation=rotation, rate_squared=rate_squared(gradient)), turning

    def fluid_spin(self, flow: Flow, position: Vector) -> Vector:
        return self.rotation.value

    def monitored(self) -> dict[str, Array]:
        return {"rate_squared": self.rate_squared}

    def stored(self) -> dict[str, Array | SteppedVector]:
        return {"rotation": self.rotation, "rate_squared": self.rate_squared}


class SteadyGradient(NamedTuple):
    """In a linear flow there is nothing to remember, which saves work in every step."""

    def advanced(self, gradient: Matrix, coeffs: Coefficients, dt: Array) -> tuple[Self, Vector]:
        return self, jnp.zeros((3, 1), dt.dtype)

    def fluid_spin(self, flow: Flow, position: Vector) -> Vector:
        gradient = flow.sample_particles(position, jnp.zeros(1, position.dtype)).gradient
        return jnp.broadcast_to(rotation_of(gradient), position.shape)

    def monitored(self) -> dict[str, Array]:
        return {}

    def stored(self) -> dict[str, Array | SteppedVector]:
        return {}


def gradient_at_release(flow: Flow, gradient: Matrix) -> SteadyGradient | VaryingGradient:
    if flow._gradient_is_constant:
        return SteadyGradient()
    return VaryingGradient(SteppedVector.start(rotation_of(gradient)), rate_squared(gradient))
