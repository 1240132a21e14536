"""The move of a step in which particles may bounce on walls, or rest on them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.forces.local import Load
from jaxparticles.history.coefficients import Coefficients
from jaxparticles.numerics.products import Vector
from jaxparticles.numerics.refusal import refusing_derivatives
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc, meeting
from jaxparticles.parts.walls.reaction import outside, reaction, tangential
from jaxparticles.parts.walls.sliding import (
    Sliding,
    is_springy_surface,
    slid,
    sliding_on,
    with_face,
)
from jaxparticles.scheme.jumps import MOST_JUMPS, Kick, SmoothPast
from jaxparticles.scheme.node import length
from jaxparticles.scheme.state import Halt
from jaxparticles.walls import Walls, along, gap_rounding, gaps

_SHORTEST_FLIGHT = 4  # steps; after a lower bounce the particle stays on the wall


class Bounces(NamedTuple):
    """What a particle remembers among walls on which it may bounce."""

    resting: Bool[Array, "wall n"]
    hold: Float[Array, " n"]  # the steps for which it cannot yet leave those walls
    missed: Float[Array, " n"]  # the height of the highest bounce that was not followed
    past: SmoothPast

    @classmethod
    def start(cls, walls: Walls, position: Vector, velocity: Vector, radius: Array) -> Self:
        gap, normals = gaps(walls, position, radius)
        touches = (gap <= gap_rounding(position, radius)) & (along(normals, velocity) == 0)
        resting = touches & jnp.array([[wall.restitution is not None] for wall in walls])
        zero = jnp.zeros_like(position[0])
        return cls(resting, zero, zero, SmoothPast.start(position))


class Flight(NamedTuple):
    """A step's path, as far as its contacts have been found."""

    arc: Arc  # since the last bounce
    since: Float[Array, " n"]  # the fraction of the step at that bounce
    resting: Bool[Array, "wall n"]
    sliding: Sliding
    landed: Bool[Array, " n"]
    missed: Float[Array, " n"]
    halt: Halt


_refusing_derivatives = refusing_derivatives(
    "A run among walls with a restitution cannot be differentiated. Use walls on which "
    "particles stick, or finite differences."
)


def damping(load: Load, inertia: Array, duration: Array) -> Array:
    """The share of a jump in the slip that drag and history take within a step, if it is small."""
    taken = load.drag * duration
    if load.history is not None:
        taken += load.history.first * jnp.sqrt(duration)
    return jnp.where(inertia > 0, taken / inertia, jnp.inf)


def _next_contact(
    walls: Walls, flight: Flight, radius: Array, damped: Array, coeffs: Coefficients
) -> tuple[Flight, Array]:
    """The flight after each particle's next contact, and who had one.

    Velocities are per step here, and accelerations per step squared.
    """
    arc, since, resting, sliding, landed, missed, halt = flight
    # One who rests on a surface may still run into another part of it.
    free = [halt.is_free & (~resting[i] | is_springy_surface(w)) for i, w in enumerate(walls)]
    met = [meeting(w, arc, radius, since, free[i], sliding[i]) for i, w in enumerate(walls)]
    fractions = jnp.stack([fraction for fraction, _ in met])
    hit = fractions.min(axis=0) < NO_CONTACT
    fraction = jnp.where(hit, fractions.min(axis=0), since)
    which = hit & (jnp.arange(len(walls))[:, None] == fractions.argmin(axis=0))
    sticks = (which & jnp.array([[wall.restitution is None] for wall in walls])).any(axis=0)
    halt = halt.including(sticks, arc.at(fraction), fraction, coeffs)
    which, hit = which & ~sticks, hit & ~sticks

    def chosen(values: Array) -> Array:
        return jnp.where(which, values, 0).sum(axis=0)

    def normals_at(fraction: Array | float) -> Array:
        pairs = zip(walls, (normal for _, normal in met), strict=True)
        place = arc.at(fraction)
        return jnp.stack([gaps((w,), place, radius)[1][0] if n is None else n for w, n in pairs])

    def rate(fraction: Array | float) -> Array:
        return chosen(along(normals_at(fraction), arc.tangent(fraction)))

    shares = [0 if wall.restitution is None else wall.restitution for wall in walls]
    normals, velocity = normals_at(fraction), arc.tangent(fraction)
    impact = jnp.maximum(-rate(fraction), 0)
    rebound = impact * chosen(jnp.array(shares, impact.dtype)[:, None])
    # What would press the particle onto the wall if it were at rest there.
    pressing = rate(0.0) - rate(1.0) + jnp.minimum(damped, 1) * impact
    lands = hit & ((2 * rebound < _SHORTEST_FLIGHT * pressing) | (damped > 1))
    height = rebound**2 / jnp.maximum(2 * pressing, damped * rebound)
    missed = jnp.where(lands & (height > missed), height, missed)

    # The faces on which a particle rests follow the walls' own rows.
    faces = [rows for rows in sliding if rows is not None]
    is_smooth = jnp.array([[rows is None] for rows in sliding])
    touching = hit & jnp.concatenate([resting & is_smooth | which, *(f.any(axis=1) for f in faces)])
    normals = jnp.concatenate([normals, *faces])
    excess = along(normals, velocity).at[: len(walls)].add(-jnp.where(which & ~lands, rebound, 0))
    jump, _ = reaction(normals, excess, touching, jnp.zeros_like(touching))
    # Hitting one wall may lift the particle off another, but a slow one settles in their corner.
    braking = tangential(velocity[None], normals, touching)[0] - velocity
    pull = jnp.maximum(pressing, jnp.linalg.norm(arc.tangent(1.0) - arc.linear, axis=0))
    settles = lands & (jnp.linalg.norm(braking, axis=0) < _SHORTEST_FLIGHT * pull)
    jump = jnp.where(settles, braking, jump)

    def stays(normals: Array) -> Array:
        return settles | (along(normals, jump) <= 1e-3 * abs(jump).sum(axis=0))

    resting, kept = (resting & stays(normals[: len(walls)])) | (which & lands), list(sliding)
    for i, rows in enumerate(sliding):
        if rows is not None:
            new = jnp.where(which[i] & lands, normals[i], 0)
            kept[i] = rows = with_face(jnp.where(stays(rows)[:, None], rows, 0), new)
            resting = resting.at[i].set(rows.any(axis=(0, 1)))
    arc = arc._replace(origin=arc.origin - fraction * jump, linear=arc.linear + jump)
    return Flight(arc, fraction, resting, tuple(kept), landed | lands, missed, halt), hit


def _stopped_on(
    walls: Walls,
    halt: Halt,
    line: Arc,
    since: Array,
    radius: Array,
    checked: Array,
    coeffs: Coefficients,
) -> Halt:
    """A deflected move may cross an outlet or a sticky surface that its arc missed."""
    first = jnp.full_like(since, NO_CONTACT)
    for wall in walls:
        if wall.surface is not None and wall.restitution is None:
            share = meeting(wall, line, radius, jnp.zeros_like(since), checked)[0]
            halt = halt.including(
                share < first, line.at(share), since + share * (1 - since), coeffs
            )
            first = jnp.minimum(first, share)
    return halt


class Rebound(NamedTuple):
    """A step whose move is known, and whose balance of forces is still to be solved."""

    bounces: Bounces
    halt: Halt
    kick: Kick
    position: Vector
    normals: Float[Array, "row 3 n"]
    landed: Bool[Array, " n"]
    is_resolved: Bool[Array, " n"]  # whether the step is shorter than the particle's relaxation


def bounced(
    walls: Walls,
    bounces: Bounces,
    halt: Halt,
    arc: Arc,
    position: Vector,
    radius: Array,
    damped: Array,
    hold: int,
    coeffs: Coefficients,
    dt: Array,
) -> Rebound:
    """Follow a step's `arc` through its contacts. It would have ended at `position`.

    `damped` is the `damping`. A particle that lands stays on the wall for `hold` steps at least.
    """
    numbers = [leaf for leaf in jax.tree.leaves(walls) if isinstance(leaf, jax.Array)]
    arc = _refusing_derivatives(arc, gaps(walls, position, radius)[0], *numbers)
    zero = jnp.zeros_like(bounces.hold)

    def more(carry: tuple) -> tuple:
        count, flight, seen, _ = carry
        # Each contact is noted in the next round. In its own, XLA would work it out for every row.
        so_far = jnp.concatenate([flight.arc.linear - arc.linear, flight.since[None]])
        seen = jnp.where((jnp.arange(1, MOST_JUMPS) >= count)[:, None, None], so_far, seen)
        flight, hit = _next_contact(walls, flight, radius, damped, coeffs)
        return count + 1, flight, seen, hit

    sliding = sliding_on(walls, arc.origin, radius, bounces.resting)
    flight = Flight(arc, zero, bounces.resting, sliding, zero > 0, bounces.missed, halt)
    first = 0, flight, jnp.zeros((MOST_JUMPS - 1, 4, len(zero)), zero.dtype), zero == 0
    _, flight, seen, unfinished = lax.while_loop(
        lambda c: c[3].any() & (c[0] < MOST_JUMPS), more, first
    )
    jump, duration = flight.arc.linear - arc.linear, dt * coeffs.length
    shift, lag = flight.arc.origin - arc.origin + jump, (1 - flight.since[None]) * coeffs.length
    jumps = jnp.diff(seen[:, :3], axis=0, prepend=0) / duration
    earlier = jnp.hstack([jumps, (1 - seen[:, 3:]) * coeffs.length]).reshape(-1, len(zero))
    kick = Kick(jump / duration, shift, jnp.zeros_like(jump), lag, earlier)
    was_resting = flight.resting.any(axis=0)
    # After any further contacts, the particle is only kept outside the walls.
    if all(wall.surface is None for wall in walls):
        allowed, normals, pushed = outside(walls, position + shift, radius, flight.resting)
    else:
        # While a particle rests, its arc may dip into the wall.
        slides = bounces.resting.any(axis=0) | flight.landed
        origin = jnp.where(slides, arc.origin, flight.arc.at(flight.since))
        checked = (slides | unfinished) & flight.halt.is_free
        allowed, normals, pushed, resting = slid(
            walls, origin, position + shift, radius, checked, flight.resting, flight.sliding
        )
        line, since = Arc.straight(origin, allowed), jnp.where(slides, 0, flight.since)
        halt = _stopped_on(walls, flight.halt, line, since, radius, checked, coeffs)
        flight = flight._replace(resting=resting, halt=halt)
    overrun = jnp.where(was_resting, 0, length(allowed - position - shift))
    bouncy = jnp.array([[wall.restitution is not None] for wall in walls])
    bounces = bounces._replace(
        resting=flight.resting | (pushed & bouncy & flight.resting.any(axis=0)),
        hold=jnp.where(flight.landed, hold, jnp.maximum(bounces.hold - 1, 0)),
        missed=jnp.maximum(flight.missed, overrun),
    )
    return Rebound(bounces, flight.halt, kick, allowed, normals, flight.landed, damped <= 1)
