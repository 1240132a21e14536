"""What walls do to a step: to the move, and to the balance of forces."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.errors import InputError
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.matter import Particles
from jaxparticles.numerics.arrays import Numbers, at_full_precision, is_transforming, known_value
from jaxparticles.numerics.products import Vector, apply
from jaxparticles.parts.walls.bounce import Bounces, Rebound, bounced, damping
from jaxparticles.parts.walls.contact import Arc, deposited
from jaxparticles.parts.walls.reaction import outside, reaction, tangential
from jaxparticles.scheme.balance import force_jump
from jaxparticles.scheme.jumps import Kick
from jaxparticles.scheme.node import length
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.state import InitialConditions, Stored, Tile
from jaxparticles.status import Status
from jaxparticles.walls import Walls, along, can_bounce, frozen_wall, gaps, overlaps


class Boundary(Part):
    """The walls of a run. It has a state only if particles can bounce."""

    name: ClassVar[str] = "walls"

    walls: Walls

    @classmethod
    @at_full_precision
    def around(cls, particles: Particles, walls: Walls, dtype: np.dtype) -> Self:
        """Refuses particles that are released inside a wall."""
        walls = tuple(frozen_wall(wall, dtype) for wall in walls)
        position = jnp.asarray(particles.position, dtype).reshape(-1, 3).T
        inside = known_value(overlaps(walls, position, jnp.asarray(particles.radius, dtype)))
        if inside is not None and inside.any():
            particle, wall = np.argwhere(inside.T)[0]
            raise InputError(
                f"Particle {particle} is released inside wall {wall}, or where its distance is NaN "
                f"({inside.any(axis=0).sum():,} in all). A centre must be at least one radius from "
                "each wall, on the side to which the normal points."
            )
        return cls(walls)

    @property
    def halts_as(self) -> Status:
        return Status.DEPOSITED

    @property
    def kicks(self) -> bool:
        return can_bounce(self.walls)

    def released(self, now: Now) -> None:
        if self.kicks:
            velocity = now.at.flow.velocity + now.at.slip
            now.parts[self.name] = Bounces.start(
                self.walls, now.position, velocity, now.at.body.radius
            )
            now.kick = Kick.none(now.position)

    def held(self, now: Now, acceleration: Vector) -> Vector:
        if not self.kicks:
            return acceleration
        resting = now.parts[self.name].resting
        normals = gaps(self.walls, now.position, now.at.body.radius)[1]
        push, pushes = reaction(normals, along(normals, acceleration), resting, resting & False)
        now.reaction = "wall", pushes.any(axis=0)
        return acceleration + push

    def moved(self, now: Now) -> None:
        """Find the contacts on the way."""
        tile, before, coeffs, dt = now.tile, now.before, now.coeffs, now.tile.problem.dt
        arc, radius = Arc.of_step(before.position, before.velocities, coeffs, dt), tile.body.radius
        assert now.halt is not None
        if self.kicks:
            # The history force rings for a few steps after a jump, which must not lift a particle.
            hold = 1 if tile.problem.force_memory is None else WINDOW
            at = tile.in_still_fluid(before.position, now.true_slip(before.slip.value))
            load = tile.problem.model.force(at)
            damped = damping(load, tile.body.density_ratio + load.inertia, dt * coeffs.length)
            bounces = now.parts[self.name]
            rebound = bounced(
                self.walls,
                bounces,
                now.halt,
                arc,
                now.position,
                radius,
                damped,
                hold,
                coeffs,
                dt,
            )
            now.notes[self.name], now.parts[self.name] = rebound, rebound.bounces
            now.position, now.halt = rebound.position, rebound.halt
            now.kick, now.past = rebound.kick, bounces.past
            now.increment = bounces.past.predicted(before.slip, rebound.kick, coeffs)
        else:
            now.halt = deposited(self.walls, now.halt, arc, radius, coeffs)
        now.position = jnp.where(now.halt.is_free, now.position, now.halt.position)

    def loaded(self, now: Now) -> None:
        """Rewrite the past, so that inertia acts on a smooth one."""
        if not self.kicks:
            return
        rebound: Rebound = now.notes[self.name]
        tile, at, dt, bounces, kick = (
            now.tile,
            now.at,
            now.tile.problem.dt,
            rebound.bounces,
            rebound.kick,
        )
        inertia = at.body.density_ratio + tile.problem.model.force(at).inertia
        bend = force_jump(tile, at, kick.velocity) * (dt / inertia)
        bend = jnp.where(kick.velocity.any(axis=0) & rebound.is_resolved, bend, 0)
        bend = tangential(bend[None], rebound.normals, bounces.resting)[0]
        stretch = dt * apply(at.flow.gradient, kick.velocity)
        past, now.velocities, slope = bounces.past.kicked(
            now.velocities, kick, bend, stretch, now.coeffs
        )
        now.parts[self.name] = bounces._replace(past=past)
        now.slip_rates.append(slope / dt)
        # The move was made before the jump in the acceleration was known.
        now.errors.append(now.coeffs.length**2 / 2 * length(bend + stretch))
        # A save may need this from the step after the last, where there may be no flow.
        now.kick = kick._replace(acceleration=jnp.nan_to_num(bend + stretch))

    def solved(self, now: Now) -> None:
        """Hold up the particles that rest on a wall, and let go of those that leave it."""
        if not self.kicks:
            return
        bounces, normals = now.parts[self.name], now.notes[self.name].normals
        velocity = now.at.flow.velocity + now.true_slip(now.before.slip.value + now.increment)
        held = bounces.resting & (bounces.hold > 0)
        push, resting = reaction(normals, along(normals, velocity), bounces.resting, held)
        now.parts[self.name] = bounces._replace(resting=resting)
        now.increment, now.reaction = now.increment + push, ("wall", resting.any(axis=0))

    def finished(self, now: Now) -> None:
        """A particle that has just landed forgets its approach."""
        if not self.kicks:
            return
        bounces, rebound = now.parts[self.name], now.notes[self.name]
        landed, true, past = bounces.resting & rebound.landed, now.slip.store[:WINDOW], bounces.past
        smooth = tangential(true + past.rewritten, rebound.normals, landed)
        past = past._replace(rewritten=jnp.where(rebound.landed, smooth - true, past.rewritten))
        now.parts[self.name] = bounces._replace(past=past)
        now.velocities = tangential(now.velocities, rebound.normals, landed)

    def monitored(self, state: Bounces | None, elapsed: Array | float) -> dict[str, Array]:
        return {} if state is None else {"missed_bounce": state.missed}

    def brief_error(self, state: Bounces | None, peaks: dict[str, Array]) -> Array | float:
        return 0.0 if state is None else peaks["missed_bounce"]

    def saved_position(self, tile: Tile, position: Vector) -> Vector:
        free = jnp.zeros((len(self.walls), position.shape[-1]), bool)
        return outside(self.walls, position, tile.body.radius, free)[0]

    def stored(self, state: Bounces | None) -> Stored:
        if state is None:
            return {}
        named = {"resting": state.resting, "hold": state.hold, "missed": state.missed}
        return {f"bounces.{name}": value for name, value in (named | state.past._asdict()).items()}

    def invalid(self, initial: InitialConditions) -> Numbers:
        if not is_transforming():  # a plain call has checked these
            return False
        invalid = overlaps(self.walls, initial.position, initial.radius).any(axis=0)
        for wall in self.walls:
            if wall.restitution is not None:
                invalid |= ~((wall.restitution >= 0) & (wall.restitution <= 1))
            if wall.normal is not None:
                invalid |= ~wall.normal.any()
        return invalid
