"""What walls with a restitution do to a step: to the move, and to the balance of forces."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxparticles.history.recurrence import WINDOW
from jaxparticles.numerics.products import Vector, apply
from jaxparticles.parts.walls.bounce import Bounces, Rebound, bounced, damping
from jaxparticles.parts.walls.contact import Arc
from jaxparticles.parts.walls.part import Boundary
from jaxparticles.parts.walls.reaction import outside, reaction, tangential
from jaxparticles.parts.walls.sliding import is_springy_surface, reachable
from jaxparticles.scheme.balance import force_jump
from jaxparticles.scheme.jumps import Kick
from jaxparticles.scheme.node import length
from jaxparticles.scheme.part import Now
from jaxparticles.scheme.state import Halt, Stored, Tile
from jaxparticles.walls import along, gaps


class Bouncing(Boundary):
    """Walls on some of which particles bounce or rest."""

    @property
    def kicks(self) -> bool:
        return True

    def released(self, now: Now) -> None:
        velocity = now.at.flow.velocity + now.at.slip
        now.parts[self.name] = Bounces.start(self.walls, now.position, velocity, now.at.body.radius)
        now.kick = Kick.none(now.position)

    def held(self, now: Now, acceleration: Vector) -> Vector:
        resting = now.parts[self.name].resting
        normals = gaps(self.walls, now.position, now.at.body.radius)[1]
        push, pushes = reaction(normals, along(normals, acceleration), resting, resting & False)
        now.reaction = "wall", pushes.any(axis=0)
        return acceleration + push

    def _meet(self, now: Now, arc: Arc, halt: Halt) -> Halt:
        tile, before, coeffs, dt = now.tile, now.before, now.coeffs, now.tile.problem.dt
        # The history force rings for a few steps after a jump, which must not lift a particle.
        hold = 1 if tile.problem.force_memory is None else WINDOW
        at = tile.in_still_fluid(before.position, now.true_slip(before.slip.value))
        load = tile.problem.model.force(at)
        damped = damping(load, tile.body.density_ratio + load.inertia, dt * coeffs.length)
        bounces, radius = now.parts[self.name], tile.body.radius
        rebound = bounced(
            self.walls, bounces, halt, arc, now.position, radius, damped, hold, coeffs, dt
        )
        now.notes[self.name], now.parts[self.name] = rebound, rebound.bounces
        now.position, now.kick, now.past = rebound.position, rebound.kick, bounces.past
        now.increment = bounces.past.predicted(before.slip, rebound.kick, coeffs)
        return rebound.halt

    def loaded(self, now: Now) -> None:
        """Rewrite the past, so that inertia acts on a smooth one."""
        rebound: Rebound = now.notes[self.name]
        tile, at, dt = now.tile, now.at, now.tile.problem.dt
        bounces, kick = rebound.bounces, rebound.kick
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
        bounces, normals = now.parts[self.name], now.notes[self.name].normals
        velocity = now.at.flow.velocity + now.true_slip(now.before.slip.value + now.increment)
        held = bounces.resting & (bounces.hold > 0)
        push, resting = reaction(normals, along(normals, velocity), bounces.resting, held)
        now.parts[self.name] = bounces._replace(resting=resting)
        now.increment, now.reaction = now.increment + push, ("wall", resting.any(axis=0))

    def finished(self, now: Now) -> None:
        """A particle that has just landed forgets its approach."""
        bounces, rebound = now.parts[self.name], now.notes[self.name]
        landed, true, past = bounces.resting & rebound.landed, now.slip.store[:WINDOW], bounces.past
        smooth = tangential(true + past.rewritten, rebound.normals, landed)
        past = past._replace(rewritten=jnp.where(rebound.landed, smooth - true, past.rewritten))
        now.parts[self.name] = bounces._replace(past=past)
        now.velocities = tangential(now.velocities, rebound.normals, landed)

    def monitored(self, state: Bounces, elapsed: Array | float) -> dict[str, Array]:
        return {"missed_bounce": state.missed}

    def brief_error(self, state: Bounces, peaks: dict[str, Array]) -> Array | float:
        return peaks["missed_bounce"]

    def saved_position(self, tile: Tile, position: Vector, origin: Vector) -> Vector:
        if any(map(is_springy_surface, self.walls)):
            checked = jnp.isfinite(position + origin).all(axis=0)
            position = reachable(self.walls, origin, position, tile.body.radius, checked)[0]
        free = jnp.zeros((len(self.walls), position.shape[-1]), bool)
        return outside(self.walls, position, tile.body.radius, free)[0]

    def stored(self, state: Bounces) -> Stored:
        named = {"resting": state.resting, "hold": state.hold, "missed": state.missed}
        return {f"bounces.{name}": value for name, value in (named | state.past._asdict()).items()}
