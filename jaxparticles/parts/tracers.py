"""Points that move with the fluid."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxparticles.forces import terms
from jaxparticles.forces.base import Extremes, Model
from jaxparticles.forces.local import Load, Local
from jaxparticles.scheme.part import Now, Part


class NoForce(Model):
    """The model that takes the place of the user's, since a tracer disturbs nothing."""

    name: ClassVar[str] = "tracers"

    @property
    def surface(self) -> terms.Surface:
        return terms.CLEAN  # It has no spin of its own.

    def force(self, at: Local) -> Load:
        return Load(drag=1.0)  # Any drag keeps the unused balance finite.

    def moment(self, at: Local) -> Load:
        return Load()

    def range_problems(self, run: Extremes) -> list[str]:
        return []


class Following(Part):
    """The slip stays zero, so the compiler drops the balance of forces."""

    name: ClassVar[str] = "tracers"

    @property
    def needs_short_start(self) -> bool:
        return False

    def goes_in_blocks(self, state: PyTree) -> bool:
        return True

    def solved(self, now: Now) -> None:
        now.increment = jnp.zeros_like(now.increment)
