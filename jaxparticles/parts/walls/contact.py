"""Where and when, within a step, a particle first touches a wall."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.history.coefficients import Coefficients
from jaxparticles.numerics.products import Vector, combine
from jaxparticles.scheme.state import Halt
from jaxparticles.walls import Wall, Walls, along, contact_distance, distance_to
from jaxparticles.walls.distance import kept_distance
from jaxparticles.walls.queries import first_contact

_HALVINGS = 20  # and then Newton's method
NO_CONTACT = 2.0  # as a fraction of the step


class Arc(NamedTuple):
    """The path during one step: a cubic in the fraction of the step that has passed."""

    origin: Vector
    linear: Vector
    quadratic: Vector
    cubic: Vector

    @classmethod
    def of_step(
        cls, origin: Vector, velocities: Float[Array, "5 3 n"], coeffs: Coefficients, dt: Array
    ) -> Self:
        """From the earlier velocities alone, since the flow may end at the wall."""
        duration = dt * coeffs.length
        first = duration * combine(jnp.roll(coeffs.slot, -1), velocities)
        last = duration * combine(coeffs.extrapolation_error * (coeffs.slot - 1), velocities)
        moved = dt * combine(coeffs.advance, velocities)
        return cls(origin, first, 3 * moved - 2 * first - last, first + last - 2 * moved)

    @classmethod
    def straight(cls, origin: Vector, end: Vector) -> Self:
        return cls(origin, end - origin, jnp.zeros_like(origin), jnp.zeros_like(origin))

    def at(self, fraction: Array | float) -> Vector:
        bend = self.quadratic + fraction * self.cubic
        return self.origin + fraction * (self.linear + fraction * bend)

    def tangent(self, fraction: Array | float) -> Vector:
        """The velocity, times the step's duration."""
        return self.linear + fraction * (2 * self.quadratic + 3 * fraction * self.cubic)


def _contact(wall: Wall, arc: Arc, radius: Array, since: Array, free: Array) -> Array:
    """The fraction of the step at the first contact after `since`, or NO_CONTACT."""

    def gap_at(fraction: Array | float) -> tuple[Array, Array]:
        distance, gradient = distance_to(wall, arc.at(fraction))
        return distance - contact_distance(wall, radius), along(gradient, arc.tangent(fraction))

    (first, approach), (last, retreat) = gap_at(since), gap_at(1.0)
    level = jnp.minimum(first, 0)  # rounding may have left it just inside
    # A particle may graze a wall, or cross a thin one, between the ends of a step.
    passes = (approach < 0) & (retreat > 0) & (first + last < 2 * abs(arc.linear).sum(axis=0))
    suspect = free & ((last < level) | passes)

    def halve(_: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Close in on the first contact, or else on the nearest approach."""
        early, late, touches = bracket
        middle = (early + late) / 2
        gap, slope = gap_at(middle)
        inside = gap < level
        past = inside | ((approach < 0) & (slope > 0))
        return jnp.where(past, early, middle), jnp.where(past, middle, late), touches | inside

    def search() -> Array:
        whole = since, jnp.ones_like(since), last < level
        early, late, touches = lax.fori_loop(0, _HALVINGS, halve, whole)
        fraction = (early + late) / 2
        for _ in range(2):  # The last of Newton's steps also carries the derivative.
            gap, slope = gap_at(found := lax.stop_gradient(fraction))
            falls = suspect & touches & (slope < 0)
            change = jnp.where(falls, gap, 0) / jnp.where(falls, -slope, 1)
            value = lax.stop_gradient(jnp.clip(found + change, early, late))
            fraction = value + (change - lax.stop_gradient(change))
        return jnp.where(suspect & touches, fraction, NO_CONTACT)

    return lax.cond(suspect.any(), search, lambda: jnp.full_like(since, NO_CONTACT))


def meeting(
    wall: Wall, arc: Arc, radius: Array, since: Array, free: Array, sliding: Array | None = None
) -> tuple[Array, Vector | None]:
    """`_contact` for any wall. For a surface, also the normal of the face that is met."""
    if wall.surface is None:
        return _contact(wall, arc, radius, since, free), None
    reach = kept_distance(wall, radius)
    found, met = first_contact(
        wall.surface, tuple(arc), reach, since, free, sliding, is_outlet=wall.outlet
    )
    # One step of Newton's method carries the derivative.
    slope = along(met.normal, arc.tangent(jnp.minimum(found, 1)))
    falls, gap = met.found & (slope < 0), met.distance - contact_distance(wall, radius)
    change = jnp.where(falls, gap, 0) / lax.stop_gradient(jnp.where(falls, -slope, 1))
    # Only a particle that leaves may come nearer than the surface's rounding.
    value = lax.stop_gradient(jnp.clip(found + change, since, 1) if wall.outlet else found)
    fraction = value + (change - lax.stop_gradient(change))
    return jnp.where(met.found, fraction, NO_CONTACT), met.normal


def contacts(
    walls: Walls, arc: Arc, radius: Array, since: Array, free: Bool[Array, "wall n"]
) -> Float[Array, "wall n"]:
    """When in the step each wall is first touched. Only the pairs that are `free` are looked at."""
    return jnp.stack([meeting(w, arc, radius, since, free[i])[0] for i, w in enumerate(walls)])


def deposited(walls: Walls, halt: Halt, arc: Arc, radius: Array, coeffs: Coefficients) -> Halt:
    """The deposits after a step among walls that all hold what touches them."""
    free = jnp.stack([halt.is_free] * len(walls))
    fraction = contacts(walls, arc, radius, jnp.zeros_like(halt.lag), free).min(axis=0)
    return halt.including(fraction < NO_CONTACT, arc.at(fraction), fraction, coeffs)
