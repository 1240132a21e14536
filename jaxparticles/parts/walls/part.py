"""Walls that stop the particles that touch them."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.matter import Particles
from jaxparticles.numerics.arrays import Numbers, at_full_precision, is_transforming
from jaxparticles.numerics.products import Vector
from jaxparticles.parts.walls.contact import Arc, deposited
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.state import Halt, InitialConditions, Problem, Tile
from jaxparticles.status import Status
from jaxparticles.walls import Walls, check_release, frozen_wall, gaps, overlaps


class Boundary(Part):
    """The walls of a run. Its subclasses also turn particles back."""

    name: ClassVar[str] = "walls"

    walls: Walls

    @classmethod
    @at_full_precision
    def around(cls, particles: Particles, walls: Walls, dtype: np.dtype) -> Self:
        """Refuses particles that are released inside a wall."""
        walls = tuple(frozen_wall(wall, dtype) for wall in walls)
        check_release(walls, particles.position.reshape(-1, 3).T, particles.radius, dtype)
        return cls(walls)

    @property
    def boundaries(self) -> Walls:
        return self.walls

    @property
    def halts_as(self) -> tuple[Status, ...]:
        return (Status.DEPOSITED, *[Status.ESCAPED] * any(wall.outlet for wall in self.walls))

    def moved(self, now: Now) -> None:
        """Find the contacts on the way."""
        assert now.halt is not None
        before, dt = now.before, now.tile.problem.dt
        now.halt = self._meet(
            now, Arc.of_step(before.position, before.velocities, now.coeffs, dt), now.halt
        )
        now.position = jnp.where(now.halt.is_free, now.position, now.halt.position)

    def _meet(self, now: Now, arc: Arc, halt: Halt) -> Halt:
        return deposited(self.walls, halt, arc, now.tile.body.radius, now.coeffs)

    def halted(self, tile: Tile, position: Vector) -> tuple[Array, Array]:
        """A particle stops where it touches, so its wall is the nearest of those that stop any."""
        stopping = [i for i, wall in enumerate(self.walls) if wall.restitution is None] or [0]
        number = jnp.full(position.shape[-1], stopping[0])
        if len(stopping) > 1:
            gap = gaps(tuple(self.walls[i] for i in stopping), position, tile.body.radius)[0]
            number = jnp.array(stopping)[abs(gap).argmin(axis=0)]
        escaped = jnp.array([wall.outlet for wall in self.walls])[number]
        return jnp.where(escaped, Status.ESCAPED.value, Status.DEPOSITED.value), number

    def invalid(self, problem: Problem, initial: InitialConditions) -> Numbers:
        if not is_transforming():  # a plain call has checked these
            return False
        invalid = overlaps(self.walls, initial.position, initial.radius).any(axis=0)
        for wall in self.walls:
            if wall.restitution is not None:
                invalid |= ~((wall.restitution >= 0) & (wall.restitution <= 1))
            invalid |= ~(wall.roughness > 0 if wall.drag else wall.roughness >= 0)
            if wall.normal is not None:
                invalid |= ~wall.normal.any()
        return invalid
